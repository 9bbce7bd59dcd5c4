import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { sdkTypes } from "../../core/backends/authoring/sdk-types.ts";
import { ROOT } from "./packages.ts";
import { bundleProgram } from "./program.ts";

const OUT = join(ROOT, "dist/npm");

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
  for (const [path, text] of Object.entries(sdkTypes())) {
    mkdirSync(dirname(join(OUT, path)), { recursive: true });
    writeFileSync(join(OUT, path), text.replace(/("\.\.?\/[\w./-]+)\.ts"/g, '$1.js"'));
  }
}

void buildNpmPackage();
