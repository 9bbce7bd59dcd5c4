import { afterEach, beforeEach, describe, expect, setDefaultTimeout, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { heldRanges } from "../../core/store/ingest/partial.ts";
import { lengthOf } from "../../core/store/ingest/ranges.ts";
import { Sandbox, until } from "../support/berth.ts";
import { startFakeHub } from "../support/fake-hub.ts";
import { noise, sha256, startFakeRegistry } from "../support/fake-registry.ts";
import { reply, startServer } from "../support/fake-server.ts";
import { sampleGguf } from "../support/gguf-writer.ts";

setDefaultTimeout(60_000);

const MiB = 1 << 20;
/** What a pull reads to judge the model, before it fetches in ranges. */
const HEADER = MiB / 2;
const weights = noise(12 * MiB);
const blob = { digest: sha256(weights), size: weights.length };
let berth;
let registry;
let name;

beforeEach(async () => {
  berth = new Sandbox();
  registry = await startFakeRegistry();
  name = `${registry.host}/ai/tiny:v1`;
  registry.addModel("ai/tiny:v1", [weights]);
});
afterEach(() => Promise.all([berth.dispose(), registry.stop()]));

const held = async () => lengthOf(await heldRanges(berth.home, blob));
const storedDigest = () =>
  sha256(readFileSync(join(berth.home, "models/blobs/sha256", blob.digest.slice(7))));
const onWeights = (fault) => {
  registry.fault = (call) => (call.id === blob.digest ? fault(call) : undefined);
};

describe("berth pull", () => {
  test("writes plain lines to a pipe, and retries to stderr", async () => {
    onWeights(({ nth }) => (nth === 2 ? { closeAfter: MiB } : undefined));
    const { stdout, stderr } = await berth.run(["pull", name]);
    expect(stdout).toMatch(
      /^(Downloaded \S+ of 12.00MiB\n)*Downloaded 12.00MiB of 12.00MiB\nModel pulled successfully\n$/,
    );
    expect(stderr).toMatch(/^Transfer with \S+ failed: the connection was closed; retry 1 of 4 in \S+\n$/);
    expect(await berth.ok(["pull", name])).toBe("Using cached model: 12.00MiB\n");
  });

  test("loses no byte to kill -9 or to Ctrl-C", async () => {
    onWeights(() => ({ stallAfter: MiB }));
    for (const [signal, bytes] of [
      ["SIGKILL", HEADER + 3 * MiB],
      ["SIGINT", HEADER + 6 * MiB],
    ]) {
      const { child, done } = berth.spawn(["pull", name]);
      await until(async () => (await held()) === bytes);
      child.kill(signal);
      const { code, stderr } = await done;
      expect(code).not.toBe(0);
      expect(stderr.includes("Pull again to go on")).toBe(signal === "SIGINT");
    }
    expect(await berth.ok(["ls", "-q"])).toBe("");
    onWeights(() => undefined);
    await berth.ok(["pull", name]);
    expect(storedDigest()).toBe(blob.digest);
    expect(registry.served(weights)).toBe(weights.length);
  });

  test("a second process waits for the first, and takes over when it dies", async () => {
    onWeights(() => ({ stallAfter: MiB }));
    const first = berth.spawn(["pull", name]);
    await until(async () => (await held()) === HEADER + 3 * MiB);
    onWeights(() => undefined);
    const second = berth.spawn(["pull", name]);
    await until(() => second.output.stdout.includes("Downloaded 3.50MiB"));
    first.child.kill("SIGKILL");
    expect((await second.done).code).toBe(0);
    expect(storedDigest()).toBe(blob.digest);
    expect(registry.served(weights)).toBe(weights.length);
  });

  test.each([
    [["ai/tiny:v1", "--limit-rate", "fast"], "not a size"],
    [["ai/tiny:v1", "--limit-rate", "0"], "above zero"],
    [["bad name!"], "Invalid model reference"],
  ])("refuses %j", async (args, message) => {
    expect(await berth.run(["pull", ...args])).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringContaining(message),
    });
  });
});

