// @ts-check
// After an install: fetches the builds of llama.cpp that this machine needs, and that npm cannot choose by itself.
import { existsSync } from "node:fs";
import { fetchPackage } from "./fetch.js";
import { pinnedRelease, pinOf } from "./pins.js";

/** NVIDIA's driver, and how WSL offers it. */
const CUDA_SIGNS = ["/dev/nvidiactl", "/proc/driver/nvidia", "/usr/lib/wsl/lib/libcuda.so.1"];

function neededBuilds() {
  if (process.platform !== "linux") return [];
  // Its package claims x64 too, for cross-compiling, so as a dependency it would go to every Linux machine.
  if (process.arch === "arm64") return ["linux-arm64"];
  const wish = process.env.BERTH_CUDA;
  const wantsCuda = wish ? /^(true|1|yes|on)$/i.test(wish) : CUDA_SIGNS.some((path) => existsSync(path));
  return wantsCuda ? ["linux-x64-cuda", "linux-x64-cuda-ext"] : [];
}

try {
  for (const name of neededBuilds().map((build) => `@node-llama-cpp/${build}`))
    fetchPackage(name, pinOf(name, pinnedRelease(`${process.platform}-${process.arch}`)));
} catch (error) {
  console.error(`Cannot fetch llama.cpp for this machine: ${error instanceof Error ? error.message : error}`);
  console.error("Try again, or set BERTH_CUDA=false to do without CUDA.");
  process.exitCode = 1;
}
