import { expect, spyOn, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Context } from "../../../plugins/llama-cpp/native/context.ts";
import { Pages } from "../../../plugins/llama-cpp/native/pages.ts";
import { RELEASE } from "../../../plugins/llama-cpp/native/release.ts";
import { miniLmGguf, publish, tinyGguf } from "../../support/gguf-models.ts";
import { hubGguf } from "../../support/models.ts";
import { ask, EXACT, load, never, ROUNDING, scratchDirectory } from "./harness.ts";

const dot = (a, b) => a.reduce((sum, value, index) => sum + value * b[index], 0);
const embed = async (engine, ...inputs) => (await engine.embed({ inputs }, never)).vectors;

test("MiniLM gives unit vectors that put like sentences together", async () => {
  await using engine = await load(miniLmGguf());
  const [cat, kitten, tax] = await embed(
    engine,
    "A cat sits on the mat.",
    "A kitten rests on a rug.",
    "Taxes are due in April.",
  );
  expect(cat).toHaveLength(384);
  expect(dot(cat, cat)).toBeCloseTo(1, 5);
  expect(dot(cat, kitten)).toBeGreaterThan(0.5);
  expect(dot(cat, tax)).toBeLessThan(0.2);
  expect(engine.generate).toBeUndefined();
}, 120_000);

test("an input longer than the batch gives one right vector", async () => {
  const model = tinyGguf("embedding");
  const text = "long words ".repeat(50);
  await using small = await load(model, { options: { batchSize: 32 } });
  await using large = await load(model);
  expect(await embed(small, text)).toEqual(await embed(large, text));
  expect(await embed(small, `x ${text}`)).not.toEqual(await embed(small, `y ${text}`));
});

test("an input beyond the window is refused, or cut when that is asked for", async () => {
  await using engine = await load(tinyGguf("embedding"), { contextSize: 4096 });
  expect(engine.contextSize).toBe(512);
  const inputs = ["", "a ".repeat(600)];
  await expect(engine.embed({ inputs }, never)).rejects.toMatchObject({
    code: "context_length_exceeded",
    message: expect.stringContaining("Input 1 has 602 tokens"),
  });
  const cut = await engine.embed({ inputs, truncate: true }, never);
  expect(cut.promptTokens).toBe(2 + 512);
  expect(cut.vectors.slice(1)).toEqual(await embed(engine, "a ".repeat(510)));
});

test.each(["chat", "sliding-window", "hybrid"])("a %s model embeds too, while it answers", async (kind) => {
  await using engine = await load(tinyGguf(kind), { options: EXACT });
  const long = "long words ".repeat(80);
  const [[short, whole], answer] = await Promise.all([
    embed(engine, "short", long),
    ask(engine, "a", { sampling: { ignoreEos: true } }),
  ]);
  expect(answer.completionTokens).toBe(8);
  const [again, changed] = await embed(engine, "short", `${long}.`);
  expect(dot(short, again)).toBeCloseTo(1, 5);
  expect(dot(whole, changed)).toBeLessThan(0.99);
});

test("a reranker scores each document by itself", async () => {
  await using engine = await load(tinyGguf("reranker"));
  const rank = (...documents) => engine.rerank({ query: "q", documents }, never);
  const { scores, promptTokens } = await rank("a", "b c");
  expect(scores[0]).not.toBe(scores[1]);
  expect((await rank("b c", "a")).scores).toEqual(
    scores.toReversed().map((score) => expect.closeTo(score, 2)),
  );
  expect(promptTokens).toBe(5 + 6);
  expect(engine.embed).toBeUndefined();
  await expect(rank("a ".repeat(600))).rejects.toMatchObject({ code: "context_length_exceeded" });
});

test.each(["embedding", "reranker", "chat", "hybrid"])(
  "inputs of several requests to a %s model share steps, and each gets what it gets alone",
  async (kind) => {
    await using engine = await load(tinyGguf(kind), { options: EXACT });
    const run = async (inputs) =>
      engine.embed
        ? (await engine.embed({ inputs })).vectors
        : (await engine.rerank({ query: "q", documents: inputs })).scores.map((score) => [score]);
    const texts = Array.from(
      { length: 12 },
      (_, at) => "word ".repeat(at % 3) + String.fromCharCode(97 + at),
    );
    const alone = [];
    for (const text of texts) alone.push(...(await run([text])));
    using steps = spyOn(Context.prototype, "evaluate");
    const together = (
      await Promise.all([texts.slice(0, 1), texts.slice(1, 9), texts.slice(9)].map(run))
    ).flat();
    expect(steps.mock.calls.length).toBeLessThanOrEqual(6);
    expect(new Set(alone.map(String)).size).toBe(texts.length);
    for (const [at, vector] of together.entries()) {
      expect(Math.max(...vector.map((value, axis) => Math.abs(value - alone[at][axis])))).toBeLessThan(
        ROUNDING,
      );
    }
  },
);

