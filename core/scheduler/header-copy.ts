import { mkdir, stat, truncate, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Model } from "../../sdk/index.ts";
import { digestOf } from "../../spec/digest.ts";
import { BerthError } from "../../spec/errors.ts";
import { inferFormat } from "../../spec/format.ts";
import { readGgufHeader } from "../../spec/gguf/header.ts";
import { safePath } from "../../spec/paths.ts";
import { readSafetensorsHeader } from "../../spec/safetensors.ts";
import type { ReadableVariant } from "../distribution/index.ts";
import { viewOfFile } from "../store/blobs.ts";

type RemoteFile = ReadableVariant["files"][number];

/** Configs and templates are smaller than this. */
const MAX_CONFIG_BYTES = 4 * 1024 ** 2;
/** A backend that converts a checkpoint also reads its tokenizer and its list of shards. */
const LARGE_CONFIG = /(?:^|\/)(?:tokenizer|model\.safetensors\.index)\.json$/;
const MAX_LARGE_CONFIG_BYTES = 64 * 1024 ** 2;
const TRIAL_HOLE_BYTES = 8 * 1024 ** 2;

/** A remote model as files in `directory` that have their real headers and sizes, and holes for weights. */
export async function copyHeaders(variant: ReadableVariant, directory: string): Promise<Model> {
  if (variant.files.some(({ archive }) => archive)) throw cannotTell("its files are in archives");
  await requireHoles(directory);
  const files = variant.files.map((file) => ({ ...file, path: safePath(file.path, variant.name) }));
  for (const file of files) {
    const path = join(directory, file.path);
    await mkdir(dirname(path), { recursive: true });
    const length = await lengthToCopy(file, variant);
    await writeFile(path, length > 0 ? await file.reader.read(0, length) : "");
    await truncate(path, file.size);
  }
  const listed = files.map(({ path, role, size, digest }) => ({ path, role, size, digest }));
  const views = files.map((file) => viewOfFile(file, join(directory, file.path)));
  const format = await inferFormat({ declared: variant.format, files: views });
  return {
    id: digestOf(JSON.stringify([variant.name, listed])),
    name: variant.name,
    format,
    directory,
    files: listed,
  };
}

async function lengthToCopy(
  { path, role, size, reader }: RemoteFile,
  { format }: ReadableVariant,
): Promise<number> {
  if (format === "safetensors" && LARGE_CONFIG.test(path)) return size <= MAX_LARGE_CONFIG_BYTES ? size : 0;
  if (role === "template" || /\.(json|jinja)$/.test(path)) return size <= MAX_CONFIG_BYTES ? size : 0;
  const isGguf = format === "gguf" || path.endsWith(".gguf");
  if (role !== "weights" || !(isGguf || format === "safetensors")) return 0;
  const { tensors } = await (isGguf ? readGgufHeader(reader) : readSafetensorsHeader(reader));
  return tensors.map(({ offset }) => offset).reduce((first, offset) => Math.min(first, offset), size);
}

// Without them, the copy would take as much of the disk as the model.
async function requireHoles(directory: string): Promise<void> {
  const trial = `${directory}.trial`;
  await writeFile(trial, "");
  await truncate(trial, TRIAL_HOLE_BYTES);
  if ((await stat(trial)).blocks * 512 >= TRIAL_HOLE_BYTES)
    throw cannotTell("the home's disk has no sparse files");
}

function cannotTell(reason: string): BerthError {
  return new BerthError("unsupported_setting", `It cannot be sized before it is pulled, since ${reason}.`);
}
