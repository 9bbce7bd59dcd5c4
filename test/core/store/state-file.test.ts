import { expect, test } from "bun:test";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Aliases } from "../../../core/scheduler/settings/aliases.ts";
import { SettingsStore } from "../../../core/scheduler/settings/model-settings.ts";
import { hashSecret, Keys } from "../../../core/store/api-keys.ts";
import { Sandbox } from "../../support/berth.ts";

function homeWith(files) {
  const box = new Sandbox();
  mkdirSync(box.home);
  for (const [name, text] of Object.entries(files)) writeFileSync(join(box.home, name), text);
  return box;
}

// Users have files like these. Later versions must read them whole, so never edit them to suit the code.
const SETTINGS = {
  contextSize: 4096,
  keepAliveMs: -1,
  slots: 2,
  backend: "llama.cpp",
  preset: "code",
  think: false,
  mode: "completion",
  draft: { model: "docker.io/ai/small:latest", maxTokens: 8, minProbability: 0.5 },
  runtimeFlags: ["--temp", "0.1"],
  options: { cacheTypeK: "q8_0" },
};
const KEY = {
  name: "laptop",
  hash: "2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b",
  scope: "inference",
  requestsPerMinute: 60,
  createdAt: "2026-12-20T00:00:00.000Z",
};

test("settings, keys and aliases in format 1 open whole", async () => {
  await using box = homeWith({
    "settings.json": JSON.stringify({
      version: 1,
      models: [{ name: "docker.io/ai/m:latest", settings: SETTINGS }],
    }),
    "keys.json": JSON.stringify({ version: 1, keys: [KEY] }),
    "aliases.json": JSON.stringify({ version: 1, aliases: { "claude-*": "docker.io/ai/m:latest" } }),
  });
  expect((await new SettingsStore(box.home).find("m", undefined)).settings).toEqual(SETTINGS);
  expect(await new Keys(box.home).list()).toEqual([{ ...KEY, hash: hashSecret("secret") }]);
  expect(await new Aliases({ home: box.home, aliases: {} }).resolve("claude-x")).toBe(
    "docker.io/ai/m:latest",
  );
});

test.each([
  ['{"version":3,"keys":[]}', "newer Berth"],
  ['{"version":1,"keys":[', "not valid JSON"],
  ['{"version":1,"keys":[{"name":"a"}]}', "keys.0.hash is required"],
])("%s is refused, and left as it is", async (text, message) => {
  await using box = homeWith({ "keys.json": text });
  await expect(new Keys(box.home).create({ name: "b", scope: "admin" })).rejects.toThrow(message);
  expect(readFileSync(join(box.home, "keys.json"), "utf8")).toBe(text);
});

test("writers that race lose nothing", async () => {
  await using box = homeWith({});
  const names = ["a", "b", "c", "d", "e"];
  await Promise.all(names.map((name) => new Keys(box.home).create({ name, scope: "inference" })));
  expect((await new Keys(box.home).list()).map(({ name }) => name).sort()).toEqual(names);
});
