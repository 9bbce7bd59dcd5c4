import { copyFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { VISION_FILES } from "../../../plugins/llama-cpp/vision/files.ts";
import { llamaCppSource, packageFolder } from "../packages.ts";
import { TRIPLES, type Zig } from "../zig/compiler.ts";

/**
 * Builds the files of `VISION_FILES` into `folder`. libmtmd names no library that it needs, since each build of
 * llama.cpp names its own differently: it takes their functions from whichever the process has open.
 */
export async function compileVision(
  platform: string,
  release: string,
  zig: Zig,
  scratch: string,
  folder: string,
): Promise<void> {
  const source = llamaCppSource(release);
  const mtmd = join(source, "tools/mtmd");
  const target = ["-target", TRIPLES[platform as keyof typeof TRIPLES] ?? platform];
  const includes = ["include", "ggml/include", "tools/mtmd", "vendor"].map(
    (path) => `-I${join(source, path)}`,
  );
  const flags = [
    "-std=c++17",
    "-fPIC",
    "-g0",
    "-w",
    "-fvisibility=hidden",
    "-DNDEBUG",
    "-DLLAMA_SHARED",
    "-DLLAMA_BUILD",
  ];

  // Files that are compiled as one read their headers once. Only those that touch pixels are worth optimising.
  const graphs = readdirSync(join(mtmd, "models")).filter((file) => file.endsWith(".cpp"));
  // The linker keeps the first copy of a template that several use, so the optimised ones go first.
  const units = [
    { level: "-O2", files: ["mtmd-image.cpp"] },
    { level: "-O1", files: ["clip.cpp"] },
    { level: "-O1", files: ["mtmd.cpp", join(import.meta.dirname, "projector-memory.cpp")] },
    { level: "-O0", files: graphs.sort().map((file) => `models/${file}`) },
    { level: "-O0", files: ["mtmd-audio.cpp"] },
  ];
  const objects = units.map(async ({ level, files }, index) => {
    writeFileSync(join(scratch, `${index}.cpp`), files.map((file) => `#include "${file}"\n`).join(""));
    await zig(
      "c++",
      ...target,
      ...flags,
      ...includes,
      level,
      "-fno-sanitize=all",
      "-c",
      `${index}.cpp`,
      "-o",
      `${index}.o`,
    );
    return `${index}.o`;
  });
  const decoder = zig(
    ...["cc", "-target", "wasm32-wasi", "-mexec-model=reactor", "-O2", "-s", "-w", ...includes],
    ...[join(import.meta.dirname, "decode.c"), "-o", join(folder, VISION_FILES.decoder)],
  );
  const [compiled] = await Promise.all([Promise.all(objects), decoder]);

  // Zig brings its own C++ library, which must neither replace the system's nor be replaced by it.
  writeFileSync(join(scratch, "exports"), "{ global: mtmd_*; berth_*; local: *; };");
  const linking = platform.startsWith("darwin")
    ? ["-undefined", "dynamic_lookup"]
    : ["-Wl,--version-script=exports"];
  await zig(
    "c++",
    ...target,
    "-shared",
    "-O2",
    "-s",
    ...linking,
    ...compiled,
    "-o",
    join(folder, VISION_FILES.library),
  );
  copyFileSync(
    join(packageFolder("@jsquash/webp"), "codec/dec/webp_dec.wasm"),
    join(folder, VISION_FILES.webp),
  );
}
