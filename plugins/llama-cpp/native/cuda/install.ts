// `berth backend install llama.cpp`, which adds CUDA to a copy of Berth that lacks it.
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { type BackendContext, BerthError } from "../../../../sdk/index.ts";
import { gpuSigns } from "../../../shared/gpu-signs.ts";
import type { NativePackages } from "../../../shared/native/packages.ts";
import type { LlamaCppSpecs } from "../../options.ts";
import { openBuild } from "../open-build.ts";
import { Setback } from "../setback.ts";
import { CUDA_BUILDS, type CudaBuild, cudaPackageOf } from "./builds.ts";
import { askDriver, buildsToTry } from "./driver.ts";
import { addedFolder, isAtHand, tryCuda } from "./start.ts";

/** Makes `folder` with a build's libraries, whole or not at all, and yields lines of progress. */
export type DownloadCuda = (cuda: CudaBuild, folder: string, signal: AbortSignal) => AsyncIterable<string>;

export async function* installCuda(
  packages: NativePackages,
  download: DownloadCuda,
  context: BackendContext<LlamaCppSpecs>,
): AsyncGenerator<string> {
  const { platform, options, dataDirectory, signal } = context;
  const isWanted =
    options.gpu === "cuda" || (options.gpu === "auto" && gpuSigns().vendors.includes("NVIDIA"));
  if (!isWanted || platform !== "linux-x64")
    return yield "llama.cpp is built in. This command adds only CUDA, for an NVIDIA GPU on x64.";

  const driver = await askDriver((await openBuild(packages, context, platform)).koffi, signal);
  // An image may be built where there is no driver. It then gets every build, for whichever card it will meet.
  const isBlind = !driver && options.gpu === "cuda";
  await removeAllBut(CUDA_BUILDS.map(cudaPackageOf), addedFolder(dataDirectory));
  for (const cuda of isBlind ? CUDA_BUILDS : explained(() => buildsToTry(driver))) {
    if (!isAtHand(packages, context, cuda)) {
      yield `Adding CUDA ${cuda.major}: ${cuda.downloadMib} MiB to download, and ${cuda.diskMib} MiB on disk`;
      yield* download(cuda, addedFolder(dataDirectory, cuda), signal);
    }
    if (isBlind) continue;
    try {
      await tryCuda(packages, context, cuda);
      return yield `CUDA ${cuda.major} works here.`;
    } catch (error) {
      signal.throwIfAborted();
      yield `CUDA ${cuda.major} does not work here: ${BerthError.from(error).message}.`;
    }
  }
}

export function uninstallCuda({ dataDirectory }: BackendContext): Promise<void> {
  return rm(addedFolder(dataDirectory), { recursive: true, force: true });
}

/** Removes the builds of other releases, and what an interrupted download left. */
async function removeAllBut(kept: readonly string[], folder: string): Promise<void> {
  for (const name of await readdir(folder).catch(() => []))
    if (!kept.includes(name)) await rm(join(folder, name), { recursive: true, force: true });
}

function explained<Result>(choose: () => Result): Result {
  try {
    return choose();
  } catch (error) {
    if (!(error instanceof Setback)) throw error;
    throw new BerthError("backend_unavailable", `CUDA would not work here: ${error.message}. ${error.step}.`);
  }
}
