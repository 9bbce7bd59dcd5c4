import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Anthropic from "@anthropic-ai/sdk";
import fc from "fast-check";
import { Ollama } from "ollama";
import OpenAI from "openai";
import * as v from "valibot";
import { Keys } from "../../core/store/api-keys.ts";
import { StateFile } from "../../core/store/state-file.ts";
import { eventsOf, failure } from "../support/api-clients.ts";
import { ROOT, until } from "../support/berth.ts";
import { order, puppetSandbox } from "../support/puppet.ts";

const as = (key) => ({ headers: { authorization: `Bearer ${key}` } });
const newKey = async (box, ...args) => (await box.ok(["key", "create", ...args])).trim();
const usageOf = async (box, ...args) => JSON.parse(await box.ok(["usage", "--json", ...args]));

async function countingSandbox(models) {
  const box = await puppetSandbox(models);
  cpSync(join(ROOT, "test/support/counter-plugin.js"), join(box.home, "plugins/puppet/plugin.js"));
  return box;
}

/** Each way to ask gives the answer's own counts: the prompt's tokens, and the completion's. */
const ASK = {
  async chat(post, body) {
    const { usage } = await (await post("/v1/chat/completions", body)).json();
    return [usage.prompt_tokens, usage.completion_tokens];
  },
  async streamedTwice(post, body) {
    const options = { n: 2, stream: true, stream_options: { include_usage: true } };
    const { usage } = (await eventsOf(await post("/v1/chat/completions", { ...body, ...options }))).at(-1);
    return [usage.prompt_tokens, usage.completion_tokens];
  },
  async responses(post, { model, messages }) {
    const { usage } = await (await post("/v1/responses", { model, input: messages, store: false })).json();
    return [usage.input_tokens, usage.output_tokens];
  },
  async anthropic(post, body) {
    const { usage } = await (await post("/v1/messages", { ...body, max_tokens: 99 })).json();
    return [usage.input_tokens + usage.cache_read_input_tokens, usage.output_tokens];
  },
  async ollama(post, body) {
    const last = JSON.parse((await (await post("/api/chat", body)).text()).trim().split("\n").at(-1));
    return [last.prompt_eval_count, last.eval_count];
  },
  async embed(post, { model, messages }) {
    const { usage } = await (await post("/v1/embeddings", { model, input: messages[0].content })).json();
    return [usage.prompt_tokens, 0];
  },
  async cancel(post, { model }) {
    const leave = new AbortController();
    const body = { model, stream: true, messages: [{ role: "user", content: "first hold" }] };
    const reader = (await post("/v1/chat/completions", body, leave.signal)).body.getReader();
    while (!Buffer.from((await reader.read()).value).includes("first"));
    leave.abort();
    return [0, 0];
  },
};

test("usage is the sum of the answers' own counts, over 1,000 mixed requests with cancels and a restart", async () => {
  await using box = await countingSandbox({ a: {}, b: {} });
  const store = new Keys(box.home);
  const keys = {};
  for (const name of ["ana", "bo"]) keys[name] = await store.create({ name, scope: "inference" });
  const oneOf = (values) => fc.constantFrom(...values);
  const shape = { way: oneOf(Object.keys(ASK)), key: oneOf(["ana", "bo"]), model: oneOf(["a", "b"]) };
  const plan = fc.sample(fc.record({ ...shape, words: fc.integer({ min: 1, max: 9 }) }), {
    seed: 1,
    numRuns: 1000,
  });

  const expected = {};
  async function work(daemon, queue) {
    while (queue.length > 0) {
      const { way, key, model, words } = queue.pop();
      const post = (path, body, signal) => daemon.post(path, body, { ...as(keys[key]), signal });
      const messages = [{ role: "user", content: Array(words).fill("secret").join(" ") }];
      const [prompt, completion] = await ASK[way](post, { model, messages });
      const label = `${key} docker.io/ai/${model}:latest`;
      const cancelled = Number(way === "cancel");
      // A cancelled answer had a prompt of 5 tokens, and had said one word.
      const counts = [1, cancelled, prompt, completion, 6 * cancelled];
      expected[label] = counts.map((count, index) => count + (expected[label]?.[index] ?? 0));
    }
  }
  for (const half of [plan.slice(0, 500), plan.slice(500)]) {
    const daemon = await box.serve();
    await Promise.all(Array.from({ length: 8 }, () => work(daemon, half)));
    await daemon.stop();
  }

  const found = {};
  for (const row of (await usageOf(box)).rows) {
    const label = `${row.key} ${row.model}`;
    const counts = [
      row.requests,
      row.cancelled,
      row.prompt_tokens,
      row.completion_tokens,
      row.unfinished_tokens,
    ];
    found[label] = counts.map((count, index) => count + (found[label]?.[index] ?? 0));
  }
  expect(found).toEqual(expected);
  expect(await box.ok(["usage", "--by", "key"])).toMatch(/^KEY +REQUESTS.*\nana .*\nbo .*\nTotal +1000 /);
  const folder = join(box.home, "usage");
  for (const name of readdirSync(folder))
    expect(readFileSync(join(folder, name), "utf8")).not.toContain("secret");
});

