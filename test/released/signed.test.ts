// home-90ede0f.json is what release 90ede0f's executable wrote, through keygen, sign, push --sign, save, plugin pack,
// push and add, configure and key create: a home, a user's own files, and a registry's content. The plugin's
// "native code" is three file headers. Users have such files, so never edit it to suit the code.
import { expect, test } from "bun:test";
import { Sandbox } from "../support/berth.ts";
import { startFakeRegistry } from "../support/fake-registry.ts";
import fixture from "./home-90ede0f.json" with { type: "json" };
import { contentOf, expectUnchanged, writeHome } from "./stored-files.ts";

const ANSWER = "Hello from a plugin of your own.";

async function machine() {
  const hub = await startFakeRegistry();
  for (const kind of ["manifests", "blobs"])
    for (const [key, file] of Object.entries(fixture.registry[kind])) hub[kind].set(key, contentOf(file));
  const box = new Sandbox({ BERTH_DOCKER_HUB_REGISTRY: hub.host, BERTH_KEY_PASSWORD: "correct horse" });
  writeHome(box.directory, fixture.kept);
  return { box, [Symbol.asyncDispose]: () => Promise.all([box.dispose(), hub[Symbol.asyncDispose]()]) };
}

test("a home that release 90ede0f wrote keeps its signature, plugin, settings and keys", async () => {
  await using opened = await machine();
  const { box } = opened;
  writeHome(box.home, fixture.files);
  const daemon = await box.serve();
  const as = (key) => ({ headers: { authorization: `Bearer ${fixture.keys[key]}` } });

  const chat = { model: "team/loud:v1", messages: [{ role: "user", content: "hello" }] };
  const { choices } = await (await daemon.post("/v1/chat/completions", chat, as("laptop"))).json();
  expect(choices[0].message.content).toBe(ANSWER);
  expect(await (await fetch(`${daemon.url}/engines/ps`, as("ops"))).json()).toMatchObject([
    { context_size: 512, keep_alive: "1h0m0s" },
  ]);
  const statuses = ["nobody", "laptop", "ops"].map((key) => fetch(`${daemon.url}/engines/aliases`, as(key)));
  expect((await Promise.all(statuses)).map(({ status }) => status)).toEqual([401, 403, 200]);
  expect(await box.ok(["show", "team/loud:v1"])).toMatch(/^Signed By: +team\.pub /m);
  expectUnchanged(box.home, fixture.files);
});

test("what it pushed, saved and made keys for is accepted in a new home", async () => {
  await using opened = await machine();
  const { box } = opened;
  const verify = (name, where) => box.ok(["verify", name, "--key", "team.pub", where]);
  writeHome(box.home, { "config.yaml": fixture.files["config.yaml"] });

  await box.ok(["load", "-i", "loud.tar"]);
  expect(await verify("team/loud:v1", "--local")).toContain("is signed by team.pub");
  await box.ok(["rm", "team/loud:v1"]);
  // Both are let in by the trust list alone.
  await box.ok(["pull", "team/loud:v1"]);
  await box.ok(["plugin", "add", "docker.io/team/shout:v1"]);
  expect((await box.ok(["run", "team/loud:v1", "hello"])).trim()).toBe(ANSWER);

  await box.ok(["package", "--from", "team/loud:v1", "--context-size", "64", "team/loud:v2"]);
  await box.ok(["push", "team/loud:v2", "--sign", "--key", "team.key"]);
  expect(await verify("team/loud:v2", "--remote")).toContain("is signed by team.pub");
});
