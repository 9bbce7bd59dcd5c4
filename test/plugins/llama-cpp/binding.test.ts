import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { llamaCppSource, ROOT } from "../../../bin/build/packages.ts";
import { PINS } from "../../../bin/install/pins.js";
import { compileErrors, INCLUDES } from "../../../bin/pin/compiler.ts";
import { exportsOf, wrongSignatures } from "../../../bin/pin/functions.ts";
import { BUILDS } from "../../../bin/pin/move.ts";
import { generatedFiles, librariesOf } from "../../../bin/pin/tables.ts";
import { RELEASE } from "../../../plugins/llama-cpp/native/release.ts";
import { startNative } from "../../../plugins/llama-cpp/native/start.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";
import { ARRAY_WORDS } from "../../../plugins/llama-cpp/sampling/candidates.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { contextFor } from "./harness.ts";

const { koffi, binder } = await startNative(installedPackages(), contextFor(tinyGguf()));

test("npm installs the packages that the table pins, with the same digests", () => {
  const { packages } = JSON.parse(readFileSync(join(ROOT, "package-lock.json"), "utf8"));
  for (const target of ["darwin-arm64", "darwin-x64", "linux-x64"]) {
    const [name, version] = [`@node-llama-cpp/${BUILDS[target][0]}`, PINS.targets[target]];
    const integrity = PINS.versions[version].digests[name];
    expect(packages[`node_modules/${name}`]).toMatchObject({ version, integrity });
  }
});

describe.skipIf(!Bun.which("c++") || !Bun.which("git"))("the binding (needs git and a C++ compiler)", () => {
  test("has the tables that the pinned releases' sources give", () => {
    for (const [path, text] of Object.entries(generatedFiles()))
      expect(readFileSync(join(ROOT, path), "utf8")).toBe(text);
  });

  test("lays out each struct as the compiler does", () => {
    const facts = Object.entries(RELEASE.structs).flatMap(([name, fields]) => [
      `sizeof(${name}) == ${koffi.sizeof(binder.typeOf(name))}`,
      ...Object.keys(fields)
        .filter((field) => !field.startsWith("before_"))
        .map((field) => `offsetof(${name}, ${field}) == ${koffi.offsetof(binder.typeOf(name), field)}`),
    ]);
    for (const field of ["size", "selected", "sorted"])
      facts.push(`offsetof(llama_token_data_array, ${field}) == ${4 * ARRAY_WORDS[field]}`);
    const program = [INCLUDES, ...facts.map((fact) => `static_assert(${fact}, "${fact}");`)].join("\n");
    expect(compileErrors(llamaCppSource(), program)).toEqual([]);
  });

  test("declares only functions that the release exports, with their types", () => {
    expect(wrongSignatures(llamaCppSource())).toEqual([]);
    expect(exportsOf(librariesOf("linux-x64", RELEASE.name)).missing).toEqual([]);
    const wrong = wrongSignatures(llamaCppSource(), { llama_sampler_init_top_k: ["void *", "float"] });
    expect(wrong.join()).toContain("llama_sampler_init_top_k takes or gives other types");
  });
});
