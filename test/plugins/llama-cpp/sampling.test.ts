import { afterAll, describe, expect, spyOn, test } from "bun:test";
import fc from "fast-check";
import { Context } from "../../../plugins/llama-cpp/native/context.ts";
import * as logits from "../../../plugins/llama-cpp/sampling/logits.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { fixedCosts } from "./fixed-costs.ts";
import { ask, chat, distance, EXACT, load, noise, ROUNDING, TRACED } from "./harness.ts";

const engine = await load(tinyGguf(), { options: EXACT });
afterAll(() => engine.close());

const prompt = noise(20, 1);
const sampled = async (sampling, on = engine) => {
  const settings = {
    ...TRACED,
    maxTokens: 40,
    sampling: { temperature: 1, seed: 3, ignoreEos: true, ...sampling },
  };
  return (await ask(on, prompt, settings)).logprobs.map(({ token, logprob }) => [token, logprob.toFixed(1)]);
};

test("the likeliest tokens are those that sorting finds", () => {
  const row = fc.float32Array({ maxLength: 300, min: -20, max: 20, noNaN: true });
  const property = fc.property(row, fc.nat(50), (values, count) => {
    const sorted = [...values.keys()].sort((a, b) => values[b] - values[a] || a - b);
    expect(logits.likeliest(values, count)).toEqual(sorted.slice(0, count));
  });
  fc.assert(property, { seed: 1 });
});

describe("each sampler", () => {
  const CASES = [
    [{ typicalP: 0.2 }],
    [{ topNSigma: 0.5 }],
    [{ temperatureRange: 0.9, temperatureExponent: 8 }],
    [{ xtcProbability: 1, xtcThreshold: 0.03 }],
    [{ mirostat: 1, mirostatEntropy: 1 }],
    [{ mirostat: 2, mirostatEntropy: 1 }],
    [{ presencePenalty: -3 }],
    [{ repeatPenalty: 3, repeatLastN: -1 }],
    [{ logitBias: { 300: 6 } }],
  ];

  test.each(CASES)(
    "%j changes the answer, and alike from a shortlist and from every token",
    async (sampling) => {
      const answer = await sampled(sampling);
      expect(answer).not.toEqual(await sampled({}));
      using _ = spyOn(logits, "likeliest").mockImplementation((row) =>
        [...row.keys()].sort((a, b) => row[b] - row[a]),
      );
      expect(await sampled(sampling)).toEqual(answer);
    },
  );

  test("DRY breaks a loop, unless its token is a breaker", async () => {
    const [letter] = (await engine.tokenize({ text: "Q" })).slice(-1);
    const loop = async (sampling) =>
      (await ask(engine, prompt, { maxTokens: 20, sampling: { logitBias: { [letter]: 30 }, ...sampling } }))
        .text;
    expect(await loop({})).toBe("Q".repeat(20));
    expect(await loop({ dryMultiplier: 5 })).not.toContain("Q".repeat(10));
    expect(await loop({ dryMultiplier: 5, dryBreakers: ["Q"] })).toBe("Q".repeat(20));
  });

  test("takes its default from the model's options, and a request overrides that", async () => {
    await using tuned = await load(tinyGguf(), { options: { ...EXACT, topNSigma: 0.5 } });
    expect(await sampled({}, tuned)).toEqual(await sampled({ topNSigma: 0.5 }));
    expect(await sampled({ topNSigma: 0 }, tuned)).toEqual(await sampled({}));
  });
});

test.each([
  { ropeFrequencyBase: 500 },
  { ropeScaling: "linear", ropeScale: 4 },
  { ropeScaling: "yarn", ropeScale: 4, yarnOriginalContext: 64 },
])("the option %j changes what the model computes", async (options) => {
  await using stretched = await load(tinyGguf(), { options: { ...EXACT, ...options } });
  expect(distance(await ask(stretched, prompt, TRACED), await ask(engine, prompt, TRACED))).toBeGreaterThan(
    ROUNDING,
  );
});

