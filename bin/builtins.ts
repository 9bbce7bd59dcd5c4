import { externalEngines } from "../plugins/external-engines.ts";
import { llamaCpp } from "../plugins/llama-cpp/index.ts";
import type { DownloadCuda } from "../plugins/llama-cpp/native/cuda/install.ts";
import type { NativePackages } from "../plugins/shared/native/packages.ts";
import { transcribeCpp } from "../plugins/transcribe-cpp/index.ts";
import type { Backend } from "../sdk/index.ts";

const downloadCuda: DownloadCuda = async function* (...given) {
  yield* (await import("./download-cuda.ts")).downloadCuda(...given);
};

/** The first one gets the daemon's spare worker. */
export function builtinBackends(packages: NativePackages): Backend[] {
  return [llamaCpp(packages, downloadCuda), transcribeCpp(packages), ...externalEngines];
}