describe("a daemon with keys", () => {
  let box;
  let daemon;
  let admin;
  const get = (path, key, headers = {}) =>
    fetch(daemon.url + path, { headers: { ...as(key).headers, ...headers } });
  const make = (name, limits = {}) => new Keys(box.home).create({ name, scope: "inference", ...limits });

  /** Reads a stream in the background. `done` gives all of its text. */
  async function watch(path, key) {
    const response = await get(path, key, { accept: "text/event-stream" });
    expect(response.status).toBe(200);
    return { done: response.text() };
  }
  const watchAll = (key) =>
    Promise.all(
      ["/logs?follow=true&tail=1", "/engines/activity", "/engines/requests"].map((path) => watch(path, key)),
    );

  beforeAll(async () => {
    box = await countingSandbox({ a: {}, b: {}, "team/c": {} });
    daemon = await box.serve();
    // An empty log has no first bytes to send.
    await order(daemon, "a", "hello");
  });
  afterAll(() => box.dispose());

  test("streams end, with no row of others, at the first key, at a revocation and at an expiry", async () => {
    async function expectEnded(streams, reason) {
      const id = `after-${reason.length}`;
      await order(daemon, "a", id, { headers: { ...as(admin).headers, "x-request-id": id } });
      for (const { done } of streams) {
        expect(await done).not.toContain(id);
        expect(await done).toContain(reason);
      }
    }
    const keyless = await watchAll("none");
    admin = await make("ops", { scope: "admin" });
    await expectEnded(keyless, "is not valid");

    const revoked = await watchAll(await make("gone", { scope: "admin" }));
    await box.ok(["key", "rm", "gone"]);
    await expectEnded(revoked, "key is not valid");

    const expiring = await watchAll(
      await make("brief", { scope: "admin", expiresAt: "2999-01-01T00:00:00.000Z" }),
    );
    const path = join(box.home, "keys.json");
    writeFileSync(path, readFileSync(path, "utf8").replace("2999", "2001"));
    await expectEnded(expiring, "expired at 2001-01-01");
  });

  test("a key with a list of models sees and runs only those, under any of their names", async () => {
    const key = await newKey(box, "few", "--model", "a", "--model", "team/*");
    await daemon.post("/models/b/tag?repo=other&tag=latest", {}, as(admin));
    await daemon.post("/models/a/tag?repo=twin&tag=latest", {}, as(admin));
    const { id } = await (await get("/models/b", admin)).json();
    const statuses = {};
    for (const model of ["a", "twin", "team/c", "b", "other", id])
      statuses[model] = (await order(daemon, model, "hi", as(key))).status;
    expect(statuses).toEqual({ a: 200, twin: 200, "team/c": 200, b: 403, other: 403, [id]: 403 });
    expect((await order(daemon, "b", "hi", as(key))).error).toContain("It may use: a, team/*");
    for (const body of [{ model: "b" }, { model: "b", keep_alive: 0 }])
      expect((await daemon.post("/api/generate", body, as(key))).status).toBe(403);
    for (const path of ["/v1/models", "/api/tags", "/models"]) {
      const text = await (await get(path, key)).text();
      expect([text.includes("team/c"), text.includes("other")]).toEqual([true, false]);
    }
  });

  test("a spent quota is refused in each API's shape, with its reset, and the SDKs do not wait for it", async () => {
    const apiKey = await newKey(box, "thrifty", "--tokens-per-day", "10");
    const body = { model: "a", max_tokens: 9, messages: [{ role: "user", content: "one two three four" }] };
    const openai = new OpenAI({ baseURL: `${daemon.url}/v1`, apiKey });
    expect((await openai.chat.completions.create(body)).usage.total_tokens).toBe(11);

    const anthropic = new Anthropic({ baseURL: `${daemon.url}/anthropic`, apiKey, authToken: null });
    const refusals = await Promise.all([
      failure(openai.chat.completions.create({ ...body, stream: true })),
      failure(anthropic.messages.create(body)),
      failure(new Ollama({ host: daemon.url, ...as(apiKey) }).chat(body)),
    ]);
    expect(refusals[0]).toBeInstanceOf(OpenAI.RateLimitError);
    expect(refusals[1].error.error.type).toBe("rate_limit_error");
    expect(refusals[2].status_code).toBe(429);
    const midnight = new Date().setUTCHours(24, 0, 0, 0);
    for (const { message } of refusals)
      expect(Date.parse(/11 of its 10 tokens a day.* resets at (\S+Z)/.exec(message)[1])).toBe(midnight);
    const waitMs = refusals[0].headers.get("retry-after") * 1000;
    expect(Math.abs(Date.now() + waitMs - midnight)).toBeLessThan(60_000);
    expect((await order(daemon, "a", "hi", as(admin))).status).toBe(200);

    expect(await box.ok(["key", "ls"])).toMatch(/^thrifty .* ago +\d+ seconds? ago +never +11 of 10 +all$/m);
    const scraped = async (key) =>
      (await (await get("/metrics", key)).text()).match(/(?<=^berth_key_.*key=")\w*/gm);
    expect(new Set(await scraped(apiKey))).toEqual(new Set(["thrifty"]));
    expect(await scraped(admin)).toEqual(expect.arrayContaining(["thrifty", "ops"]));
    expect((await (await get("/usage", apiKey)).json()).total).toMatchObject({
      requests: 4,
      failed: 3,
      prompt_tokens: 7,
    });
  });

  test("a release that knows no limits refuses the keys' file while any key has one", async () => {
    const older = () => new StateFile(join(box.home, "keys.json"), v.object({})).read();
    expect((await failure(older())).message).toContain("written by a newer Berth");
    await box.ok(["key", "rm", "brief", "few", "thrifty"]);
    expect(await older()).toEqual({});
  });

  test("limits that make no sense are refused", async () => {
    const refusals = [
      [["--expires", "2031-02-30"], "--expires takes"],
      [["--expires", "2001-01-01"], "not in the future"],
      [["--model", "a", "--scope", "admin"], "only with the scope inference"],
    ];
    for (const [flags, words] of refusals)
      expect((await box.run(["key", "create", "x", ...flags])).stderr).toContain(words);
    expect((await get("/usage?since=yesterday", admin)).status).toBe(400);
  });

  test("a caller's request ID and trace are in the response and in both logs", async () => {
    const traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    const ask = async (sent) =>
      (await order(daemon, "a", "hi", { headers: { ...as(admin).headers, ...sent } })).headers;
    const headers = await ask({ "x-request-id": "job-7", traceparent });
    expect([headers.get("x-request-id"), headers.get("traceparent")]).toEqual(["job-7", traceparent]);
    const id = headers.get("request-id");
    await until(() =>
      daemon.output.stderr.match(`${id} POST .* x-request-id=job-7 traceparent=${traceparent}`),
    );
    expect(await (await get(`/engines/activity/${id}`, admin)).json()).toMatchObject({
      callerRequestId: "job-7",
      traceparent,
    });
    const odd = await ask({ "x-request-id": "two words", traceparent: "00-0-0-0" });
    expect([odd.get("x-request-id"), odd.get("traceparent")]).toEqual([odd.get("request-id"), null]);
  });

  test("from another home, a command acts on the daemon that is named, or says that it cannot", async () => {
    await using other = await puppetSandbox({}, { BERTH_HOST: daemon.url, BERTH_API_KEY: admin });
    expect(await other.ok(["key", "ls"])).toMatch(/^ops +admin/m);
    expect(await other.ok(["usage", "--key", "thrifty", "--model", "a"])).toContain("thrifty");
    const commands = [
      "key create x",
      "key rm ops",
      "plugin rm puppet",
      "plugin ls",
      "logout",
      "service uninstall",
    ];
    for (const { code, stderr } of await Promise.all(commands.map((line) => other.run(line.split(" ")))))
      expect([code, stderr]).toEqual([
        1,
        expect.stringContaining(`cannot act on the daemon at ${daemon.url}`),
      ]);
    expect(await new Keys(other.home).list()).toEqual([]);
    // Its own home may name it too.
    await box.ok(["key", "create", "x"], {
      env: { BERTH_HOST: daemon.url.replace("127.0.0.1", "localhost") },
    });
  });

  test("counts reach the disk by themselves, so a kill keeps them", async () => {
    await order(daemon, "b", "last words", as(await make("last")));
    const file = join(box.home, "usage", `${new Date().toISOString().slice(0, 10)}.json`);
    await until(() => existsSync(file) && readFileSync(file, "utf8").includes('"last"'));
    daemon.child.kill("SIGKILL");
    await daemon.done;
    expect((await usageOf(box, "--key", "last")).total).toMatchObject({ requests: 1, completion_tokens: 2 });
  });
});