describe("a request's own grammar", () => {
  const grammar = 'root ::= ("yes" | "no") ", " [0-9]{3}';

  test.each([chat("Well?"), "Well?"])("holds for the whole answer to %j", async (input) => {
    const answer = await ask(engine, input, { grammar, maxTokens: 40 });
    expect([answer.text, answer.reason]).toEqual([expect.stringMatching(/^(yes|no), \d{3}$/), "stop"]);
  });

  test.each([
    ["no root", { grammar: 'start ::= "a"' }, "root"],
    ["left recursion", { grammar: 'root ::= root "a" | "b"' }, "left recursion"],
    ["bad syntax", { grammar: "root ::= (" }, "GBNF"],
    ["deep brackets", { grammar: `root ::= ${"(".repeat(50_000)}"a"${")".repeat(50_000)}` }, "nests"],
    ["a schema beside it", { grammar, responseFormat: { type: "json" } }, "only one"],
  ])("is refused for %s", async (_, settings, words) => {
    const error = await ask(engine, chat("Well?"), settings).catch((thrown) => thrown);
    expect([error.code, error.message]).toEqual(["invalid_request", expect.stringContaining(words)]);
  });

  test("ends its own request, and no other, when its readings multiply", async () => {
    const ambiguous = `root ::= ${[..."abcd"].map((letter) => `"(" root "${letter}"`).join(" | ")} | "x"`;
    const [open] = (await engine.tokenize({ text: "(" })).slice(-1);
    const [failure, bystander] = await Promise.all([
      ask(engine, prompt, {
        grammar: ambiguous,
        maxTokens: 30,
        sampling: { logitBias: { [open]: 90 } },
      }).catch((thrown) => thrown),
      ask(engine, prompt, { ...TRACED, maxTokens: 60 }),
    ]);
    expect([failure.code, bystander.completionTokens]).toEqual(["invalid_request", 60]);
  });

  test.each([
    [{ grammar }, /^(yes|no), \d{3}$/],
    [{ responseFormat: { type: "json", schema: { enum: [1, 12] } } }, /^\s*12?\s*$/],
  ])("and ignoring the end token, %j still ends with its text", async (settings, pattern) => {
    const answer = await ask(engine, chat("Well?"), {
      ...settings,
      maxTokens: 80,
      sampling: { ignoreEos: true },
    });
    expect([answer.text, answer.reason]).toEqual([expect.stringMatching(pattern), "stop"]);
  });
});

test("text that a schema forces is checked in few steps, and the answer stays the same", async () => {
  const names = ["FIRST_FLAG", "SECOND_FLAG", "THIRD_FLAG"];
  const properties = Object.fromEntries(names.map((name) => [name, { type: "boolean" }]));
  const schema = { type: "object", properties, required: names, additionalProperties: false };
  // The random model would pad at random, and spell letters as bytes.
  const logitBias = Object.fromEntries(Array.from({ length: 256 }, (_, byte) => [5 + byte, -100]));
  const settings = { responseFormat: { type: "json", schema }, maxTokens: 200, sampling: { logitBias } };
  await using plain = await load(tinyGguf(), { options: { ...EXACT, speculation: "none" } });
  const expected = await ask(plain, chat("Flags?"), settings);
  using _costs = fixedCosts();
  using steps = spyOn(Context.prototype, "evaluate");
  const answer = await ask(engine, chat("Flags?"), settings);
  expect(Object.keys(JSON.parse(answer.text))).toEqual(names);
  expect(answer.text).toBe(expected.text);
  expect(steps.mock.calls.length).toBeLessThan(answer.completionTokens / 2);
});

describe("a reasoning budget", () => {
  const template =
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content.split('</think>')[-1] }}<|im_end|>\n{% endfor %}" +
    "{% if add_generation_prompt %}<|im_start|>assistant\n<think>\n{% endif %}";
  const thinker = tinyGguf("chat", { metadata: { "tokenizer.chat_template": template } });

  test.each([
    ["the request", { enabled: true, budget: 12 }, {}],
    ["the model's options", undefined, { reasoningBudget: 12 }],
  ])("from %s ends the reasoning, and the answer follows", async (_, reasoning, options) => {
    await using model = await load(thinker, { options });
    const [letter] = (await model.tokenize({ text: "Q" })).slice(-1);
    const settings = { maxTokens: 60, sampling: { logitBias: { [letter]: 90 } } };
    const { parts, text } = await ask(model, { ...chat("Think."), reasoning }, settings);
    const thought = parts.flatMap((part) => (part.type === "reasoning" ? part.delta : [])).join("");
    expect([thought.trim(), text]).toEqual(["Q".repeat(12), expect.stringMatching(/^Q{20,}$/)]);
  });
});
