import { expect, test } from "bun:test";
import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Sandbox } from "../support/berth.ts";
import { surface } from "./surface.ts";

const ROOT = join(import.meta.dirname, "../..");
// What each release added, with each route's documented scope. A line that fails here is a program that would break.
const released = ["2e71b37", "90ede0f"].flatMap((release) =>
  readFileSync(join(import.meta.dirname, `${release}.txt`), "utf8")
    .trim()
    .split("\n"),
);
const isType = (line) => line.startsWith("type ");

test("every released SDK export, command, flag, route and setting is still there", async () => {
  const present = new Set(await surface());
  expect(released.filter((line) => !isType(line) && !present.has(line))).toEqual([]);
});

test("the SDK still exports every released type", async () => {
  await using box = new Sandbox();
  const names = released.filter(isType).map((line) => line.slice("type ".length));
  writeFileSync(join(box.directory, "program.ts"), `export type { ${names} } from "berth-runner/sdk";`);
  const compilerOptions = { typeRoots: [join(ROOT, "node_modules/@types")] };
  const project = { extends: join(ROOT, "tsconfig.json"), compilerOptions, include: ["program.ts"] };
  writeFileSync(join(box.directory, "tsconfig.json"), JSON.stringify(project));
  const { stdout, status } = spawnSync(join(ROOT, "node_modules/.bin/tsc"), ["-p", box.directory], {
    encoding: "utf8",
  });
  expect({ stdout, status }).toEqual({ stdout: "", status: 0 });
});
