import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { copyFileSync, mkdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import OpenAI from "openai";
import { BERTH_COMMAND, RUNTIME, Sandbox } from "../support/berth.ts";
import { smolLm2 } from "../support/models.ts";
import { hasRegistry, startRegistry } from "../support/registry.ts";

const HELPFUL = "You are a helpful assistant.";
const FRANCE = "What is the capital of France?";
const conversation = (system, user) => [
  { role: "system", content: system },
  { role: "user", content: user },
];

test.skipIf(!hasRegistry)(
  "alone and with no PATH, Berth packages, pushes, pulls and serves a model (needs docker-registry)",
  async () => {
    await using registry = await startRegistry();
    await using box = new Sandbox({ PATH: "" });
    if (RUNTIME === "binary") {
      mkdirSync(join(box.directory, "alone"));
      box.command = [join(box.directory, "alone/berth")];
      copyFileSync(BERTH_COMMAND[0], box.command[0]);
    }
    const model = `${registry.host}/ai/smollm2:135m`;
    await box.ok(["package", "--gguf", smolLm2(), model]);
    const id = await box.ok(["ls", "--quiet"]);
    await box.ok(["push", model]);
    await box.ok(["rm", model]);
    expect(await box.ok(["ls", "--quiet"])).toBe("");
    await box.ok(["pull", model]);
    expect(await box.ok(["ls", "--quiet"])).toBe(id);

    const { url } = await box.serve();
    for (const base of ["/v1", "/engines/v1", "/engines/llama.cpp/v1"]) {
      const client = new OpenAI({ baseURL: url + base, apiKey: "none" });
      const answer = await client.chat.completions.create({
        model,
        messages: conversation(HELPFUL, FRANCE),
        temperature: 0,
      });
      expect(answer.choices[0].message.content).toContain("Paris");
      expect((await client.models.list()).data.map((entry) => entry.id)).toEqual([model]);
    }

    await box.ok(["shutdown"]);
    await box.ok(["rm", model]);
    const pulledAndRun = await box.run(["run", "--system", HELPFUL, "--temperature", "0", model, FRANCE]);
    expect(pulledAndRun).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("Paris"),
      stderr: expect.stringContaining("Pulling"),
    });
  },
);

describe("a daemon that `run` started", () => {
  const box = new Sandbox({ BERTH_CONTEXT_SIZE: "1024" });
  const model = "local/smollm2-135m-instruct.q8_0";
  let client: OpenAI;
  let first;
  const ask = (system, user, extra = {}) =>
    client.chat.completions.create({
      model,
      messages: conversation(system, user),
      temperature: 0,
      max_tokens: 12,
      ...extra,
    });

  beforeAll(async () => {
    first = await box.run(["run", "--system", HELPFUL, "--temperature", "0", smolLm2()], { input: FRANCE });
    client = new OpenAI({ baseURL: `${box.daemons()[0].url}/v1`, apiKey: "none", maxRetries: 0 });
  }, 180_000);
  afterAll(() => box.dispose());

  test("answered piped input from a .gguf path, and stays up", async () => {
    expect(first).toMatchObject({ code: 0, stdout: "The capital of France is Paris.\n" });
    expect(await box.ok(["ps"])).toMatch(
      /local\/smollm2\S+ +llama\.cpp +completion +4 minutes from now +1024 \(\d+ share \d+\)/,
    );
  });

  test("reports a repeated system prompt as cached, and `cache clear` forgets it", async () => {
    const system = `${HELPFUL} ${"Answer briefly, and mind the facts. ".repeat(20)}`;
    await ask(system, "Name a colour.");
    const { timings, usage } = await ask(system, "Name an animal.");
    expect(timings.cache_n + timings.prompt_n).toBe(usage.prompt_tokens);
    expect(timings.cache_n).toBeGreaterThan(usage.prompt_tokens * 0.9);

    await box.ok(["unload", "--all"]);
    expect(JSON.parse(await box.ok(["cache", "ls", "--json"]))).toMatchObject([
      { model: `docker.io/${model}:latest` },
    ]);
    expect((await ask(system, "Name a fruit.")).timings.cache_n).toBeGreaterThan(usage.prompt_tokens * 0.9);
    await box.ok(["cache", "clear"]);
    expect((await ask(system, "Name a tree.")).timings.cache_n).toBe(0);
  });

  test("advances four streams together, and keeps their texts apart", async () => {
    const capitals = { France: "Paris", Japan: "Tokyo", England: "London", Germany: "Berlin" };
    const arrivals = [];
    const texts = await Promise.all(
      Object.keys(capitals).map(async (country) => {
        let text = "";
        for await (const chunk of await ask(HELPFUL, `What is the capital of ${country}?`, {
          stream: true,
          max_tokens: 24,
          ignore_eos: true,
        })) {
          if (chunk.choices[0]?.delta.content) arrivals.push(country);
          text += chunk.choices[0]?.delta.content ?? "";
        }
        return text;
      }),
    );
    const cities = Object.values(capitals);
    expect(texts.map((text) => cities.filter((city) => text.includes(city)))).toEqual(
      cities.map((city) => [city]),
    );
    const lastToStart = Math.max(...Object.keys(capitals).map((country) => arrivals.indexOf(country)));
    const firstToEnd = Math.min(...Object.keys(capitals).map((country) => arrivals.lastIndexOf(country)));
    expect(lastToStart).toBeLessThan(firstToEnd);
  });

  test("gives one clear line for each kind of bad input, and lives on", async () => {
    const [{ pid, url }] = box.daemons();
    const cut = join(box.directory, "cut.gguf");
    writeFileSync(cut, readFileSync(smolLm2()));
    truncateSync(cut, 5_000_000);
    const cases = [
      [["run", "./absent.gguf", "hi"], /absent\.gguf/],
      [["rm", "absent"], /No such model: absent/],
      [["run", cut, "hi"], /cut\.gguf.*(truncated|cut short)/],
      [["serve", "--port", new URL(url).port], /already in use.*--port/],
      [["run", model, "word ".repeat(2000)], /1024/],
    ];
    for (const [args, message] of cases) {
      const { code, stdout, stderr } = await box.run(args);
      expect({ code, stdout, stderr }).toEqual({
        code: 1,
        stdout: "",
        stderr: expect.stringMatching(/^Error: [^\n]+\n$/),
      });
      expect(stderr).toMatch(message);
    }
    const refusal = (request) =>
      request.then(
        () => undefined,
        ({ status, code }) => [status, code],
      );
    expect(await refusal(ask(HELPFUL, "hi", { model: "absent" }))).toEqual([404, "model_not_found"]);
    expect(await refusal(ask(HELPFUL, "word ".repeat(2000)))).toEqual([400, "context_length_exceeded"]);
    expect((await ask(HELPFUL, FRANCE)).choices[0].message.content).toContain("Paris");
    expect(box.daemons().map((daemon) => daemon.pid)).toEqual([pid]);
  });

  test("measures itself with `bench`", async () => {
    const flags = ["--concurrency", "1,2", "--duration", "0", "--max-tokens", "4", "--json"];
    const { results } = JSON.parse(await box.ok(["bench", model, ...flags]));
    expect(results.map(({ Concurrency, Requests }) => [Concurrency, Requests])).toEqual([
      [1, 1],
      [2, 2],
    ]);
    expect(results[1].TPS).toBeCloseTo(results[1].TotalTokens / (results[1].TotalTime / 1e9), 3);
  });
});
