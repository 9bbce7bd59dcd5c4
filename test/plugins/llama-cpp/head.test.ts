import { afterAll, beforeAll, describe, expect, spyOn, test } from "bun:test";
import { join } from "node:path";
import { Queue } from "../../../plugins/llama-cpp/generate/queue.ts";
import { MtpDrafter } from "../../../plugins/llama-cpp/speculation/head.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import {
  TINY_QWEN35,
  tinyGemma4,
  tinyGemma4Assistant,
  tinyQwen35,
  writeScriptedHybrid,
} from "../../support/head-models.ts";
import { fixedCosts } from "./fixed-costs.ts";
import {
  ask,
  backend,
  contextFor,
  distance,
  EXACT,
  load,
  modelAt,
  noise,
  ROUNDING,
  scratchDirectory,
  TRACED,
} from "./harness.ts";

const options = { ...EXACT, batchSize: 64 };
const plain = { options: { ...options, speculation: "none" } };

let shared: DisposableStack;
beforeAll(() => {
  shared = fixedCosts();
});
afterAll(() => shared.dispose());

describe("a scripted hybrid", () => {
  async function timingsWith(accuracy, streams = 1) {
    using folder = scratchDirectory();
    const shape = { ...TINY_QWEN35, width: 256, vocabulary: 700 };
    await using engine = await load(writeScriptedHybrid(join(folder.path, "model.gguf"), shape, accuracy), {
      slots: 4,
    });
    const answers = await Promise.all(
      Array.from({ length: streams }, (_, seed) => ask(engine, noise(70 + seed, seed), { maxTokens: 200 })),
    );
    const words = Array.from({ length: 200 }, (_, index) => 400 + index);
    for (const { text } of answers) expect(text).toBe(await engine.detokenize({ tokens: words }));
    return answers.map(({ timings }) => timings);
  }

  test("pairs each token with the right hidden row, for three answers at once", async () => {
    for (const { draftTokens, acceptedDraftTokens } of await timingsWith(1, 3))
      expect([acceptedDraftTokens > 140, draftTokens - acceptedDraftTokens]).toEqual([true, 0]);
  });

  test("gives over 2.2 tokens a pass with a head that is right 3 times in 4", async () => {
    const [{ acceptedDraftTokens }] = await timingsWith(0.75);
    expect(200 / (200 - acceptedDraftTokens)).toBeGreaterThan(2.2);
  });

  test("seldom asks a head that is always wrong", async () => {
    const [{ draftTokens, acceptedDraftTokens }] = await timingsWith(0);
    expect([acceptedDraftTokens, draftTokens < 50]).toEqual([0, true]);
  });
});

// With three tokens to choose from, lookup is often right, and a random head now and then.
const narrow = { ...TRACED, maxTokens: 90, sampling: { logitBias: { 300: 50, 301: 50, 302: 50 } } };

test.each([
  ["in its file", () => modelAt(tinyQwen35())],
  ["beside it", () => modelAt(tinyQwen35("trunk"), { other: tinyQwen35("head") })],
  ["that is Gemma 4's assistant", () => modelAt(tinyGemma4(), { other: tinyGemma4Assistant() })],
])(
  "a model with a head %s answers as without, in a pool so small that requests are parked",
  async (_, modelOf) => {
    await using off = await load(modelOf(), plain);
    await using on = await load(modelOf(), {
      options: { ...options, sharedCells: true },
      slots: 5,
      contextSize: 512,
    });
    using parks = spyOn(Queue.prototype, "park");
    const prompts = [1, 2, 3, 4].map((seed) => [...noise(40, "shared"), ...noise(50 + seed, seed)]);
    const answers = await Promise.all(prompts.map((prompt) => ask(on, prompt, narrow)));
    expect(parks).toHaveBeenCalled();
    for (const [at, answer] of answers.entries())
      expect(distance(answer, await ask(off, prompts[at], narrow))).toBeLessThan(ROUNDING);

    await using headOnly = await load(modelOf(), { options: { ...options, speculation: "draft-mtp" } });
    expect((await ask(headOnly, prompts[0], TRACED)).timings.draftTokens).toBeGreaterThan(0);
  },
);

test("a head's cells follow the prompt through a copy, a save and a restore from disk", async () => {
  using cache = scratchDirectory();
  const settings = {
    options: { ...options, speculation: "draft-mtp" },
    slots: 5,
    promptCache: { directory: cache.path, maxBytes: 1e9 },
  };
  const prompt = (seed) => [...noise(400, "shared"), 4, ...noise(300, seed)];
  /** The head's logits for its first guess, which depend on every cell that it has. */
  async function headLogits(engine, input) {
    let logits: Float32Array | undefined;
    const { pass } = MtpDrafter.prototype;
    using _pass = spyOn(MtpDrafter.prototype, "pass").mockImplementation(async function (runs, links) {
      const rows = await pass.call(this, runs, links);
      logits ??= this.target.head.context.logits(rows[0]).slice();
      return rows;
    });
    const { cachedTokens } = await ask(engine, input, TRACED);
    return { logits, cachedTokens };
  }
  const gap = (a, b) => Math.max(...a.logits.map((logit, token) => Math.abs(logit - b.logits[token])));

  await using cold = await load(tinyQwen35(), { options: settings.options });
  const before = await load(tinyQwen35(), settings);
  await ask(before, prompt("first"));
  const copied = await headLogits(before, prompt("second"));
  await before.close();
  await using after = await load(tinyQwen35(), settings);
  const restored = await headLogits(after, prompt("second"));
  const expected = await headLogits(cold, prompt("second"));
  expect([copied.cachedTokens, restored.cachedTokens > 690]).toEqual([400, true]);
  // Only the cell at which the reused prefix ends lacks its hidden row.
  for (const actual of [copied, restored]) expect(gap(actual, expected)).toBeLessThan(0.1);
  expect(gap(await headLogits(cold, prompt("second").fill(301, 0, 300)), expected)).toBeGreaterThan(0.1);
});

test("--spec-type draft-mtp is refused for a model with no head", async () => {
  await expect(load(tinyGguf(), { options: { speculation: "draft-mtp" } })).rejects.toThrow(/no draft head/);
});

test("a head that the plan left out is reported as a slower path", async () => {
  const limits = { contextGoal: 2048, minContextSize: 0, ramBytes: 2 ** 32, devices: [] };
  const plan = await backend.plan(contextFor(tinyQwen35(), limits));
  const fallbacksWith = async (usesHead) => {
    const fallbacks = [];
    await using _ = await load(tinyQwen35(), {
      plan: { ...plan, details: { ...plan.details, usesHead } },
      onFallback: (sentence) => fallbacks.push(sentence),
    });
    return fallbacks;
  };
  expect(await fallbacksWith(true)).toEqual([]);
  expect(await fallbacksWith(false)).toEqual([
    expect.stringContaining("draft head is not in the memory plan"),
  ]);
});
