import { basename, dirname } from "node:path";
import type { BunPlugin } from "bun";

/** The one class that Berth uses of each decoder's package, by the package's folder. */
const CLASSES: Readonly<Record<string, string>> = {
  "opus-decoder": "OpusDecoder",
  flac: "FLACDecoder",
  "ogg-vorbis": "OggVorbisDecoder",
};
const INDEX = /(?:\/opus-decoder|@wasm-audio-decoders\/(?:flac|ogg-vorbis))\/index\.js$/;
const PARSER_KEYS = "data totalSamples codecFrames isLastPage header vorbisComments vorbisSetup".split(" ");

/** Bundles only the part of the WebAssembly audio decoders that turns packets into samples. */
export const audioDecodersPlugin: BunPlugin = {
  name: "audio-decoders",
  setup(bundler) {
    // Each index also sets up a class for web workers. Bun drops that class as unused, but not the set-up.
    bundler.onLoad({ filter: INDEX }, ({ path }) => {
      const name = CLASSES[basename(dirname(path))];
      return { contents: `export { default as ${name} } from "./src/${name}.js";`, loader: "js" };
    });
    // They import this LGPL package to split files into packets, which Berth has done already.
    const keys = PARSER_KEYS.map((key) => `${key} = "${key}"`).join(", ");
    bundler.onResolve({ filter: /^codec-parser$/ }, ({ path }) => ({ path, namespace: "left-out" }));
    bundler.onLoad({ filter: /./, namespace: "left-out" }, () => ({
      contents: `export default class {}; export const ${keys};`,
      loader: "js",
    }));
  },
};
