import { existsSync } from "node:fs";
import { join } from "node:path";
import { CUDA_BUILDS, cudaPackageOf } from "../../plugins/llama-cpp/native/cuda/builds.ts";
import { downloadCuda } from "../download-cuda.ts";

/** The folder of each CUDA build under `cache`, downloaded if need be. */
export async function cudaFolders(cache: string): Promise<string[]> {
  const folders = CUDA_BUILDS.map((cuda) => [cuda, join(cache, cudaPackageOf(cuda))] as const);
  for (const [cuda, folder] of folders.filter(([, path]) => !existsSync(path))) {
    console.error(`CUDA ${cuda.major}: ${cuda.downloadMib} MiB to download`);
    for await (const line of downloadCuda(cuda, folder, new AbortController().signal)) console.error(line);
  }
  return folders.map(([, folder]) => folder);
}

// npm's install script runs this file when BERTH_CUDA is set.
if (import.meta.main) await cudaFolders(process.argv[2] ?? "");
