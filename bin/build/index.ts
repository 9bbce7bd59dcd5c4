import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { basename, join, relative } from "node:path";
import { parseArgs } from "node:util";
import { npmPackageOf } from "../../plugins/llama-cpp/native-packages.ts";
import { messageOf } from "../../spec/errors.ts";
import { formatBytes } from "../../spec/units.ts";
import type { EmbeddedPackage } from "../embedded-packages.ts";
import { pinnedRelease } from "../install/pins.js";
import { DOWNLOADS } from "../start/wheels.ts";
import { cudaFolders } from "./cuda.ts";
import { kernelsPackage } from "./kernels/index.ts";
import { thirdPartyNotices } from "./licences.ts";
import { compressedFolder, compressedPackage, packageFolder, ROOT } from "./packages.ts";
import { bundleProgram } from "./program.ts";
import { TARGETS } from "./targets.ts";
import { visionPackage } from "./vision/index.ts";

/** Provides `berth:embedded`, in which each file's `source` is its path inside the executable. */
function embed(packages: readonly EmbeddedPackage[]): Bun.BunPlugin {
  const sources = packages.flatMap(({ files }) => files.map(({ source }) => JSON.stringify(source)));
  const imports = sources.map((source, index) => `import file${index} from ${source} with { type: "file" };`);
  const listing = sources.reduce(
    (text, source, index) => text.replace(source, `file${index}`),
    JSON.stringify(packages),
  );
  const contents = [...imports, `export const packages = ${listing};`].join("\n");
  return {
    name: "embedded",
    setup(bundler) {
      bundler.onResolve({ filter: /^berth:embedded$/ }, () => ({ path: "embedded", namespace: "berth" }));
      bundler.onLoad({ filter: /^embedded$/, namespace: "berth" }, () => ({ contents, loader: "js" }));
    },
  };
}

async function build(name: string, outfile: string, quick: boolean): Promise<void> {
  const target = TARGETS[name];
  if (!target)
    throw new Error(`There is no target "${name}". Choose from ${Object.keys(TARGETS).join(", ")} or all.`);
  const isThisPlatform = name.startsWith(`${process.platform}-${process.arch}`);
  // Built beside the old one and then renamed, since a daemon may be running from it.
  const scratch = join(ROOT, "dist", "next", basename(outfile));
  mkdirSync(join(ROOT, "dist", "next"), { recursive: true });

  const compile: Bun.CompileBuildOptions = {
    target: target.bun,
    executablePath: isThisPlatform ? process.execPath : join(packageFolder(target.runtimePackage), "bin/bun"),
    outfile: scratch,
    // A .env or bunfig.toml in the current folder may be a stranger's.
    autoloadDotenv: false,
    autoloadBunfig: false,
    // Lets a plugin's imports resolve in its own node_modules.
    autoloadPackageJson: true,
  };
  const entrypoints = [join(ROOT, "bin/compiled.ts")];
  const platform = target.bun.replace("bun-", "");
  const release = pinnedRelease(platform);
  const prebuilt = target.native.map((item) => compressedPackage(item, release));
  const cuda = target.cuda ? await cudaFolders(DOWNLOADS) : [];
  prebuilt.push(...cuda.map((folder) => compressedFolder(basename(folder), release, folder)));
  const compiled = [
    await visionPackage(platform, release, !quick),
    await kernelsPackage(platform, release, !quick),
  ];
  const inputs = await bundleProgram({ entrypoints, bytecode: true, compile }, [
    embed([...prebuilt, ...compiled.filter((item) => item !== undefined)]),
  ]);
  renameSync(scratch, outfile);

  const native = [...target.native.map((item) => npmPackageOf(item).npmName), "koffi"].map((item) =>
    packageFolder(item, release),
  );
  writeFileSync(`${outfile}.LICENSES.txt`, thirdPartyNotices(inputs, native, cuda));
  const digest = createHash("sha256").update(readFileSync(outfile)).digest("hex");
  writeFileSync(`${outfile}.sha256`, `${digest}  ${basename(outfile)}\n`);
  console.error(`Built ${relative(ROOT, outfile)} (${name}, ${formatBytes(statSync(outfile).size)})`);
}

async function main(): Promise<void> {
  process.chdir(ROOT);
  const options = { target: { type: "string" }, quick: { type: "boolean", default: false } } as const;
  const { target, quick } = parseArgs({ options }).values;
  if (target === undefined)
    return build(`${process.platform}-${process.arch}`, join(ROOT, "dist/berth"), quick);
  for (const name of target === "all" ? Object.keys(TARGETS) : [target])
    await build(name, join(ROOT, `dist/berth-${name}`), quick);
}

main().catch((error: unknown) => {
  console.error(error instanceof AggregateError ? error : `Error: ${messageOf(error)}`);
  process.exitCode = 1;
});
