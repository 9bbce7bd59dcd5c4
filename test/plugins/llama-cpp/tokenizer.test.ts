import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { llamaCppSource } from "../../../bin/build/packages.ts";
import { Vocabulary } from "../../../plugins/llama-cpp/model/vocabulary.ts";
import { startNative } from "../../../plugins/llama-cpp/native/start.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";
import { Tokenizer } from "../../../plugins/llama-cpp/prompt/tokenizer.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { ask, chat, contextFor, load, never, noise, requestFor, TRACED } from "./harness.ts";

const native = await startNative(installedPackages(), contextFor(tinyGguf()));
const { c } = native;

/** A `llama_model_kv_override` that sets a string, and the empty one that ends the list. */
function override(key, value) {
  const bytes = Buffer.alloc(2 * 264);
  bytes.writeInt32LE(3);
  bytes.write(key, 4);
  bytes.write(value, 136);
  return bytes;
}

async function vocabularyAt(path, pre, markers = []) {
  const kv_overrides = pre ? override("tokenizer.ggml.pre", pre) : null;
  const params = { ...c.llama_model_default_params(), vocab_only: true, kv_overrides };
  const model = c.llama_model_load_from_file(path, params);
  const vocabulary = new Vocabulary(native, { pointer: model }, { metadata: {} });
  const tokenizer = new Tokenizer(vocabulary, markers);
  const encode = async (text, special = false) => (await tokenizer.encode([{ text, special }], never)).tokens;
  return { vocabulary, tokenizer, encode, [Symbol.dispose]: () => c.llama_model_free(model) };
}

const real = (name, pre) => vocabularyAt(join(llamaCppSource(), `models/ggml-vocab-${name}.gguf`), pre);
const UNITS = ["A", "a", " ", "\n", "7", "=", "é", "漢", "😀", "\u0301", "\0", "\ud800", "<td>", "ab "];
const oddTexts = fc
  .sample(
    fc.array(
      fc.oneof(
        fc.string({ unit: "binary" }),
        fc.tuple(fc.constantFrom(...UNITS), fc.nat(600)).map(([unit, count]) => unit.repeat(count)),
      ),
      { maxLength: 8 },
    ),
    { seed: 1, numRuns: 12 },
  )
  .map((parts) => parts.join(""));

// The small GPT-2 vocabulary stands in under other families' pre-tokenizers, which is where the crashes are.
const VOCABULARIES = [
  ["llama-spm"],
  ["bert-bge"],
  ["gemma-4"],
  ...["gpt-4o", "tekken", "deepseek-v3", "qwen2", "kimi-k2"].map((pre) => ["gpt-2", pre]),
].map(([name, pre]) => ({ name, pre }));

describe.skipIf(!Bun.which("git"))("real vocabularies (needs git)", () => {
  test.each(VOCABULARIES)(
    "$name, $pre: long text gives llama.cpp's own tokens, and no text crashes it",
    async ({ name, pre }) => {
      using model = await real(name, pre);
      const { vocabulary, encode } = model;
      const prose = readFileSync(join(llamaCppSource(), "README.md"), "utf8").slice(0, 9000);
      const code = readFileSync(join(llamaCppSource(), "src/llama-batch.cpp"), "utf8").slice(0, 9000);
      for (const text of [
        prose,
        code,
        "<tr><td>1.5</td></tr>\n".repeat(300),
        "今天天气很好，我们去公园。".repeat(400),
      ]) {
        expect(await encode(text)).toEqual(vocabulary.encodeUnguarded(text));
      }
      for (const text of [...["A", " ", "7", "="].map((unit) => unit.repeat(30_000)), ...oddTexts]) {
        const tokens = await encode(text);
        if (name === "bert-bge") expect(tokens.every((token) => vocabulary.has(token))).toBe(true);
        else expect(vocabulary.decode(tokens).trimStart() === text.toWellFormed().trimStart()).toBe(true);
      }
    },
  );
});

test("a marker is a token only in the template's own text, and other user-defined tokens always are", async () => {
  using plain = await vocabularyAt(tinyGguf());
  const texts = Array.from({ length: plain.vocabulary.size }, (_, token) => plain.vocabulary.textOf(token));
  const [marker, tag] = [texts.length - 1, texts.length - 2];
  const metadata = {
    "tokenizer.ggml.tokens": texts.with(marker, "</think>").with(tag, "<td>"),
    "tokenizer.ggml.token_type": texts.map((_, token) =>
      token < 5 ? 3 : token < 261 ? 6 : token < tag ? 1 : 4,
    ),
  };
  using model = await vocabularyAt(tinyGguf("chat", { metadata }), undefined, ["</think>"]);
  const text = "page </think> end";
  expect(await model.encode(text, true)).toContain(marker);
  expect(await model.encode(text)).not.toContain(marker);
  expect(model.vocabulary.decode(await model.encode(text))).toBe(` ${text}`);
  expect(await model.encode("a<td>")).toContain(tag);
});

test("a vocabulary with no tokens for bytes survives a character that it lacks", async () => {
  using whole = await vocabularyAt(tinyGguf());
  const texts = Array.from({ length: whole.vocabulary.size }, (_, token) => whole.vocabulary.textOf(token));
  const metadata = {
    "tokenizer.ggml.tokens": texts.map((text) => text.replace(/^<0x(?!0A)/, "<no")),
    "tokenizer.ggml.token_type": texts.map((_, token) => (token < 5 ? 3 : 1)),
  };
  using model = await vocabularyAt(tinyGguf("chat", { metadata }));
  expect(model.vocabulary.decode(await model.encode("a漢b"))).toBe(" a b");
});

describe("a prompt far over the context", () => {
  const huge = chat("Many words go here. ".repeat(100_000));

  test("is refused with about its length, while another answer goes on", async () => {
    await using engine = await load(tinyGguf());
    const exact = (await engine.countTokens(requestFor(chat("Many words go here. ".repeat(1000))))) * 100;
    let refusal: Promise<Error> | undefined;
    let [refused, partsMeanwhile] = [false, 0];
    await ask(engine, noise(9, 1), { ...TRACED, maxTokens: 300 }, () => {
      refusal ??= ask(engine, huge).catch((error) => {
        refused = true;
        return error;
      });
      if (!refused) partsMeanwhile++;
    });
    const { code, message, details } = await refusal;
    expect([code, message]).toEqual(["context_length_exceeded", expect.stringContaining("about")]);
    expect(details.promptTokens / exact).toBeCloseTo(1, 1);
    expect(partsMeanwhile).toBeGreaterThan(10);
  });

  test("stops being worked on when its caller leaves, and the next large one is served", async () => {
    await using engine = await load(tinyGguf());
    const caller = new AbortController();
    const counting = engine.countTokens(requestFor(huge), caller.signal);
    setImmediate(() => caller.abort(new Error("left")));
    await expect(counting).rejects.toThrow("left");
    expect(await engine.countTokens(requestFor(chat("a".repeat(9000))))).toBeGreaterThan(9000);
  });
});
