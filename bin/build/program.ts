import { join } from "node:path";
import type { BunPlugin } from "bun";
import { buildCommit } from "./commit.ts";
import { buildConsole } from "./console.ts";
import { ROOT } from "./packages.ts";
import { sdkTypesPlugin } from "./sdk-types.ts";

/** Engines start these files as threads, and look for them beside their own chunks. */
const THREADS = [
  "plugins/llama-cpp/prompt/side-thread-main.ts",
  "plugins/transcribe-cpp/audio/decoder-thread-main.ts",
];

/** The FLAC and Vorbis decoders import this LGPL package to split files into packets. Berth hands them packets. */
const withoutCodecParser: BunPlugin = {
  name: "without-codec-parser",
  setup(bundler) {
    const keys = "data totalSamples codecFrames isLastPage header vorbisComments vorbisSetup".split(" ");
    const contents = `export default class {}; export const ${keys.map((key) => `${key} = "${key}"`).join(", ")};`;
    bundler.onResolve({ filter: /^codec-parser$/ }, ({ path }) => ({ path, namespace: "left-out" }));
    bundler.onLoad({ filter: /./, namespace: "left-out" }, () => ({ contents, loader: "js" }));
  },
};

/** Bundles Berth with its console and SDK types inside. Returns the files that went in. */
export async function bundleProgram(config: Bun.BuildConfig, plugins: BunPlugin[] = []): Promise<string[]> {
  const page = await buildConsole();
  const { metafile } = await Bun.build({
    target: "bun",
    format: "esm",
    // Each command then loads only its own chunks.
    splitting: true,
    minify: { whitespace: true, syntax: true },
    metafile: true,
    define: { EMBEDDED_CONSOLE: JSON.stringify(page.bundle), BUILD_COMMIT: JSON.stringify(buildCommit()) },
    plugins: [sdkTypesPlugin, withoutCodecParser, ...plugins],
    ...config,
    entrypoints: [...config.entrypoints, ...THREADS.map((path) => join(ROOT, path))],
    naming: { entry: "[name].[ext]" },
  });
  return [...Object.keys(metafile?.inputs ?? {}), ...page.inputs];
}
