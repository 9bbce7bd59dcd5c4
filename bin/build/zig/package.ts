import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { cpSync, existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { EmbeddedPackage } from "../../embedded-packages.ts";
import { makeOnceAsync } from "../../install/make-once.js";
import { DOWNLOADS, findPip } from "../../start/wheels.ts";
import { CACHE, compressedFolder, lockEntry } from "../packages.ts";
import { fetchZig, ZIG_VERSION, type Zig } from "./compiler.ts";

/** A native package that no registry has, and the build compiles. */
export interface Recipe {
  name: string;
  /** The llama.cpp release that it is compiled against. */
  release: string;
  /** The folder of its own sources, and the npm packages that hold the rest. */
  folder: string;
  pins: readonly string[];
  /** Writes the package's files into `out`. Zig runs in `scratch`. */
  compile(zig: Zig, scratch: string, out: string): Promise<void>;
}

/** It follows all the sources, so a stale library is never used. */
function versionOf({ folder, pins, release }: Recipe): string {
  const hash = createHash("sha256").update(ZIG_VERSION);
  for (const file of readdirSync(folder).sort()) hash.update(readFileSync(join(folder, file)));
  for (const name of pins) hash.update(lockEntry(name, release).version);
  return hash.digest("hex").slice(0, 12);
}

export function canCompile(): boolean {
  return findPip() !== undefined && spawnSync("git", ["--version"]).status === 0;
}

/** Unless `compiles`, only a copy from an earlier build will do. */
export async function compiledPackage(
  recipe: Recipe,
  compiles: boolean,
): Promise<EmbeddedPackage | undefined> {
  const { name } = recipe;
  const version = versionOf(recipe);
  const folder = join(DOWNLOADS, `${name}-${version}`);
  if (!existsSync(folder) && !(compiles && canCompile())) return undefined;
  await makeOnceAsync(folder, (out, scratch) => recipe.compile(fetchZig(scratch), scratch, out));
  // Runs from the source find it there. The old files go first, since a process may have them open.
  rmSync(join(CACHE, name), { recursive: true, force: true });
  cpSync(folder, join(CACHE, name), { recursive: true });
  return compressedFolder(name, version, folder);
}
