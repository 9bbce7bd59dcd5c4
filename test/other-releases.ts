// Runs the engine's tests, from source on Linux x64, on each llama.cpp release that only other targets are pinned to.
import { spawnSync } from "node:child_process";
import { packageFolder } from "../bin/build/packages.ts";
import { visionPackage } from "../bin/build/vision/index.ts";
import { PINS, pinnedRelease } from "../bin/install/pins.js";

const PLATFORM = "linux-x64";
if (`${process.platform}-${process.arch}` !== PLATFORM) throw new Error(`This runs only on ${PLATFORM}.`);

for (const { release } of Object.values(PINS.versions)) {
  if (release === pinnedRelease(PLATFORM)) continue;
  console.log(`llama.cpp ${release}`);
  packageFolder(`@node-llama-cpp/${PLATFORM}`, release);
  await visionPackage(PLATFORM, release, true);
  const words = ["test", "--parallel=2", "--no-isolate", "--timeout", "120000", "test/plugins/llama-cpp"];
  const env = { ...process.env, BERTH_TEST_RELEASE: release };
  if (spawnSync(process.execPath, words, { env, stdio: "inherit" }).status !== 0) process.exitCode = 1;
}
