import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { until } from "../support/berth.ts";
import { loadedNames, order, puppetSandbox, report } from "../support/puppet.ts";

test("settings hold under every name, add up, survive a restart and can be reset", async () => {
  await using box = await puppetSandbox();
  await box.ok(["tag", "a", "other/name:v2"]);
  await box.ok(["alias", "claude-*", "a"]);
  await box.ok(["configure", "a", "--context-size", "1000", "--preset", "creative"]);
  await box.ok([
    "configure",
    "other/name:v2",
    "--slots",
    "3",
    "--",
    "--temp",
    "0.3",
    "--colour=blue",
    "-t",
    "5",
  ]);

  for (const name of ["ai/a", "claude-haiku-4"]) {
    const daemon = await box.serve();
    expect(await report(daemon, name)).toMatchObject({
      contextSize: 1000,
      slots: 3,
      threads: 5,
      options: { colour: "blue" },
      request: { sampling: { temperature: 0.3, minP: 0.05 } },
    });
    expect((await report(daemon, name, { temperature: 0 })).request.sampling.temperature).toBe(0);
    await daemon.stop();
  }

  const daemon = await box.serve();
  await report(daemon, "a");
  await box.ok(["configure", "a", "--reset"]);
  expect(await report(daemon, "a")).toMatchObject({
    contextSize: 32768,
    slots: 4,
    options: { colour: "red" },
  });
  expect(JSON.parse(await box.ok(["configure", "show"]))).toEqual([]);
});

test("Docker's _configure replaces its own fields, preloads, and does not reload for keep_alive", async () => {
  await using box = await puppetSandbox();
  const daemon = await box.serve();
  const configure = (body) => daemon.post("/engines/_configure", { model: "a", ...body });
  expect(
    (await configure({ "context-size": 2000, "raw-runtime-flags": "--colour 'blue'", slots: 2 })).status,
  ).toBe(202);
  await until(async () => (await loadedNames(daemon)).length === 1);
  expect((await report(daemon, "a")).options.colour).toBe("blue");

  await configure({ keep_alive: "10m" });
  const replaced = await report(daemon, "a");
  expect(replaced).toMatchObject({ contextSize: 32768, slots: 2, options: { colour: "red" } });
  await configure({ keep_alive: "-1" });
  expect((await report(daemon, "a")).pid).toBe(replaced.pid);
  expect(await daemon.get("/engines/_configure?model=a")).toMatchObject([
    { Backend: "puppet", Model: "docker.io/ai/a:latest", Mode: "completion", Config: { keep_alive: "-1" } },
  ]);
  expect(await box.ok(["ps"])).toContain("Forever");
  expect(
    (await daemon.post("/engines/_configure", { model: "not-pulled-yet", "context-size": 5 })).status,
  ).toBe(202);
  expect((await daemon.post("/engines/nope/_configure", { model: "a" })).status).toBe(404);
  expect((await fetch(`${daemon.url}/engines/nope/v1/models`)).status).toBe(404);
});

test("a setting that cannot be honoured is refused by name, and changes nothing", async () => {
  await using box = await puppetSandbox();
  const daemon = await box.serve();
  const refusals = [
    [{ "runtime-flags": ["--log-file", "x"] }, '"--log-file" is not allowed'],
    [{ options: { logFile: "x" } }, '"logFile" is not allowed'],
    [{ "runtime-flags": ["--colour", "green"] }, "one of red, blue"],
    [{ "runtime-flags": ["--top-p", "2"] }, "up to 1"],
    [{ speculative: { draft_model: "a" } }, "a draft model"],
    [{ backend: "llama.cpp" }, "cannot read puppet"],
    [{ keep_alive: "soon" }, "not a duration"],
  ];
  for (const [body, words] of refusals) {
    const response = await daemon.post("/engines/_configure", { model: "a", ...body });
    expect([response.status, await response.text()]).toEqual([400, expect.stringContaining(words)]);
  }
  expect(await daemon.get("/engines/_configure")).toEqual([]);

  expect(await order(daemon, "a", "say:x", { seed: 7, top_k: 3 })).toMatchObject({
    status: 400,
    error: expect.stringMatching(/top_k/),
  });
  expect((await order(daemon, "a", "say:x", { frequency_penalty: 0 })).status).toBe(200);
});

test("only the config file sets a trusted option", async () => {
  await using box = await puppetSandbox();
  writeFileSync(join(box.home, "config.yaml"), "backends:\n  puppet:\n    logFile: /var/log/puppet\n");
  expect((await report(await box.serve(), "a")).options.logFile).toBe("/var/log/puppet");
});

test("a flag that only tunes is taken with a note, as is a size that a flag overrides", async () => {
  await using box = await puppetSandbox();
  const daemon = await box.serve();
  const flags = ["--no-prefill-assistant", "--prio", "2", "-nkvo", "-c", "512"];
  const { code, stderr } = await box.run(["configure", "a", "--context-size", "1000", "--", ...flags]);
  expect([code, ...stderr.trim().split("\n")]).toEqual([
    0,
    expect.stringContaining("a runtime flag makes it 512"),
    expect.stringContaining("puppet runs without --prio, --no-kv-offload"),
  ]);
  expect(await report(daemon, "a")).toMatchObject({ contextSize: 512 });
});
