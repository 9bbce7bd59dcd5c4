import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { PromptLookup } from "../../../plugins/llama-cpp/speculation/lookup.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { fixedCosts } from "./fixed-costs.ts";
import { ask, distance, EXACT, load, modelAt, noise, ROUNDING, TRACED } from "./harness.ts";

const plain = { ...EXACT, batchSize: 64, speculation: "none" };
const long = { ...TRACED, maxTokens: 300 };

let costs: Disposable;
beforeAll(() => {
  costs = fixedCosts();
});
afterAll(() => costs[Symbol.dispose]());

describe("prompt lookup", () => {
  const text = noise(200, 1);
  const lookupAfter = (prompt, answer) => {
    const lookup = new PromptLookup(prompt);
    for (const token of answer) lookup.push(token);
    return lookup;
  };

  test("guesses the rest of a passage that is being copied, and nothing in new text", () => {
    expect(lookupAfter(text, text.slice(50, 90)).guess(31)).toEqual(text.slice(90, 121));
    expect(lookupAfter(text, noise(40, 2)).guess(31)).toEqual([]);
  });

  test("backs off where matches keep leading nowhere, and comes back when they hold", () => {
    const teasers = Array.from({ length: 20 }, (_, index) => [
      ...text.slice(8 * index, 8 * index + 4),
      index,
    ]).flat();
    const chanceAfter = (answer) => lookupAfter(text, answer).chances(1)[0];
    const start = text.slice(170, 174);
    expect(chanceAfter(start)).toBeGreaterThan(0.5);
    expect(chanceAfter([...teasers, ...start])).toBeLessThan(0.2);
    expect(chanceAfter([...teasers, ...text.slice(0, 30)])).toBeGreaterThan(0.9);
  });

  // With three tokens to choose from, a random model repeats itself often but not always.
  const narrow = { logitBias: { 300: 50, 301: 50, 302: 50 } };

  test.each([
    ["chat", { temperature: 0 }],
    ["chat", { temperature: 0.3, seed: 5, repeatPenalty: 1.01 }],
    ["sliding-window", { temperature: 0 }],
    ["hybrid", { temperature: 0 }],
  ])("does not change the answer of a %s model with %o", async (kind, sampling) => {
    const model = tinyGguf(kind);
    await using off = await load(model, { options: plain });
    await using on = await load(model, { options: { ...plain, speculation: "ngram-simple" } });
    const request = { ...long, sampling: { ...narrow, ...sampling } };
    const [expected, actual] = [await ask(off, text, request), await ask(on, text, request)];
    expect(expected.timings.draftTokens).toBeUndefined();
    expect(actual.timings.acceptedDraftTokens).toBeWithin(1, actual.timings.draftTokens);
    expect(distance(actual, expected)).toBeLessThan(ROUNDING);
  });
});

describe("a draft model", () => {
  const model = tinyGguf();
  const drafted = async (draft, model = tinyGguf()) => {
    await using off = await load(model, { options: plain });
    await using on = await load(model, {
      options: plain,
      draft: { model: modelAt(draft), maxTokens: 4, minProbability: 0 },
    });
    const answer = await ask(on, noise(200, 1), long);
    expect(distance(answer, await ask(off, noise(200, 1), long))).toBeLessThan(ROUNDING);
    return answer.timings;
  };

  test("that agrees supplies most of the tokens", async () => {
    expect((await drafted(model)).acceptedDraftTokens).toBeGreaterThan(200);
  });

  test("drafts for a hybrid too", async () => {
    expect((await drafted(model, tinyGguf("hybrid"))).draftTokens).toBeGreaterThan(0);
  });

  test("does not show one API key whether another sent the same prompt", async () => {
    await using engine = await load(model, {
      options: plain,
      draft: { model: modelAt(model), maxTokens: 4, minProbability: 0 },
    });
    const drafts = async (seed, cacheScope) =>
      (await ask(engine, noise(900, seed), { ...TRACED, maxTokens: 30, cacheScope })).timings.draftTokens;
    await drafts("warm-up", "a");
    const unseen = await drafts("one", "b");
    await drafts("two", "a");
    expect(await drafts("two", "c")).toBe(unseen);
    // Under one key it does go on from what it holds, so this test can tell.
    expect(await drafts("two", "c")).toBeGreaterThan(unseen);
  });

  test("that disagrees changes nothing, and is seldom asked", async () => {
    expect((await drafted(tinyGguf("chat", { seed: 2 }))).draftTokens).toBeWithin(1, 100);
  });

  test.each([
    ["another vocabulary", model, tinyGguf("chat", { infill: true }), /vocabulary/],
    ["a target that cannot go back", tinyGguf("recurrent"), model, /recurrent/],
    ["being recurrent itself", model, tinyGguf("hybrid"), /recurrent/],
  ])("is refused for %s", async (_, target, draft, reason) => {
    await expect(load(target, { draft: { model: modelAt(draft) } })).rejects.toThrow(reason);
  });
});
