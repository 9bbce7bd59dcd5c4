import { existsSync } from "node:fs";
import { stat } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { withFileReader } from "../../../sdk/file-reader.ts";
import { PIPELINE_INDEX } from "../../../spec/dduf.ts";
import { digestOf, hexOf } from "../../../spec/digest.ts";
import { BerthError } from "../../../spec/errors.ts";
import { sniffFormat } from "../../../spec/format.ts";
import { canonicalTag } from "../../../spec/reference.ts";
import type { Client } from "../../client/client.ts";
import { getModel, tagModel } from "../../client/models.ts";
import { safetensorsOf } from "../../distribution/huggingface/select.ts";
import { packageModel } from "../../packaging/index.ts";
import { folderFiles, ggufFiles, type LocalFile, localFile } from "../../packaging/local-files.ts";
import { ifExists, readTextIfExists, writeFileAtomic } from "../../runtime/files.ts";
import { metered } from "./meter.ts";
import { openWorkbench } from "./workbench.ts";

/**
 * Makes a file of weights or a checkpoint's folder the model `local/<its name>`, and returns that name in full. Files
 * that have not changed since the last time are not read again.
 */
export async function packageLocalModel(client: Client, home: string, path: string): Promise<string> {
  const { root, files, format } = await sourceAt(path);
  const tag = canonicalTag(`local/${slugOf(basename(root))}`);
  const stats = await Promise.all(files.map(({ localPath }) => stat(localPath)));
  const stamp = digestOf(
    JSON.stringify(stats.map(({ dev, ino, size, mtimeMs, ctimeMs }) => [dev, ino, size, mtimeMs, ctimeMs])),
  );
  const memo = join(home, "cache", "packaged", hexOf(digestOf(files[0]?.localPath ?? path)));

  const [lastStamp, lastId] = (await readTextIfExists(memo))?.split(" ") ?? [];
  if (lastStamp === stamp && lastId && (await tagIfPresent(client, lastId, tag))) return tag;

  await using workbench = await openWorkbench(client, home);
  const request = { files, format, tag, created: stats[0]?.mtime };
  const model = await metered("Packaging", files, (onBytes) =>
    packageModel(workbench.store, { ...request, onBytes }),
  );
  await workbench.deliver(model);
  await writeFileAtomic(memo, `${stamp} ${model.id}`);
  return tag;
}

/** A safetensors file stands for its folder, since it cannot run without its config and its tokenizer. */
async function sourceAt(path: string): Promise<{ root: string; files: LocalFile[]; format: string }> {
  const isFolder = (await ifExists(stat(path)))?.isDirectory();
  if (!isFolder && !/\.safetensors$/i.test(path)) {
    const file = await localFile(path, "weights");
    const format = await withFileReader(file.localPath, sniffFormat);
    if (format === "whisper-bin") return { root: path, files: [file], format };
    return { root: path, files: await ggufFiles(path), format: "gguf" };
  }
  const root = isFolder ? resolve(path) : dirname((await localFile(path, "weights")).localPath);
  // Without this, a file in Downloads would bring the whole of that folder with it.
  const configs = ["config.json", "adapter_config.json", PIPELINE_INDEX];
  if (!configs.some((name) => existsSync(join(root, name)))) {
    const advice = "Give the folder of a whole checkpoint, or a .gguf file.";
    throw new BerthError("invalid_request", `${root} has no config.json. ${advice}`);
  }
  const { files } = await folderFiles(root);
  const wanted = new Set(safetensorsOf(files.map((file) => file.path)));
  if (wanted.size > 0)
    return { root, files: files.filter((file) => wanted.has(file.path)), format: "safetensors" };
  const advice = "Save the model again with save_pretrained(), which writes them.";
  throw new BerthError("invalid_request", `${root} has no .safetensors weights. ${advice}`);
}

function slugOf(fileName: string): string {
  const stem = fileName.toLowerCase().replace(/(-\d{5}-of-\d{5})?\.(gguf|bin)$/, "");
  const joined = stem.slice(0, 200).replace(/[^a-z0-9]+/g, (gap) => (/^[._]$/.test(gap) ? gap : "-"));
  return joined.replace(/^[._-]|[._-]$/g, "") || "model";
}

async function tagIfPresent(client: Client, id: string, tag: string): Promise<boolean> {
  try {
    if ((await getModel(client, id)).problem) return false;
    await tagModel(client, id, tag);
    return true;
  } catch (error) {
    if (BerthError.is(error, "model_not_found")) return false;
    throw error;
  }
}
