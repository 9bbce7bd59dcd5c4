// @ts-check
// This folder runs on plain Node.js, before anything is installed.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { makeOnce } from "./make-once.js";

/** @typedef {{ version: string, integrity: string }} Pin */

export const ROOT = dirname(dirname(dirname(fileURLToPath(import.meta.url))));

/** npm hands its own flags to scripts, and so to an npm that a script starts. These undo the ones that matter. */
export const PLAIN_NPM = ["--global=false", "--location=project", "--dry-run=false", "--json=false"];

/**
 * The folder of a package, fetched with npm if need be. It lies where npm will not prune it, and where
 * `installedPackages` looks.
 * @param {string} name
 * @param {Pin} pin
 */
export function fetchPackage(name, { version, integrity }) {
  const wanted = `${name}@${version}`;
  return makeOnce(join(ROOT, "node_modules/.berth", wanted), (scratch) => {
    console.error(`Fetching ${wanted}`);
    const pack = ["pack", ...PLAIN_NPM, "--loglevel=error", "--pack-destination", scratch, wanted];
    const tarball = join(scratch, execFileSync("npm", pack, { cwd: ROOT, encoding: "utf8" }).trim());
    const digest = `sha512-${createHash("sha512").update(readFileSync(tarball)).digest("base64")}`;
    if (digest !== integrity) throw new Error(`${wanted} does not match its pinned digest.`);
    execFileSync("tar", ["-xzf", tarball, "--strip-components=1"], { cwd: scratch });
    rmSync(tarball);
  });
}
