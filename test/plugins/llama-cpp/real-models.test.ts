import { expect, spyOn, test } from "bun:test";
import { Queue } from "../../../plugins/llama-cpp/generate/queue.ts";
import { gemma3, smolLm2 } from "../../support/models.ts";
import { fixedCosts } from "./fixed-costs.ts";
import { ask, chat, load, say, scratchDirectory } from "./harness.ts";

const NOTES = Array.from({ length: 12 }, (_, index) => `Room ${index + 1} has ${3 * index + 2} chairs.`).join(
  " ",
);
const TRACE = { maxTokens: 24, logprobs: { top: 2 } };
/** Kernels round otherwise for other batch shapes, which moves a 4-bit model's log probabilities by this much. */
const ROUNDING = 0.35;

/** The tokens are the same, or they part where both answers found the top two within rounding of each other. */
function expectSameGreedy(actual, expected) {
  expect(actual.logprobs.length).toBeGreaterThan(4);
  for (const [index, ours] of actual.logprobs.entries()) {
    const theirs = expected.logprobs[index];
    expect(Math.abs(ours.logprob - theirs.logprob)).toBeLessThan(ROUNDING);
    if (ours.token === theirs.token) continue;
    expect([ours.top[1].token, theirs.top[1].token]).toEqual([theirs.token, ours.token]);
    expect(ours.logprob - ours.top[1].logprob).toBeLessThan(ROUNDING);
    return;
  }
  expect(actual.text).toBe(expected.text);
}

test.each([
  ["SmolLM2", smolLm2],
  ["Gemma 3", gemma3],
])(
  "%s answers alike from a cold, a warm and a restored cache, and with speculation",
  async (_, model) => {
    using cache = scratchDirectory();
    const settings = { slots: 1, contextSize: 512, promptCache: { directory: cache.path, maxBytes: 1e9 } };
    const plain = { ...settings, options: { speculation: "none" } };
    const prompt = `${NOTES}\nOnce more:\nRoom 1 has 2 chairs. Room 2 has 5 chairs.`;

    const first = await load(model(), plain);
    const cold = await ask(first, prompt, TRACE);
    const warm = await ask(first, prompt, TRACE);
    await first.close();
    await using second = await load(model(), settings);
    const restored = await ask(second, prompt, { ...TRACE, maxTokens: 1 });
    using _costs = fixedCosts();
    const speculated = await ask(second, prompt, TRACE);

    expect([cold, warm, restored].map((answer) => answer.promptTokens - answer.cachedTokens)).toEqual([
      cold.promptTokens,
      1,
      1,
    ]);
    // The same state and the same batch: here nothing at all may differ.
    expect(restored.logprobs[0]).toEqual(warm.logprobs[0]);
    expect(speculated.timings.acceptedDraftTokens).toBeGreaterThan(3);
    for (const answer of [warm, speculated]) expectSameGreedy(answer, cold);
  },
  120_000,
);

test("four requests at once reuse a system prompt, and none shows another's text", async () => {
  await using engine = await load(smolLm2(), { slots: 4, contextSize: 512 });
  const system = say(
    "system",
    "You are a helpful assistant. You answer questions about geography in English, in one short sentence.",
  );
  const capitals = { France: "Paris", Japan: "Tokyo", Egypt: "Cairo", Canada: "Ottawa" };
  const question = (country) =>
    ask(engine, chat(system, `What is the capital of ${country}?`), { maxTokens: 10 });
  await question("Peru");
  const answers = await Promise.all(Object.keys(capitals).map(question));
  const named = answers.map(({ text }) => Object.values(capitals).filter((city) => text.includes(city)));
  expect(named).toEqual(Object.values(capitals).map((city) => [city]));
  for (const answer of answers) expect(answer.cachedTokens / answer.promptTokens).toBeGreaterThan(0.75);
}, 120_000);

test("four requests that together outgrow a shared window all finish, with the text that each gives alone", async () => {
  const options = { sharedCells: true, speculation: "none" };
  await using engine = await load(smolLm2(), { slots: 4, contextSize: 256, options });
  const prompts = ["red", "green", "blue", "black"].map((colour) => `Counting ${colour} cars: 1, 2, 3, 4,`);
  const settings = { ...TRACE, maxTokens: 64, sampling: { ignoreEos: true } };
  using parks = spyOn(Queue.prototype, "park");
  const answers = await Promise.all(prompts.map((prompt) => ask(engine, prompt, settings)));
  expect(parks).toHaveBeenCalled();
  for (const [at, answer] of answers.entries()) {
    expect(answer.completionTokens).toBe(64);
    expectSameGreedy(answer, await ask(engine, prompts[at], { ...settings, cachePrompt: false }));
  }
}, 120_000);
