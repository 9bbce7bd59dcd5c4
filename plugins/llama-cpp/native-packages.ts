import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { BerthError } from "../../sdk/index.ts";
import type { NativePackages } from "../shared/native/packages.ts";
import { RELEASE } from "./native/release.ts";

/** The npm package behind a native package, and the folder in it that holds the libraries. */
export function npmPackageOf(name: string): { npmName: string; folder: string } {
  // No package has these. The build leaves them among the others.
  if (/^(vision|kernels|cuda)-/.test(name)) return { npmName: ".cache", folder: `berth/${name}` };
  if (name.startsWith("transcribe-"))
    return { npmName: name.replace("transcribe-", "@transcribe-cpp/"), folder: "." };
  return name.startsWith("koffi-")
    ? { npmName: `@koromix/${name}`, folder: name.slice("koffi-".length).replace("-", "_") }
    : { npmName: `@node-llama-cpp/${name}`, folder: "bins" };
}

/** The packages that npm installed, and those that Berth's install script fetched for this machine. */
export function installedPackages(): NativePackages {
  const find = (name: string): string | undefined => {
    const { npmName, folder } = npmPackageOf(name);
    // What Berth fetched itself is filed by version, so it is the surer match.
    const places = [join(".berth", `${npmName}@${RELEASE.packageVersion}`), npmName];
    const installed = (createRequire(import.meta.url).resolve.paths("koffi") ?? []).flatMap((modules) =>
      places.map((place) => join(modules, place, folder)),
    );
    // The npm package carries what its build compiled, beside the folder of its program.
    return [join(import.meta.dirname, "../native", name), ...installed].find((path) => existsSync(path));
  };
  return {
    has: (name) => find(name) !== undefined,
    async open(name) {
      const path = find(name);
      if (path !== undefined) return path;
      throw new BerthError(
        "backend_unavailable",
        `${npmPackageOf(name).npmName} is missing. Run "npm rebuild berth-runner", with -g if it is global, or "npm install" in a clone.`,
      );
    },
  };
}
