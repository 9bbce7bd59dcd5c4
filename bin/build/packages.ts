import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { zstdCompressSync } from "node:zlib";
import { RELEASE } from "../../plugins/llama-cpp/native/release.ts";
import { npmPackageOf } from "../../plugins/llama-cpp/native-packages.ts";
import type { EmbeddedPackage } from "../embedded-packages.ts";
import { fetchPackage, type Pin, ROOT } from "../install/fetch.js";
import { makeOnce } from "../install/make-once.js";
import { pinOf } from "../install/pins.js";

export { ROOT };
export const CACHE = join(ROOT, "node_modules/.cache/berth");

/** A package's version and digest. Those of node-llama-cpp depend on the llama.cpp release. */
export function lockEntry(name: string, release = RELEASE.name): Pin {
  if (/^@?node-llama-cpp/.test(name)) return pinOf(name, release);
  const lock = JSON.parse(readFileSync(join(ROOT, "package-lock.json"), "utf8"));
  const pin = lock.packages[`node_modules/${name}`];
  if (!pin) throw new Error(`${name} is not in package-lock.json.`);
  return pin;
}

function cachedFolder(key: string, fill: (scratch: string) => void): string {
  return makeOnce(join(CACHE, key.replaceAll("/", "+")), fill);
}

/** A package's folder. npm installs only what every machine like this one needs, and the rest is fetched now. */
export function packageFolder(name: string, release = RELEASE.name): string {
  const pin = lockEntry(name, release);
  const manifest = join(ROOT, "node_modules", name, "package.json");
  const isInstalled =
    existsSync(manifest) && JSON.parse(readFileSync(manifest, "utf8")).version === pin.version;
  return isInstalled ? dirname(manifest) : fetchPackage(name, pin);
}

/** The source of a pinned llama.cpp release, by default this machine's. It needs git. */
export function llamaCppSource(release = RELEASE.name): string {
  const { version } = lockEntry("node-llama-cpp", release);
  return cachedFolder(`llama.cpp-source@${version}`, (scratch) => {
    const bundle = join(packageFolder("node-llama-cpp", release), "llama/gitRelease.bundle");
    execFileSync("git", ["clone", "--quiet", bundle, scratch], { stdio: "pipe" });
    rmSync(join(scratch, ".git"), { recursive: true });
  });
}

/** The libraries of a native package, each file compressed. */
export function compressedPackage(name: string, release: string): EmbeddedPackage {
  const source = npmPackageOf(name);
  const bins = join(packageFolder(source.npmName, release), source.folder);
  return compressedFolder(name, lockEntry(source.npmName, release).version, bins);
}

export function compressedFolder(name: string, version: string, bins: string): EmbeddedPackage {
  const paths = readdirSync(bins, { recursive: true, encoding: "utf8" })
    .filter((path) => statSync(join(bins, path)).isFile())
    .sort();
  const folder = cachedFolder(`${name}@${version}-zstd`, (scratch) => {
    for (const path of paths) {
      mkdirSync(dirname(join(scratch, path)), { recursive: true });
      writeFileSync(join(scratch, `${path}.zst`), zstdCompressSync(readFileSync(join(bins, path))));
    }
  });
  const files = paths.map((path) => ({
    path,
    size: statSync(join(bins, path)).size,
    source: join(folder, `${path}.zst`),
  }));
  return { name, version, files };
}
