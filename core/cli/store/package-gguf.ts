import { stat } from "node:fs/promises";
import { basename, dirname } from "node:path";
import type { Backend } from "../../../sdk/index.ts";
import { type GgufRequest, packageGguf } from "../../backends/conversion/package.ts";
import { BackendRegistry } from "../../backends/registry.ts";
import type { Config } from "../../config/types.ts";
import { Log } from "../../log.ts";
import { folderFiles, type LocalFile, localFile } from "../../packaging/local-files.ts";
import { ifExists } from "../../runtime/files.ts";
import type { Store, StoredModel } from "../../store/types.ts";
import { workLine } from "./meter.ts";

/** `package` with `--quantize` or `--adapter`. The files are on this machine, so the command runs the worker. */
export async function packageAsGguf(
  { config, builtins, store }: { config: Config; builtins: readonly Backend[]; store: Store },
  request: Omit<GgufRequest, "adapter">,
  adapterPath: string | undefined,
): Promise<StoredModel> {
  const adapter =
    adapterPath === undefined ? undefined : { name: adapterPath, files: await adapterFiles(adapterPath) };
  const label = request.quantization ? "Quantising" : "Converting";
  const backends = new BackendRegistry(builtins, config, new Log("error").logger);
  using line = workLine();
  try {
    return await packageGguf(store, backends, {
      ...request,
      adapter,
      onProgress: ({ done, total }) => line.show(`${label}: ${Math.floor((100 * done) / total)}%`),
      onBytes: () => line.show("Packaging"),
    });
  } finally {
    await backends.close();
  }
}

/** A GGUF file, or the top of a PEFT folder, which either of its two files may stand for. */
async function adapterFiles(path: string): Promise<LocalFile[]> {
  const folder = /^adapter_(model\.safetensors|config\.json)$/.test(basename(path)) ? dirname(path) : path;
  if (!(await ifExists(stat(folder)))?.isDirectory())
    return [await localFile(path, "adapter", "adapter.gguf")];
  return (await folderFiles(folder)).files.filter((file) => !file.path.includes("/"));
}
