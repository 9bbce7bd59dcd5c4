import { join } from "node:path";
import type { BunPlugin } from "bun";
import { audioDecodersPlugin } from "./audio-decoders.ts";
import { buildCommit } from "./commit.ts";
import { buildConsole } from "./console.ts";
import { ROOT } from "./packages.ts";
import { sdkTypesPlugin } from "./sdk-types.ts";

/** Engines start these files as threads, and look for them beside their own chunks. */
const THREADS = [
  "plugins/llama-cpp/prompt/side-thread-main.ts",
  "plugins/transcribe-cpp/audio/decoder-thread-main.ts",
];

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
    plugins: [sdkTypesPlugin, audioDecodersPlugin, ...plugins],
    ...config,
    entrypoints: [...config.entrypoints, ...THREADS.map((path) => join(ROOT, path))],
    naming: { entry: "[name].[ext]" },
  });
  return [...Object.keys(metafile?.inputs ?? {}), ...page.inputs];
}
