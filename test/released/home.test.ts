// home-2e71b37.json is a home that release 2e71b37's executable wrote, through pull (by tag and by digest), tag,
// package, plugin add, compose up, configure, alias, run, login and key create. It leaves out the logs, the
// unpacked engine and the prompt cache. Users have homes like it, so never edit it to suit the code.
import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { digestOf, hexOf } from "../../spec/digest.ts";
import { dockerSandbox, GATEWAY } from "../support/docker.ts";
import { startFakeRegistry } from "../support/fake-registry.ts";
import { BLOBS, contentOf, expectUnchanged, writeHome } from "./stored-files.ts";

/** The weights are made afresh. Should they differ, every digest that depends on them follows. */
function readFixture(text = readFileSync(join(import.meta.dirname, "home-2e71b37.json"), "utf8")) {
  const fixture = JSON.parse(text);
  for (const [path, file] of Object.entries(fixture.files).filter(([path]) => path.startsWith(BLOBS))) {
    const [content, hex] = [contentOf(file), path.slice(BLOBS.length)];
    if (hexOf(digestOf(content)) === hex) continue;
    const resized = file.gguf ? text.replace(new RegExp(`\\b${file.size}\\b`, "g"), content.length) : text;
    return readFixture(resized.replaceAll(hex, hexOf(digestOf(content))));
  }
  return fixture;
}

test("everything in a home that release 2e71b37 wrote is used, and none of it is rewritten", async () => {
  const { keys, files } = readFixture();
  await using docker = await dockerSandbox();
  await using hub = await startFakeRegistry({ tokens: { login: `Basic ${btoa("me:s3cret")}` } });
  const { box } = docker;
  box.env.BERTH_DOCKER_HUB_REGISTRY = hub.host;
  writeHome(box.home, files);
  const daemon = await box.serve();
  const as = (key) => ({ headers: { authorization: `Bearer ${keys[key]}` } });
  const post = async (path, body) => {
    const response = await daemon.post(path, body, as("laptop"));
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  };
  const get = (path, key) => fetch(daemon.url + path, as(key));

  const models = await (await get("/models", "laptop")).json();
  expect(models.map(({ tags, problem }) => problem ?? tags)).toEqual([
    ["docker.io/ai/smollm2:latest", "docker.io/team/chat:v1"],
    ["docker.io/team/chat:short"],
    undefined,
    ["docker.io/ai/words:latest"],
  ]);
  expect(await box.ok(["prune"])).toMatch(/^Freed 0/);
  expect(await box.ok(["validate", "words"])).toContain("is valid");

  const statuses = await Promise.all(["nobody", "laptop", "ops"].map((key) => get("/engines/aliases", key)));
  expect(statuses.map(({ status }) => status)).toEqual([401, 403, 200]);

  // The alias leads to the model, whose stored --top-k 1 makes even a hot answer the same each time.
  const chat = {
    model: "claude-x",
    max_tokens: 8,
    temperature: 1,
    messages: [{ role: "user", content: "the cat" }],
  };
  const [first, second] = [await post("/v1/messages", chat), await post("/v1/messages", chat)];
  expect(first.usage.output_tokens).toBeGreaterThan(0);
  expect(second.content).toEqual(first.content);
  expect(await docker.loaded()).toMatchObject([{ context_size: 256, slots: 2, keep_alive: "1h0m0s" }]);
  expect(await (await get("/engines/profile?model=team/chat:short", "laptop")).json()).toMatchObject({
    context_size: 128,
  });

  const embed = async (model, input) =>
    (await post("/v1/embeddings", { model, input })).data.map((one) => one.embedding);
  expect((await embed(`mxbai-embed-large@${models[2].id}`, "the cat"))[0].length).toBeGreaterThan(1);
  // The plugin runs, with its stored --no-lowercase.
  expect((await embed("words", "cat"))[0][0]).toBeGreaterThan(0.9);
  await expect(embed("words", "CAT")).rejects.toThrow("knows none of the words");

  await box.ok(["push", "team/chat:v1"]);
  expect(digestOf(hub.manifests.get("team/chat:v1"))).toBe(models[0].id);

  expectUnchanged(box.home, files);

  // Compose's project still has its model and its listener, which only Linux can open on this address.
  if (process.platform === "linux")
    expect(await (await get("/engines/_bridge", "ops")).json()).toMatchObject({ address: GATEWAY });
  expect((await docker.provide("shop", "down")).code).toBe(0);
  expect((await docker.loaded()).map(({ mode }) => mode)).toEqual(["embedding", "embedding"]);
});
