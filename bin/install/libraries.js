// @ts-check
// After an install: fetches the builds of llama.cpp that this machine needs, and that npm cannot choose by itself.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fetchPackage, ROOT } from "./fetch.js";
import { pinnedRelease, pinOf } from "./pins.js";

const platform = `${process.platform}-${process.arch}`;

/** Bun is in its platform's package, until its own install script has run and moved it. */
function findBun() {
  const { resolve } = createRequire(import.meta.url);
  try {
    return resolve(`@oven/bun-${platform}/bin/bun`);
  } catch {
    return resolve("bun/bin/bun.exe");
  }
}

/** Puts every CUDA build into the package itself, as a container's image needs. */
function addCuda() {
  const source = join(ROOT, "bin/build/cuda.ts");
  const script = existsSync(source) ? source : join(ROOT, "dist/npm/cuda.js");
  execFileSync(findBun(), [script, join(ROOT, "node_modules/.cache/berth")], { stdio: ["ignore", 2, 2] });
}

try {
  // Its package claims x64 too, for cross-compiling, so as a dependency it would go to every Linux machine.
  const forArm = "@node-llama-cpp/linux-arm64";
  if (platform === "linux-arm64") fetchPackage(forArm, pinOf(forArm, pinnedRelease(platform)));
  if (platform === "linux-x64" && /^(true|1|yes|on)$/i.test(process.env.BERTH_CUDA ?? "")) addCuda();
} catch (error) {
  console.error(`Cannot fetch llama.cpp for this machine: ${error instanceof Error ? error.message : error}`);
  console.error("Try again, or unset BERTH_CUDA to do without CUDA.");
  process.exitCode = 1;
}
