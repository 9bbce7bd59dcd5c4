import { afterAll, beforeAll, expect, test } from "bun:test";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { writeTree } from "../support/artifacts.ts";
import { Sandbox } from "../support/berth.ts";
import { startFakeHub } from "../support/fake-hub.ts";
import { noise, sha256, startFakeRegistry } from "../support/fake-registry.ts";
import { sampleGguf } from "../support/gguf-writer.ts";

const MIB = 1 << 20;
const weights = Buffer.concat([sampleGguf(), noise(5 * MIB)]);
let hub;
let team;
let mirror;
let box;
const idIn = (registry, name) => sha256(registry.manifests.get(name));

beforeAll(async () => {
  hub = await startFakeHub({ "Acme/Tiny": { "tiny-Q8_0.gguf": weights, LICENSE: "Be kind." } });
  [team, mirror] = [await startFakeRegistry(), await startFakeRegistry()];
  box = new Sandbox({ HF_ENDPOINT: hub.url, BERTH_KEY_PASSWORD: "" });
  await box.ok(["keygen", "team"]);
});
afterAll(() => Promise.all([box.dispose(), hub.stop(), team.stop(), mirror.stop()]));

test("a hub's model is copied and signed through a broken download, and nothing of it stays here", async () => {
  let reads = 0;
  hub.fault = (path, { headers }) =>
    path.endsWith(".gguf") && !headers.range?.startsWith("bytes=0-") && ++reads === 2
      ? { closeAfter: 1000 }
      : undefined;
  const copy = `${team.host}/team/tiny:v1`;
  const { stdout, stderr } = await box.run(["copy", "hf.co/Acme/Tiny", copy, "--sign", "--key", "team.key"]);
  expect([stdout, stderr]).toEqual([
    expect.stringContaining(`to ${copy}`),
    expect.stringContaining("retry 1"),
  ]);
  expect(team.blobs.get(sha256(weights)).equals(weights)).toBe(true);
  const sizes = readdirSync(box.home, { recursive: true }).map((name) => statSync(join(box.home, name)).size);
  expect(Math.max(...sizes)).toBeLessThan(MIB);
  expect(JSON.parse(await box.ok(["ls", "--json"]))).toEqual([]);

  await box.ok(["pull", "hf.co/Acme/Tiny"]);
  expect(JSON.parse(await box.ok(["inspect", "hf.co/Acme/Tiny"])).id).toBe(idIn(team, "team/tiny:v1"));
});

test("between registries a model keeps its ID and its signature, and the trust list applies", async () => {
  const trusted = `trust:\n  - match: ${team.host}/*\n    keys: ~/team.pub\n`;
  writeTree(box.home, { "config.yaml": trusted });
  await box.ok(["copy", `${team.host}/team/tiny:v1`, `${mirror.host}/other/tiny`]);
  expect(idIn(mirror, "other/tiny:latest")).toBe(idIn(team, "team/tiny:v1"));
  expect(await box.ok(["verify", `${mirror.host}/other/tiny`, "--key", "team.pub"])).toContain(
    "is signed by",
  );

  team.addModel("team/unsigned:v1", [sampleGguf()]);
  expect((await box.run(["copy", `${team.host}/team/unsigned:v1`, `${mirror.host}/x/y`])).stderr).toContain(
    "trust list",
  );
});

test("damaged bytes give the destination no model", async () => {
  mirror.addModel("bad/tiny:v1", [sampleGguf({ seed: 3 })]);
  mirror.blobs.set(sha256(sampleGguf({ seed: 3 })), sampleGguf({ seed: 4 }));
  expect((await box.run(["copy", `${mirror.host}/bad/tiny:v1`, `${team.host}/bad/tiny:v1`])).code).toBe(1);
  expect(team.manifests.has("bad/tiny:v1")).toBe(false);
});
