import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./packages.ts";

const SOURCES = ["bin", "core", "plugins", "sdk", "spec", "package-lock.json"];

/** The commit that is being built. A digest of the sources follows if they differ from it, or there is no git. */
export function buildCommit(): string {
  const git = (...words: string[]): string =>
    spawnSync("git", words, { cwd: ROOT, encoding: "utf8" }).stdout?.trim() ?? "";
  const commit = git("rev-parse", "--short=7", "HEAD");
  if (commit && !git("status", "--porcelain", "--", ...SOURCES)) return commit;
  const hash = createHash("sha256");
  for (const path of [...new Bun.Glob(`{${SOURCES}}{,/**}`).scanSync(ROOT)].sort())
    hash.update(path).update(readFileSync(join(ROOT, path)));
  return `${commit || "unknown"}.${hash.digest("hex").slice(0, 7)}`;
}
