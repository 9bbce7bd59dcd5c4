// Changes the table of pins, and the dependencies that follow it.
import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fetchPackage, PLAIN_NPM, ROOT } from "../install/fetch.js";
import { PINS, PINS_FILE } from "../install/pins.js";
import { formatted } from "./tables.ts";

/** The prebuilt libraries of each target. The first is the one that every machine of that kind can load. */
export const BUILDS: Readonly<Record<string, readonly [string, ...string[]]>> = {
  "darwin-arm64": ["mac-arm64-metal"],
  "darwin-x64": ["mac-x64"],
  "linux-arm64": ["linux-arm64"],
  "linux-x64": ["linux-x64", "linux-x64-vulkan", "linux-x64-cuda", "linux-x64-cuda-ext"],
};

function digestOf(name: string, version: string): string | undefined {
  const words = ["view", ...PLAIN_NPM, `${name}@${version}`, "dist.integrity"];
  return spawnSync("npm", words, { cwd: ROOT, encoding: "utf8" }).stdout.trim() || undefined;
}

/** Moves each target for which npm has every package of that version. Returns a line for each that stays. */
export function movePins(version: string, targets: readonly string[]): string[] {
  const integrity = digestOf("node-llama-cpp", version);
  if (!integrity)
    throw new Error(`npm has no node-llama-cpp ${version}. See "npm view node-llama-cpp versions".`);
  const folder = fetchPackage("node-llama-cpp", { version, integrity });
  const { release } = JSON.parse(readFileSync(join(folder, "llama/binariesGithubRelease.json"), "utf8"));
  const digests: Record<string, string> = { ...PINS.versions[version]?.digests, "node-llama-cpp": integrity };
  const stayed: string[] = [];
  for (const target of targets) {
    const builds = BUILDS[target];
    if (!builds)
      throw new Error(`There is no target "${target}". Choose from ${Object.keys(BUILDS).join(", ")}.`);
    // Every release is tested on Linux x64, whichever targets use it.
    const names = [...builds, "linux-x64"].map((build) => `@node-llama-cpp/${build}`);
    const found = names.map((name) => [name, digests[name] ?? digestOf(name, version)]);
    const [missing] = found.find(([, digest]) => !digest) ?? [];
    if (missing) stayed.push(`${target} stays on ${PINS.targets[target]}: npm has no ${missing} ${version}.`);
    else {
      Object.assign(digests, Object.fromEntries(found));
      PINS.targets[target] = version;
    }
  }
  PINS.versions[version] = { release, digests };
  for (const pinned of Object.keys(PINS.versions))
    if (!Object.values(PINS.targets).includes(pinned)) delete PINS.versions[pinned];
  writeFileSync(PINS_FILE, formatted(PINS_FILE, JSON.stringify(PINS, null, 2)));
  updateDependencies();
  return stayed;
}

function updateDependencies(): void {
  const path = join(ROOT, "package.json");
  const manifest = JSON.parse(readFileSync(path, "utf8"));
  for (const [target, builds] of Object.entries(BUILDS)) {
    for (const name of builds.map((build) => `@node-llama-cpp/${build}`))
      if (name in manifest.optionalDependencies) manifest.optionalDependencies[name] = PINS.targets[target];
  }
  writeFileSync(path, `${JSON.stringify(manifest, null, 2)}\n`);
  execFileSync("npm", ["install", ...PLAIN_NPM, "--ignore-scripts", "--loglevel=error"], { cwd: ROOT });
}
