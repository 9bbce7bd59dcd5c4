import { join } from "node:path";
import { KERNELS_FILE, kernelsPackageOf } from "../../../plugins/llama-cpp/native/kernels.ts";
import type { EmbeddedPackage } from "../../embedded-packages.ts";
import { llamaCppSource } from "../packages.ts";
import { TRIPLES, type Zig } from "../zig/compiler.ts";
import { compiledPackage, type Recipe } from "../zig/package.ts";

/** The only one whose prebuilt kernels have been profiled. */
const PLATFORM = "linux-x64";
const [AVX2, AVX512] = ["-mcpu=x86_64_v3", "-mcpu=x86_64_v4"];
const UNITS = [
  ["attach.c"],
  ["sgemm.c"],
  ["k-quants.c"],
  ["panels.c", AVX2],
  ["panels.c", `${AVX512}+avx512vnni`],
  ["rows.c", AVX2],
  ["tiles.c", AVX2, "-DNAME=multiply_avx2"],
  ["tiles.c", AVX512, "-DNAME=multiply_avx512"],
] as const;

async function compile(release: string, zig: Zig, out: string): Promise<void> {
  const includes = ["include", "src", "src/ggml-cpu"].map(
    (path) => `-I${join(llamaCppSource(release), "ggml", path)}`,
  );
  const cc = ["cc", "-target", TRIPLES[PLATFORM], "-O2", "-g0", "-fPIC", "-fvisibility=hidden", ...includes];
  const objects = UNITS.map(async ([file, ...flags], index) => {
    await zig(...cc, ...flags, "-c", join(import.meta.dirname, file), "-o", `${index}.o`);
    return `${index}.o`;
  });
  await zig(...cc, "-shared", "-s", ...(await Promise.all(objects)), "-ldl", "-o", join(out, KERNELS_FILE));
}

/** Some matrix products, in place of llama.cpp's. `attach.c` says which, and why. */
export async function kernelsPackage(
  platform: string,
  release: string,
  compiles: boolean,
): Promise<EmbeddedPackage | undefined> {
  if (platform !== PLATFORM) return undefined;
  const recipe: Recipe = {
    name: kernelsPackageOf(platform, release),
    release,
    folder: import.meta.dirname,
    pins: ["node-llama-cpp"],
    compile: (zig, _scratch, out) => compile(release, zig, out),
  };
  return compiledPackage(recipe, compiles);
}
