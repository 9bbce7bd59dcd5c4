// Writes what was read from the pinned releases as TypeScript.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { llamaCppSource, packageFolder } from "../build/packages.ts";
import { ROOT } from "../install/fetch.js";
import { PINS } from "../install/pins.js";
import { exportsOf } from "./functions.ts";
import { readSourceFacts, type SourceFacts } from "./source-facts.ts";

interface ReleaseFacts extends SourceFacts {
  name: string;
  packageVersion: string;
  platforms: string[];
  symbols: Record<string, string>;
}

const NOTICE = "// Written by `npm run pin` from llama.cpp's source. Do not edit it.";
const GROUPS = ["symbols", "structs", "constants"] as const;

/** The folder of one build's libraries, such as `linux-x64`'s. */
export function librariesOf(build: string, release: string): string {
  return join(packageFolder(`@node-llama-cpp/${build}`, release), "bins", build);
}

/** The text of each generated file, by its path in the repository. */
export function generatedFiles(): Record<string, string> {
  const releases = Object.entries(PINS.versions)
    .sort(([a], [b]) => Bun.semver.order(b, a))
    .map(([packageVersion, { release }]) => ({
      name: release,
      packageVersion,
      platforms: Object.keys(PINS.targets).filter((platform) => PINS.targets[platform] === packageVersion),
      symbols: exportsOf(librariesOf("linux-x64", release)).symbols,
      ...readSourceFacts(llamaCppSource(release)),
    }));
  const files = {
    "plugins/llama-cpp/native/releases.generated.ts": releaseTables(releases),
    "spec/gguf/types.ts": typeTables(releases),
  };
  return Object.fromEntries(Object.entries(files).map(([path, text]) => [path, formatted(path, text)]));
}

export function formatted(path: string, text: string): string {
  const biome = join(ROOT, "node_modules/.bin/biome");
  return execFileSync(biome, ["format", `--stdin-file-path=${path}`], {
    cwd: ROOT,
    input: text,
    encoding: "utf8",
  });
}

function releaseTables(releases: ReleaseFacts[]): string {
  /** The parts of a release that all releases share, or those that they do not. */
  const parts = (release: ReleaseFacts, shared: boolean): string => {
    const names = release.architectures.filter(
      (name) => releases.every(({ architectures }) => architectures.includes(name)) === shared,
    );
    const groups = GROUPS.map((group) => {
      const entries = Object.entries(release[group]).filter(
        ([name, value]) => releases.every((other) => isDeepStrictEqual(other[group][name], value)) === shared,
      );
      return `${group}: ${JSON.stringify(Object.fromEntries(entries))}`;
    });
    const lines = names.join(" ").replace(/(.{1,100})( |$)/g, "\n    $1");
    return `architectures: \`${lines}\`, ${groups.join(", ")}`;
  };
  const own = releases.map((release) => {
    const { name, packageVersion, platforms } = release;
    return `${JSON.stringify({ name, packageVersion, platforms }).slice(0, -1)}, ${parts(release, false)} }`;
  });
  return `${NOTICE}

/** What every pinned release has alike. */
export const COMMON = { ${parts(releases[0] as ReleaseFacts, true)} } as const;

/** What differs between them, the newest first. */
export const RELEASES = [${own.join(", ")}] as const;
`;
}

/** A file is described whether or not this platform's release can run it, so these hold every release's types. */
function typeTables(releases: ReleaseFacts[]): string {
  const tensorTypes = Object.assign({}, ...releases.map((release) => release.tensorTypes));
  const fileTypes = releases
    .flatMap(({ constants }) => Object.entries(constants.LLAMA_FTYPE_ ?? {}))
    .flatMap(([name, id]) =>
      name === "guessed" ? [] : [[id, name.replace(/^(all|mostly)_/, "").toUpperCase()]],
    );
  const table = (rows: object): string => JSON.stringify(rows).replace(/"(\d+)":/g, "\n$1:");
  return `${NOTICE}
type TensorLayout = readonly [name: string, blockElements: number, blockBytes: number];

/** By ggml's type number. */
export const TENSOR_TYPES: Readonly<Record<number, TensorLayout>> = ${table(tensorTypes)};

/** The quantisation that \`general.file_type\` stands for. */
export const FILE_TYPES: Readonly<Record<number, string>> = ${table(Object.fromEntries(fileTypes))};
`;
}
