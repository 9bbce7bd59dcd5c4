import { spawnSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { unzipSync } from "fflate";
import { makeOnce } from "../install/make-once.js";

export interface Wheel {
  name: string;
  version: string;
  sha256: string;
}

/** Outside the checkout, so that every clone shares the downloads. */
export const DOWNLOADS = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "berth");

/** The command that runs pip here, if there is one. */
export function findPip(): string[] | undefined {
  const candidates = [["pip"], ["pip3"], ["python3", "-m", "pip"]];
  return candidates.find(
    ([program = "", ...args]) => spawnSync(program, [...args, "--version"]).status === 0,
  );
}

/** The folder of an unzipped wheel, which pip downloads and checks against its hash. Nothing in it is run. */
export function fetchWheel({ name, version, sha256 }: Wheel): string {
  return makeOnce(join(DOWNLOADS, `${name}-${version}`), (content, scratch) => {
    const [program, ...args] = findPip() ?? [];
    if (program === undefined) throw new Error(`Fetching ${name} needs pip. Install Python 3 with pip.`);
    const requirements = join(scratch, "requirements.txt");
    writeFileSync(requirements, `${name}==${version} --hash=sha256:${sha256}\n`);
    const flags = [
      "--quiet",
      "--no-deps",
      "--only-binary=:all:",
      "--ignore-requires-python",
      "--require-hashes",
    ];
    const { status } = spawnSync(
      program,
      [...args, "download", ...flags, "-r", requirements, "-d", scratch],
      { stdio: ["ignore", 2, 2] },
    );
    const wheel = readdirSync(scratch).find((file) => file.endsWith(".whl"));
    if (status !== 0 || wheel === undefined)
      throw new Error(`pip could not download ${name} ${version}; its message is above.`);

    for (const [path, bytes] of Object.entries(unzipSync(readFileSync(join(scratch, wheel))))) {
      if (path.endsWith("/")) continue;
      mkdirSync(dirname(join(content, path)), { recursive: true });
      writeFileSync(join(content, path), bytes);
    }
  });
}
