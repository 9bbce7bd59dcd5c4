import { expect, test } from "bun:test";
import { tinyGguf } from "../../support/gguf-models.ts";
import { ask, distance, EXACT, load, never, noise, ROUNDING, TRACED } from "./harness.ts";

const KINDS = ["chat", "sliding-window", "hybrid", "recurrent"];
const scoresIn = ({ parts }) => parts.flatMap((part) => (part.type === "prompt-logprobs" ? part.tokens : []));
const SCORED = { promptLogprobs: { top: 1 }, maxTokens: 0 };

test.each(KINDS)("a %s model scores a prompt as it scored those tokens when it wrote them", async (kind) => {
  await using engine = await load(tinyGguf(kind), { options: EXACT });
  const opening = noise(40, kind);
  const printable = Object.fromEntries(Array.from({ length: 270 }, (_, id) => [id, -100]));
  const written = await ask(engine, opening, {
    ...TRACED,
    maxTokens: 60,
    sampling: { logitBias: printable, temperature: 1, seed: 1 },
  });
  const ids = new Map();
  for (let id = 270; id < 386; id++) ids.set(await engine.detokenize({ tokens: [id] }), id);
  const prompt = [...opening, ...written.logprobs.map(({ token }) => ids.get(token))];

  // The prompt is now in the cache, and another answer shares the steps.
  const [scored, beside] = await Promise.all([
    ask(engine, prompt, SCORED),
    ask(engine, noise(50, 2), TRACED),
  ]);
  const scores = scoresIn(scored);
  expect(scores.map(({ id }) => id)).toEqual(prompt);
  expect(scores[0].score).toBeUndefined();
  const logprobs = scores.slice(opening.length).map(({ token, score }) => ({ token, ...score }));
  expect(distance({ logprobs }, written)).toBeLessThan(ROUNDING);
  for (const { id, score } of scores.slice(1)) expect(score.rank === 1).toBe(score.top[0].id === id);
  expect(distance(beside, await ask(engine, noise(50, 2), TRACED))).toBeLessThan(ROUNDING);
});

test("a scored prompt of any length is answered as usual, and an end token has its entry", async () => {
  await using engine = await load(tinyGguf(), { options: EXACT });
  for (const length of [1, 2, 32, 33, 34, 65]) {
    const prompt = noise(length, length);
    const scored = await ask(engine, prompt, { ...TRACED, promptLogprobs: { top: 0 } });
    expect(scoresIn(scored)).toHaveLength(length);
    expect(distance(scored, await ask(engine, prompt, TRACED))).toBeLessThan(ROUNDING);
  }
  const ending = { ...SCORED, maxTokens: 1, logprobs: { top: 0 }, sampling: { logitBias: { 4: 100 } } };
  expect(await ask(engine, noise(5, 1), ending)).toMatchObject({
    reason: "stop",
    logprobs: [{ token: "<|im_end|>" }],
  });
});

test("prompts that are scored in a pool too small for both get what they get alone", async () => {
  const options = { ...EXACT, kvUnified: true };
  await using engine = await load(tinyGguf(), { contextSize: 512, options });
  const prompts = [noise(400, 1), noise(400, 2), noise(90, 3)];
  const sum = (answer) => scoresIn(answer).reduce((total, { score }) => total + (score?.logprob ?? 0), 0);
  const together = await Promise.all(prompts.map((prompt) => ask(engine, prompt, SCORED)));
  for (const [index, prompt] of prompts.entries())
    expect(sum(together[index])).toBeCloseTo(sum(await ask(engine, prompt, SCORED)), 1);
});

// Each character is about one token of a tiny model.
const stateOf = (length) => [
  {
    type: "text",
    text: noise(length, 0)
      .map((id) => "0123456789"[id % 10])
      .join(""),
  },
];
const questionOf = (index, length = 8) => ({
  type: index % 2 ? "score" : "choice",
  instructions: `${index}`.repeat(length),
  options: [{ name: "x" }, { name: "y" }],
});
const evaluated = ({ promptTokens, cachedTokens }) => promptTokens - cachedTokens;

test.each(KINDS)(
  "a %s model evaluates the state once for ten questions, and answers each as alone",
  async (kind) => {
    await using engine = await load(tinyGguf(kind), { contextSize: 4096, options: EXACT });
    const state = stateOf(2000);
    const questions = Array.from({ length: 10 }, (_, index) => questionOf(index, index === 4 ? 150 : 8));
    const neighbour = noise(100, 7);
    await ask(engine, neighbour);
    const all = await engine.decide({ state, questions }, never);
    expect((await ask(engine, neighbour)).cachedTokens).toBeGreaterThan(90);
    const last = await engine.decide({ state, questions: questions.slice(-1), cacheScope: "another" }, never);
    expect(last.cachedTokens).toBe(0);
    expect(evaluated(last)).toBeGreaterThan(2000);
    expect(evaluated(all)).toBeLessThan(1.5 * evaluated(last));
    expect(all.answers[9].probabilities[0]).toBeCloseTo(last.answers[0].probabilities[0], 3);
    expect(all.answers[9].labelMass / last.answers[0].labelMass).toBeCloseTo(1, 2);
  },
);

test("what cannot be decided is refused by name", async () => {
  const ask = (engine, question, state = stateOf(9)) =>
    engine.decide({ state, questions: [question] }, never);
  await using native = await load(tinyGguf("chat", { metadata: { "llama.decision.type": "openjev" } }));
  await expect(ask(native, questionOf(0))).rejects.toThrow('native decision model of the type "openjev"');
  await using engine = await load(tinyGguf());
  await expect(ask(engine, { ...questionOf(0), type: "noul" })).rejects.toThrow(
    'no single token for the answer "yes"',
  );
  await expect(ask(engine, { ...questionOf(0), options: Array(53).fill({ name: "x" }) })).rejects.toThrow(
    "53 options",
  );
  await expect(ask(engine, questionOf(0), stateOf(3000))).rejects.toMatchObject({
    code: "context_length_exceeded",
  });
});
