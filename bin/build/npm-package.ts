import { cpSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { sdkTypes } from "../../core/backends/authoring/sdk-types.ts";
import { messageOf } from "../../spec/errors.ts";
import { pinnedRelease } from "../install/pins.js";
import { kernelsPackage } from "./kernels/index.ts";
import { CACHE, ROOT } from "./packages.ts";
import { bundleProgram } from "./program.ts";
import { visionPackage } from "./vision/index.ts";
import { TRIPLES } from "./zig/compiler.ts";

const OUT = join(ROOT, "dist/npm");

/** Image input and the kernels. A machine that cannot compile them still makes a package, which says what it lacks. */
async function addCompiled(): Promise<void> {
  const isPacking = ["pack", "publish"].includes(process.env.npm_command ?? "");
  // An install from git is prepared twice, and only the first time can be told from a clone's, which is not worth
  // minutes of compiling. The second time finds the first one's work in the cache.
  const compiles = isPacking || process.env._PACOTE_NO_PREPARE_ !== undefined;
  const here = `${process.platform}-${process.arch}`;
  for (const platform of Object.keys(TRIPLES).filter((name) => isPacking || name === here)) {
    for (const compile of [visionPackage, kernelsPackage]) {
      const compiled = await compile(platform, pinnedRelease(platform), compiles).catch((error: unknown) =>
        console.error(`The package is made without a native part for ${platform}: ${messageOf(error)}`),
      );
      if (compiled)
        cpSync(join(CACHE, compiled.name), join(OUT, "native", compiled.name), { recursive: true });
    }
  }
}

/** What the npm package holds: the program for Bun, and the SDK as plain JavaScript with its types. */
async function buildNpmPackage(): Promise<void> {
  rmSync(OUT, { recursive: true, force: true });
  await bundleProgram({ entrypoints: [join(ROOT, "bin/berth.ts")], outdir: join(OUT, "program") });
  await Bun.build({
    entrypoints: [join(ROOT, "sdk/index.ts")],
    outdir: join(OUT, "sdk"),
    target: "node",
    splitting: true,
  });
  await Bun.build({ entrypoints: [join(ROOT, "bin/build/cuda.ts")], outdir: OUT, target: "bun" });
  await addCompiled();
  for (const [path, text] of Object.entries(sdkTypes())) {
    mkdirSync(dirname(join(OUT, path)), { recursive: true });
    writeFileSync(join(OUT, path), text.replace(/("\.\.?\/[\w./-]+)\.ts"/g, '$1.js"'));
  }
}

void buildNpmPackage();
