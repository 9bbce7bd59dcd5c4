// The fixtures give a file as its text, or as `base64`, `gzip`, a tiny `gguf` of some kind, or a `link` to a blob.
import { expect } from "bun:test";
import { linkSync, mkdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { gunzipSync } from "node:zlib";
import { writeTree } from "../support/artifacts.ts";
import { tinyGguf } from "../support/gguf-models.ts";

export const BLOBS = "models/blobs/sha256/";
const isLink = (file) => Object.hasOwn(file, "link");

export function contentOf(file) {
  if (file.gguf) return readFileSync(tinyGguf(file.gguf));
  if (file.gzip) return gunzipSync(Buffer.from(file.gzip, "base64"));
  return file.base64 ? Buffer.from(file.base64, "base64") : Buffer.from(file);
}

export function writeHome(home, files) {
  const entries = Object.entries(files);
  for (const [path, file] of entries) if (!isLink(file)) writeTree(home, { [path]: contentOf(file) });
  for (const [path, { link }] of entries.filter(([, file]) => isLink(file))) {
    mkdirSync(dirname(join(home, path)), { recursive: true });
    linkSync(join(home, BLOBS, link), join(home, path));
  }
}

/** Caches and bundles are made from the rest, and may be made again. */
export function expectUnchanged(home, files) {
  for (const [path, file] of Object.entries(files).filter(([path]) => !/^(cache|bundles)\//.test(path)))
    expect(readFileSync(join(home, path)).equals(contentOf(file)), path).toBe(true);
}
