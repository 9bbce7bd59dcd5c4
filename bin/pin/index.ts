// `npm run pin -- VERSION [TARGET...]` moves targets to a version of node-llama-cpp. With no version, it only
// writes the generated files again. docs/upgrading-llama-cpp.md has the whole procedure.
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../spec/errors.ts";
import { llamaCppSource } from "../build/packages.ts";
import { ROOT } from "../install/fetch.js";
import { PINS, pinnedRelease } from "../install/pins.js";
import { exportsOf, wrongSignatures } from "./functions.ts";
import { BUILDS, movePins } from "./move.ts";
import { generatedFiles, librariesOf } from "./tables.ts";
import { WATCHED } from "./wanted.ts";

/** Declarations that no longer hold, and so would fail or corrupt memory at run time. */
function brokenDeclarations(): string[] {
  const signatures = Object.values(PINS.versions).flatMap(({ release }) =>
    wrongSignatures(llamaCppSource(release)).map((error) => `In ${release}: ${error}`),
  );
  const absent = Object.entries(BUILDS).flatMap(([target, [build]]) =>
    exportsOf(librariesOf(build, pinnedRelease(target))).missing.map((name) => `${build} lacks ${name}`),
  );
  return [...signatures, ...absent];
}

/** What changed between two releases' sources that no check here can judge. */
function changesToRead(before: string, after: string): string[] {
  const textOf = (source: string, path: string): string =>
    existsSync(join(source, path)) ? readFileSync(join(source, path), "utf8") : "";
  const changed = Object.entries(WATCHED).filter(([path]) => textOf(before, path) !== textOf(after, path));
  const templates = readdirSync(join(after, "models/templates")).filter(
    (name) => !existsSync(join(before, "models/templates", name)),
  );
  return [
    ...changed.map(([path, dependant]) => `${path} changed. Check ${dependant}.`),
    ...(templates.length > 0
      ? [`New chat templates, which may need a tool format: ${templates.join(", ")}.`]
      : []),
    ...(changed.length > 0 ? [`To compare: diff -ru ${before} ${after}`] : []),
  ];
}

function main([version, ...named]: string[]): void {
  const tasks: string[] = [];
  if (version !== undefined) {
    const targets = named.length > 0 ? named : Object.keys(BUILDS);
    const sourceOf = (target: string): string => llamaCppSource(pinnedRelease(target));
    const before = new Map(Object.keys(BUILDS).map((target) => [target, sourceOf(target)]));
    tasks.push(...movePins(version, targets));
    tasks.push(
      ...new Set([...before].flatMap(([target, source]) => changesToRead(source, sourceOf(target)))),
    );
  }
  for (const [path, text] of Object.entries(generatedFiles())) writeFileSync(join(ROOT, path), text);
  const broken = brokenDeclarations();
  for (const target of Object.keys(BUILDS))
    console.log(`${target}: llama.cpp ${pinnedRelease(target)}, from node-llama-cpp ${PINS.targets[target]}`);
  if (tasks.length + broken.length > 0) console.log("\nThese need a person:");
  for (const task of [...broken.map((line) => `${line}. Mend its declaration.`), ...tasks])
    console.log(`- ${task}`);
  if (broken.length > 0) process.exitCode = 1;
}

try {
  main(process.argv.slice(2));
} catch (error) {
  console.error(`Error: ${messageOf(error)}`);
  process.exitCode = 1;
}
