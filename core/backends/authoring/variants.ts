import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { copyFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Platform } from "../../../sdk/index.ts";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import type { Config } from "../../config/types.ts";
import { ifExists } from "../../runtime/files.ts";
import { PLATFORM } from "../../runtime/machine.ts";
import { PLATFORMS } from "../declaration.ts";
import { type Label, packPlugin } from "./archive.ts";
import { withTemporaryFolder } from "./files.ts";
import { PluginFolder } from "./folder.ts";
import { stagePlugin } from "./trial.ts";

const LOCK_FILE = "package-lock.json";

export interface PluginVariant extends Label {
  archive: Uint8Array;
}

/**
 * Packs a folder once for each platform whose native code it holds, or once for all if it holds none. It first
 * loads what this machine would get, so that a plugin which cannot load is never shared.
 */
export async function* packVariants(
  config: Config,
  path: string,
  { wanted, notice }: { wanted: readonly Platform[]; notice(line: string): void },
): AsyncGenerator<PluginVariant> {
  const folder = new PluginFolder(path);
  const files = folder.read(PLATFORM);
  const declaration = await withTemporaryFolder((staged) => stagePlugin(config, staged, files, path));
  const { name, description, platforms = PLATFORMS } = declaration;
  if (folder.isPortable)
    return yield { name, description, archive: await packPlugin(files, { name, description }) };

  // It has loaded here. Elsewhere only the author knows whether it can do without a build.
  const complete = platforms.filter(
    (platform) => platform === PLATFORM || folder.lackingOn(platform).length === 0,
  );
  const chosen = wanted.length > 0 ? wanted : complete;
  const others = platforms.filter((platform) => !complete.includes(platform));
  if (wanted.length === 0 && others.length > 0) {
    const problem = `not all of its native code is installed for ${others.join(", ")}. Name the ones that you want with --platform.`;
    if (chosen.length === 0) throw new BerthError("invalid_request", `Cannot pack ${path}: ${problem}`);
    notice(`Some platforms are left out: ${problem}`);
  }
  for (const platform of chosen) {
    const label = { name, description, platform };
    const archive = await withTemporaryFolder(async (scratch) => {
      const fetches = !complete.includes(platform) && existsSync(join(path, LOCK_FILE));
      if (fetches) notice(`Fetching its dependencies for ${platform} with npm`);
      const source = fetches ? await installFor(platform, path, scratch) : folder;
      const lacking = source.lackingOn(platform).join(", ");
      if (lacking)
        notice(
          `It may not run on ${platform}: there is no build of ${lacking} for it here. Pack it on such a machine.`,
        );
      return packPlugin(source.read(platform), label);
    });
    yield { ...label, archive };
  }
}

/** Installs the locked versions in `scratch`, as npm would on another platform but without their scripts. */
async function installFor(platform: Platform, folder: string, scratch: string): Promise<PluginFolder> {
  for (const name of ["package.json", LOCK_FILE, ".npmrc"])
    await ifExists(copyFile(join(folder, name), join(scratch, name)));
  const [os, cpu] = platform.split("-");
  const args = [
    "ci",
    `--os=${os}`,
    `--cpu=${cpu}`,
    "--libc=glibc",
    "--ignore-scripts",
    "--no-audit",
    "--no-fund",
  ];
  await promisify(execFile)("npm", args, { cwd: scratch }).catch((error: unknown) => {
    throw new BerthError(
      "transfer_failed",
      `Cannot fetch the dependencies for ${platform}. ${messageOf(error).trim()}`,
    );
  });
  return new PluginFolder(folder, { installedIn: scratch });
}
