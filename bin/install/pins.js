// @ts-check
// pins.json says which version of node-llama-cpp each target uses. `npm run pin` writes it.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./fetch.js";

/**
 * @typedef {{ release: string, digests: Record<string, string> }} PinnedVersion
 * The llama.cpp release in one version of node-llama-cpp, and the digest of each package of that version.
 * @typedef {{ targets: Record<string, string>, versions: Record<string, PinnedVersion> }} Pins
 */

export const PINS_FILE = join(ROOT, "bin/install/pins.json");

/** @type {Pins} */
export const PINS = JSON.parse(readFileSync(PINS_FILE, "utf8"));

/**
 * A package of node-llama-cpp, at the version that holds a llama.cpp release.
 * @param {string} name
 * @param {string} release
 * @returns {import("./fetch.js").Pin}
 */
export function pinOf(name, release) {
  for (const [version, pinned] of Object.entries(PINS.versions)) {
    const integrity = pinned.release === release && pinned.digests[name];
    if (integrity) return { version, integrity };
  }
  throw new Error(`bin/install/pins.json has no ${name} for llama.cpp ${release}. Run "npm run pin".`);
}

/**
 * The llama.cpp release that a target, such as `linux-x64`, is pinned to.
 * @param {string} platform
 */
export function pinnedRelease(platform) {
  const release = PINS.versions[PINS.targets[platform] ?? ""]?.release;
  if (!release) throw new Error(`Berth has no build of llama.cpp for ${platform}.`);
  return release;
}
