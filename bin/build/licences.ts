import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { NVIDIA_LICENCE } from "../../plugins/llama-cpp/native/cuda/builds.ts";
import { ROOT } from "./packages.ts";

const LLAMA_CPP_NOTE = `llama.cpp and ggml (MIT), copyright the ggml authors, are inside the @node-llama-cpp packages.
Their licence: https://github.com/ggml-org/llama.cpp/blob/master/LICENSE`;

const VISION_NOTE = `Image input, where it is built in, holds llama.cpp's libmtmd (MIT), stb_image by Sean Barrett (public domain or MIT),
libwebp (BSD-3-Clause, copyright Google Inc.), and from Zig the LLVM C++ library (Apache-2.0 with LLVM exceptions) and wasi-libc (MIT).`;

const AUDIO_NOTE = `The audio decoders hold libopus, libFLAC and libvorbis (BSD-3-Clause, copyright the Xiph.Org Foundation and others) and minimp3 (CC0).
Mediabunny (MPL-2.0) is unchanged, and its source is at https://github.com/Vanilagy/mediabunny`;

const CUDA_NOTE = "The executable holds NVIDIA's CUDA runtime and cuBLAS, unchanged, under this licence.";

const BUN_NOTE = `The executable holds the Bun runtime (MIT), which links JavaScriptCore (LGPL-2) and other libraries.
Their licences, and how to relink: https://bun.com/docs/project/license`;

/** The notices of every package that went into the executable. */
export function thirdPartyNotices(
  bundledFiles: readonly string[],
  otherPackages: readonly string[],
  cudaFolders: readonly string[] = [],
): string {
  const bundled = bundledFiles.flatMap(
    (file) => /^.*node_modules\/((?:@[^/]+\/)?[^/.][^/]*)/.exec(file)?.[0] ?? [],
  );
  const folders = new Set([
    ...bundled.map((folder) => (folder.startsWith("/") ? folder : join(ROOT, folder))),
    ...otherPackages,
  ]);
  const notices = [...folders]
    .filter((folder) => existsSync(join(folder, "package.json")))
    .map(notice)
    .sort();
  const nvidia = new Set(
    cudaFolders.map(
      (folder) => `${CUDA_NOTE}\n\n${readFileSync(join(folder, NVIDIA_LICENCE), "utf8").trim()}`,
    ),
  );
  return `${[BUN_NOTE, LLAMA_CPP_NOTE, VISION_NOTE, AUDIO_NOTE, ...nvidia, ...notices].join(`\n\n${"-".repeat(80)}\n\n`)}\n`;
}

function notice(folder: string): string {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  const texts = readdirSync(folder)
    .filter((file) => /^(licen[cs]e|notice|copying)/i.test(file))
    .map((file) => join(folder, file))
    .flatMap((path) =>
      statSync(path).isDirectory() ? readdirSync(path).map((file) => join(path, file)) : path,
    )
    .map((path) => readFileSync(path, "utf8").trim());
  return [`${name} ${version} (${license ?? "see below"})`, ...texts].join("\n\n");
}