describe("through the daemon", () => {
  const linesOf = async (response) =>
    (await response.text())
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));

  test("the stream and the statuses are Docker Model Runner's", async () => {
    const { post, get } = await berth.serve();
    const statusOf = async (from) => (await post("/models/create", { from })).status;
    expect([await statusOf(`${name}x`), await statusOf("bad name!"), await statusOf(undefined)]).toEqual([
      404, 400, 400,
    ]);
    expect((await get(`/models/${name}?remote=true`)).config.format).toBe("gguf");

    registry.fault = ({ kind }) => (kind === "blobs" ? { status: 403 } : undefined);
    const failed = await linesOf(await post("/models/create", { from: name }));
    expect(failed.at(-1)).toMatchObject({
      type: "error",
      message: expect.stringMatching(/^Error: Forbidden/),
    });

    registry.fault = () => undefined;
    const pulled = await linesOf(await post("/models/create", { from: name }));
    expect(pulled.findLast(({ layer }) => layer.id === blob.digest)).toMatchObject({
      type: "progress",
      message: "Downloaded: 12.00 MB",
      layer: { size: blob.size, current: blob.size },
    });
    const closing = { type: "success", total: 0, layer: { size: 0, current: 0 } };
    expect(pulled.at(-1)).toEqual({ ...closing, message: "Model pulled successfully", mode: "pull" });

    registry.blobs.clear();
    const pushed = await linesOf(await post(`/models/${name}/push`, undefined));
    expect(pushed.at(-1)).toEqual({ ...closing, message: "Model pushed successfully", mode: "push" });
    expect(sha256(registry.blobs.get(blob.digest))).toBe(blob.digest);
  });

  test("a client that leaves cancels its pull, so the next one need not wait", async () => {
    await berth.serve();
    onWeights(() => ({ stallAfter: MiB }));
    const { child, done } = berth.spawn(["pull", name]);
    await until(async () => (await held()) === HEADER + 3 * MiB);
    child.kill("SIGKILL");
    await done;
    onWeights(() => undefined);
    await berth.ok(["pull", name]);
    expect(registry.served(weights)).toBe(weights.length);
  }, 25_000);

  test("HF_TOKEN and HF_ENDPOINT are the command's own, and the token stays out of the log", async () => {
    await using hub = await startFakeHub(
      { "Acme/Tiny": { "tiny-Q8_0.gguf": sampleGguf() } },
      { token: "hf_secret" },
    );
    const daemon = await berth.serve([], { env: { BERTH_LOG_LEVEL: "debug" } });
    const pull = (HF_TOKEN) =>
      berth.run(["pull", "-q", "hf.co/Acme/Tiny"], { env: { HF_ENDPOINT: hub.url, HF_TOKEN } });
    const results = [await pull("hf_secret x"), await pull("hf_secret_old"), await pull("hf_secret")];
    expect(results.map(({ code }) => code)).toEqual([1, 1, 0]);
    expect(JSON.stringify([results, await daemon.stop()])).not.toContain("hf_secret");
  });
});

test("the hub is asked for a name as typed, and the store keeps it in lower case", async () => {
  await using hub = await startFakeHub(
    { "Acme/Cased": { "t-Q8_0.gguf": sampleGguf() } },
    { mindsCase: true },
  );
  const env = { HF_ENDPOINT: hub.url };
  const { fit } = JSON.parse(await berth.ok(["inspect", "--remote", "hf.co/Acme/Cased"], { env }));
  expect(fit).toMatchObject([{ model: "hf.co/Acme/Cased:Q8_0" }]);
  await berth.ok(["pull", "-q", "https://huggingface.co/Acme/Cased"], { env });
  const { tags } = JSON.parse(await berth.ok(["inspect", "hf.co/acme/cased"]));
  expect(tags).toEqual(["huggingface.co/acme/cased:latest"]);
});

test("berth search merges both catalogues, and goes on when one fails", async () => {
  const model = sampleGguf();
  await using hub = await startFakeHub({ "Acme/Tiny-GGUF": { "t-Q8_0.gguf": model }, "Acme/Other": {} });
  let status = 200;
  await using docker = await startServer(({ path, url }, response) => {
    if (path.endsWith("/tags/latest")) return reply(response, 200, { full_size: 270e6 });
    const first = url.searchParams.get("page") === "1";
    const results = [
      {
        name: first ? "huge" : "smol",
        description: first ? null : "A tiny\x1b[2J model",
        pull_count: 2e6,
        star_count: 3,
      },
    ];
    reply(response, status, { next: first ? "more" : null, results });
  });
  const env = { HF_ENDPOINT: hub.url, BERTH_DOCKER_HUB_API: docker.url };

  const table = await berth.ok(["search", "tiny"], { env });
  expect(
    table
      .trim()
      .split("\n")
      .map((line) => line.split(/ {2,}/)),
  ).toEqual([
    ["NAME", "DESCRIPTION", "BACKEND", "SIZE", "DOWNLOADS", "STARS", "SOURCE"],
    ["ai/smol", "A tiny␛[2J model", "llama.cpp", "257.49MiB", "2M", "3", "Docker Hub"],
    [
      "hf.co/Acme/Tiny-GGUF",
      "text-generation",
      "llama.cpp",
      expect.stringMatching(/KiB$/),
      "1.3K",
      "7",
      "HuggingFace",
    ],
  ]);

  status = 403;
  const { stdout, stderr } = await berth.run(["search", "--json", "tiny"], { env });
  expect(JSON.parse(stdout)).toMatchObject([{ Name: "hf.co/Acme/Tiny-GGUF", Size: model.length }]);
  expect(stderr).toContain("answered 403");
  expect((await berth.run(["search", "--source", "dockerhub"], { env })).code).toBe(1);
});