test("a query is not kept waiting behind another caller's whole corpus", async () => {
  await using engine = await load(tinyGguf("embedding"));
  const order = [];
  const embed = (name, inputs) => engine.embed({ inputs }).then(() => order.push(name));
  await Promise.all([embed("corpus", new Array(200).fill("a b c d e f")), embed("query", ["a"])]);
  expect(order).toEqual(["query", "corpus"]);
});

test("an encoder's rows of logits, which it never writes, are never touched either", async () => {
  await using engine = await load(tinyGguf("embedding"));
  using allocations = spyOn(Pages.prototype, Symbol.dispose);
  for (const words of [100, 300]) await engine.embed({ inputs: ["a ".repeat(words)] });
  // The second input outgrew the first one's buffer, so that was ours. It has 125 logits and 64 values a token.
  // Later releases give an encoder no such rows.
  const sizes = RELEASE.name === "v0.4.0" ? [4 * 102 * (125 + 64)] : [];
  expect(allocations.mock.contexts.map(({ size }) => size)).toEqual(sizes);
});

test("MiniLM gets its own tokenizer's tokens in scripts that llama.cpp's mangles", async () => {
  await using engine = await load(miniLmGguf());
  const tokens = (text) => engine.tokenize({ text }, never);
  // As the `tokenizers` library gives them.
  expect(await tokens("사람")).toEqual([1461, 30006, 29994, 30006, 30023]);
  expect(await tokens("서류")).toEqual([1461, 30008, 29994, 30016]);
  expect(await tokens("किताब ΟΔΟΣ Việt")).toEqual([
    1315, 29877, 29859, 29876, 29865, 1169, 29722, 29730, 29733, 19710,
  ]);
});

test("either end of a long input can be cut, and the advice fits the model", async () => {
  await using engine = await load(tinyGguf("embedding"));
  const inputs = ["a ".repeat(510) + "b ".repeat(510)];
  const { vectors } = await engine.embed({ inputs, truncate: true, keepEnd: true }, never);
  expect(vectors).toEqual(await embed(engine, "b ".repeat(510)));
  await expect(engine.embed({ inputs }, never)).rejects.toThrow('Split it, or send "truncate": true');
  await using small = await load(tinyGguf("embedding"), { contextSize: 256 });
  await expect(small.embed({ inputs }, never)).rejects.toThrow("raise the model's context size (up to 512)");
});

test("a pair is cut by its longer text first, and a document by its own limit", async () => {
  await using engine = await load(tinyGguf("reranker"));
  const rank = (query, document, limits) => engine.rerank({ query, documents: [document], ...limits }, never);
  const cut = async (query, document, limits) => {
    const { truncatedInputs, ...result } = await rank(query, document, { truncate: true, ...limits });
    expect(truncatedInputs).toBe(1);
    return result;
  };
  const [a, b] = [(count) => "a ".repeat(count), (count) => "b ".repeat(count)];
  expect(await cut(a(9), b(600))).toEqual(await rank(a(9), b(500)));
  expect(await cut(a(30), b(2), { maxTokens: 13 })).toEqual(await rank(a(8), b(2)));
  expect(await cut(a(30), b(30), { maxTokens: 13 })).toEqual(await rank(a(5), b(5)));
  expect(await cut(a(9), b(3) + a(9), { maxDocumentTokens: 3 })).toEqual(await rank(a(9), b(3)));
});

test.each([
  [undefined, 0.02],
  ["Q8_0", 0.3],
])("ms-marco, quantised as %s, scores as in transformers", async (quantization, tolerance) => {
  await using engine = await load(hubGguf("cross-encoder/ms-marco-MiniLM-L6-v2", quantization));
  // The example on the model's card.
  const query = "How many people live in Berlin?";
  const documents = [
    "Berlin had a population of 3,520,031 registered inhabitants in an area of 891.82 square kilometers.",
    "Berlin is well known for its museums.",
  ];
  const { scores } = await engine.rerank({ query, documents }, never);
  for (const [at, wanted] of [8.607138, -4.320078].entries())
    expect(Math.abs(scores[at] - wanted)).toBeLessThan(tolerance);
});

test("a BERT ranker that lost its pooler is refused", async () => {
  const bytes = readFileSync(tinyGguf("reranker"));
  bytes.write("old", bytes.indexOf("cls.weight"));
  using folder = scratchDirectory();
  await expect(load(publish(join(folder.path, "lost.gguf"), bytes))).rejects.toThrow("lost its pooler");
});
