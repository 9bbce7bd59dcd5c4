import { afterAll, describe, expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { tinyGguf } from "../../support/gguf-models.ts";
import { ask, backend, chat, contextFor, load, modelAt, requestFor, scratchDirectory } from "./harness.ts";

describe("describe", () => {
  test.each([
    ["chat", {}, ["generate", "tools", "embed"]],
    ["chat", { infill: true }, ["generate", "tools", "embed", "infill"]],
    ["embedding", {}, ["embed"]],
    ["reranker", {}, ["rerank"]],
  ])("a %s model %o can %p", async (kind, options, capabilities) => {
    const description = await backend.describe(contextFor(tinyGguf(kind, options)));
    expect(description).toMatchObject({ capabilities, embeddingLength: 64 });
  });

  test("a packaged template wins over the one in the weights", async () => {
    using scratch = scratchDirectory();
    const template = join(scratch.path, "template.jinja");
    writeFileSync(template, "{{ messages[0].content }}");
    const model = modelAt(tinyGguf(), { template });
    expect((await backend.describe(contextFor(model))).chatTemplate).toBe("{{ messages[0].content }}");
    await using engine = await load(model);
    expect(await engine.countTokens(requestFor(chat("a")))).toBe(2);
  });
});

describe("plan", () => {
  // A layer with attention keeps 64 keys and 64 values for each token, and a step's mask has a row for it too.
  test.each([
    ["chat", {}, 2 * 128 * 2],
    ["chat", { cacheTypeK: "q8_0", cacheTypeV: "q8_0" }, 2 * 4 * 34],
    ["sliding-window", {}, 128 * 2],
    ["sliding-window", { swaFull: true }, 2 * 128 * 2],
    ["hybrid", {}, 128 * 2],
    ["recurrent", {}, 0],
  ])("a %s model with %o takes %d bytes a token", async (kind, options, bytesPerToken) => {
    const path = tinyGguf(kind);
    const ramFor = async (contextSize) => {
      const room = {
        contextSize,
        slots: 1,
        contextGoal: 0,
        minContextSize: 0,
        ramBytes: 2 ** 34,
        devices: [],
      };
      const context = contextFor(path, { options: { ...options, batchSize: 32, cacheRam: 0 } });
      return (await backend.plan({ ...context, ...room })).ramBytes;
    };
    const measured = ((await ramFor(2 * 65_536)) - (await ramFor(65_536))) / 65_536;
    expect(measured).toBeGreaterThanOrEqual(bytesPerToken);
    expect(measured).toBeLessThanOrEqual(bytesPerToken + 2 * 32 * 2);
  });
});

describe("a file that cannot run", () => {
  const scratch = scratchDirectory();
  afterAll(scratch[Symbol.dispose]);
  const truncated = join(scratch.path, "cut.gguf");
  writeFileSync(truncated, readFileSync(tinyGguf()).subarray(0, -1000));
  const changed = (metadata) => tinyGguf("chat", { metadata });

  test.each([
    ["truncated", truncated, /truncated|cut short/],
    [
      "of an unknown architecture",
      changed({ "general.architecture": "mllama", "mllama.block_count": 2 }),
      /llama.cpp v0.*architecture "mllama"/,
    ],
    ["an adapter alone", tinyGguf("adapter"), /needs a base model/],
    ["one shard of three", changed({ "split.count": { type: "u16", value: 3 } }), /1 of its 3 parts/],
    ["absurdly deep", changed({ "llama.block_count": 4e9 }), /4000000000 layers/],
  ])("is refused by every hook when %s", async (_, path, reason) => {
    for (const hook of ["describe", "plan", "load"]) {
      const refusal = { code: "invalid_model", message: expect.stringMatching(reason) };
      await expect(backend[hook](contextFor(path))).rejects.toMatchObject(refusal);
    }
  });

  test("is refused with llama.cpp's own reason when only a load can tell", async () => {
    await expect(load(changed({ "llama.block_count": 3 }))).rejects.toMatchObject({
      code: "invalid_model",
      message: expect.stringMatching(/blk\.2.*Try another GGUF/),
    });
  });

  test("an adapter for another model is refused", async () => {
    const model = modelAt(tinyGguf("hybrid"), { adapter: tinyGguf("adapter") });
    await expect(load(model)).rejects.toThrow(/adapter.*arch/);
  });
});

describe("options", () => {
  test("a quantised cache, without a memory map, generates", async () => {
    await using engine = await load(tinyGguf(), {
      options: { cacheTypeK: "q8_0", cacheTypeV: "q8_0", mmap: false },
    });
    expect((await ask(engine, "a", { sampling: { ignoreEos: true } })).completionTokens).toBe(8);
  });

  test("a combination that llama.cpp rejects fails with its reason", async () => {
    await expect(
      load(tinyGguf(), { options: { cacheTypeV: "q8_0", flashAttention: "off" } }),
    ).rejects.toThrow(/flash/i);
  });
});

test("a load reports its progress up to the size of the weights, and can be cancelled by it", async () => {
  const reports = [];
  await using _ = await load(tinyGguf(), { onProgress: (progress) => reports.push(progress) });
  const { size } = modelAt(tinyGguf()).files[0];
  expect(reports.length).toBeGreaterThan(5);
  expect(reports.at(-1)).toEqual({ phase: "load", done: size, total: size });
  const caller = new AbortController();
  const cancelled = load(tinyGguf(), { signal: caller.signal, onProgress: () => caller.abort() });
  await expect(cancelled).rejects.toMatchObject({ code: "cancelled" });
});
