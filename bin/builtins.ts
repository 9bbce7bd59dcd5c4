import { externalEngines } from "../plugins/external-engines.ts";
import { llamaCpp } from "../plugins/llama-cpp/index.ts";
import type { NativePackages } from "../plugins/llama-cpp/native-packages.ts";
import { transcribeCpp } from "../plugins/transcribe-cpp/index.ts";
import type { Backend } from "../sdk/index.ts";

/** The first one gets the daemon's spare worker. */
export function builtinBackends(packages: NativePackages): Backend[] {
  return [llamaCpp(packages), transcribeCpp(packages), ...externalEngines];
}
