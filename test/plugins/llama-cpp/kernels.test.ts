import { describe, expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { chooseBuild } from "../../../plugins/llama-cpp/native/builds.ts";
import { kernelsPackageOf, shouldRepack } from "../../../plugins/llama-cpp/native/kernels.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { contextFor, scratchDirectory } from "./harness.ts";

const packages = installedPackages();
const name = kernelsPackageOf(`${process.platform}-${process.arch}`);
const lacks = (flag) => packages.has(name) && !readFileSync("/proc/cpuinfo", "utf8").includes(` ${flag} `);

describe.skipIf(!packages.has(name))('our kernels (skipped until "npm run build" on Linux x64)', () => {
  for (const [variant, flag, suits] of [
    ["cascadelake", "avx512_vnni", true],
    ["skylakex", "avx512dq", true],
    ["haswell", "avx2", true],
    ["sandybridge", "avx", false],
  ]) {
    test.skipIf(lacks(flag))(
      `take their products, and get them right, beside the ${variant} backend (needs ${flag})`,
      async () => {
        using scratch = scratchDirectory();
        const { build } = await chooseBuild(packages, contextFor(tinyGguf()));
        for (const file of readdirSync(build.directory)) {
          if (!file.includes("-cpu-") || file.includes(variant))
            symlinkSync(join(build.directory, file), join(scratch.path, file));
        }
        const job = { build: { ...build, directory: scratch.path }, kernels: await packages.open(name, "") };
        const child = [join(import.meta.dirname, "kernels-child.ts"), JSON.stringify(job)];
        const report = JSON.parse(execFileSync(process.execPath, child));
        expect(Object.keys(report)).toEqual(["floats", "q8", "kQuants", "experts", "others"]);
        for (const [kind, { made, taken, worst }] of Object.entries(report)) {
          expect(taken, kind).toBe(suits && kind !== "others" ? made : 0);
          // K-quants' sums are rounded once for each block. One wrong weight would be a hundred times as far off.
          expect(worst, kind).toBeLessThanOrEqual(["floats", "q8"].includes(kind) ? 0 : 1e-6);
        }
      },
    );
  }
});

test.each([
  ["Q4_K_M", { Q4_K: 70, Q6_K: 30 }, true, false],
  ["Q4_K_M, with no kernels for it", { Q4_K: 70, Q6_K: 30 }, false, true],
  ["MXFP4 experts beside Q4_K attention", { MXFP4: 90, Q4_K: 10 }, true, true],
  ["Q4_0", { Q4_0: 90, Q6_K: 10 }, true, true],
])("weights of %s are repacked only where that is faster", (_, sizes, kQuants, repacked) => {
  const tensors = Object.entries(sizes).map(([type, byteSize]) => ({ type, byteSize }));
  expect(shouldRepack({ kQuants }, tensors)).toBe(repacked);
});
