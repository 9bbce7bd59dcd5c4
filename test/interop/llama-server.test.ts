// Set BERTH_PEER to a llama-server: best one of the llama.cpp release that Berth embeds. CI has an older one.
import { describe, expect, test } from "bun:test";
import { ask, chat, EXACT, load, modelAt, never, requestFor, say } from "../plugins/llama-cpp/harness.ts";
import { miniLmGguf, tinyGguf } from "../support/gguf-models.ts";
import { gemma3, hubGguf } from "../support/models.ts";
import { startPeer } from "../support/peer.ts";
import { imagePart, stripes } from "../support/pictures.ts";
import { projectorGguf, tinyMropeGguf } from "../support/projectors.ts";

const program = process.env.BERTH_PEER;
// With checkpoints it would split the prompt of a sliding-window model, which changes the rounding.
const FLAGS = "-t 1 -np 1 -c 1024 --ctx-checkpoints 0 -ctk f32 -ctv f32 -fa off".split(" ");
/** Both then evaluate the same batches, with as little rounding as the weights allow. */
const ALIKE = { slots: 1, contextSize: 1024, options: { ...EXACT, speculation: "none" } };
const NEAR_TIE = 0.35;
/** llama-server fails an answer that is not valid UTF-8. */
const NO_BYTES = { "tokenizer.ggml.suppress_tokens": Array.from({ length: 256 }, (_, byte) => 5 + byte) };
const smolLm2 = () => hubGguf("HuggingFaceTB/SmolLM2-135M-Instruct", "F16");
const tiny = () => tinyGguf("chat", { metadata: NO_BYTES });
const AWKWARD = "  Ünïcode 😀, 日本語 , tabs\tand\r\nbreaks . It 's 12345 <|im_end|> <s>";
const CONVERSATIONS = [
  [["user", "Name three colours."]],
  [
    ["system", "You are a helpful assistant."],
    ["user", "What is the capital of France?"],
  ],
  [
    ["user", "Café 😀?\n\n"],
    ["assistant", "Yes."],
    ["user", "  Write a Python function that adds two numbers."],
  ],
];

describe.skipIf(!program)("beside llama-server (skipped unless BERTH_PEER names it)", () => {
  test.each([
    ["SmolLM2", smolLm2],
    ["Gemma 3", gemma3],
    ["a SentencePiece model", tiny],
  ])(
    "%s gets the same prompts and greedy tokens",
    async (_, model) => {
      const path = model();
      await using peer = await startPeer(program, path, FLAGS);
      await using engine = await load(path, ALIKE);
      const { tokens } = await peer.post("/tokenize", { content: AWKWARD, add_special: true });
      expect(await engine.tokenize({ text: AWKWARD, addSpecial: true })).toEqual(tokens);
      expect(await engine.detokenize({ tokens })).toBe((await peer.post("/detokenize", { tokens })).content);

      for (const turns of CONVERSATIONS) {
        const input = chat(...turns.map(([role, text]) => say(role, text)));
        const messages = turns.map(([role, content]) => ({ role, content }));
        const { prompt } = await peer.post("/apply-template", { messages });
        const expected = await peer.post("/completion", {
          prompt,
          temperature: 0,
          n_predict: 32,
          cache_prompt: false,
          return_tokens: true,
        });
        const promptTokens = (await peer.post("/tokenize", { content: prompt, add_special: true })).tokens;

        // A cache hit on all but the last token shows that the two prompts are equal token for token.
        await ask(engine, promptTokens, { maxTokens: 0 });
        expect(await engine.countTokens(requestFor(input))).toBe(promptTokens.length);
        const warm = await ask(engine, input, { maxTokens: 0 });
        expect(warm.cacheDivergence).toBeUndefined();
        expect(warm.cachedTokens).toBe(promptTokens.length - 1);

        const answer = await ask(engine, input, { maxTokens: 32, cachePrompt: false, logprobs: { top: 2 } });
        const spoken = expected.stop_type === "eos" ? expected.tokens.slice(0, -1) : expected.tokens;
        const pieces = await Promise.all(spoken.map((token) => engine.detokenize({ tokens: [token] })));
        const parting = answer.logprobs.findIndex(({ token }, index) => token !== pieces[index]);
        if (parting >= 0 && [gemma3, smolLm2].includes(model)) {
          // The peer is compiled for this processor and Berth's kernels are prebuilt, so they round otherwise.
          const [first, second] = answer.logprobs[parting].top;
          expect(second.token).toBe(pieces[parting]);
          expect(first.logprob - second.logprob).toBeLessThan(NEAR_TIE);
          continue;
        }
        expect(answer.logprobs.map(({ token }) => token)).toEqual(pieces);
        expect(answer.completionTokens).toBe(expected.tokens_predicted);
      }
    },
    300_000,
  );

  test("a seed gives the same sampled answer, with default settings and with penalties", async () => {
    // In F32, since any rounding may move a random number from one token to the next.
    await using peer = await startPeer(program, tiny(), FLAGS);
    await using engine = await load(tiny(), ALIKE);
    const prompt = "Once upon a time, there was a";
    for (const penalty of [1, 1.3]) {
      const expected = await peer.post("/completion", {
        prompt,
        seed: 7,
        repeat_penalty: penalty,
        n_predict: 24,
        cache_prompt: false,
      });
      const sampling = { temperature: undefined, seed: 7, repeatPenalty: penalty };
      expect((await ask(engine, prompt, { sampling, maxTokens: 24, cachePrompt: false })).text).toBe(
        expected.content,
      );
    }
  }, 120_000);

  test("MiniLM gives the same vectors", async () => {
    await using peer = await startPeer(program, miniLmGguf(), ["-t", 1, "--embeddings"]);
    await using engine = await load(miniLmGguf());
    const input = ["A cat sits on the mat.", AWKWARD];
    const expected = await peer.post("/v1/embeddings", { input });
    const { vectors, promptTokens } = await engine.embed({ inputs: input }, never);
    expect(promptTokens).toBe(expected.usage.prompt_tokens);
    for (const [index, { embedding }] of expected.data.entries()) {
      expect(embedding.reduce((sum, value, at) => sum + value * vectors[index][at], 0)).toBeCloseTo(1, 4);
    }
  }, 120_000);

  test("a reranker gives the same scores", async () => {
    // llama-server marks the document as if it were the query, so this model has one mark for both.
    const marks = { name: "token_types.weight", shape: [64, 2], data: new Float32Array(128).fill(0.25) };
    // Where a file does not say, it also lowers the case, though the vocabulary has capitals.
    const metadata = { "tokenizer.ggml.normalizer.lowercase": true };
    const path = tinyGguf("reranker", { tensors: [marks], metadata });
    await using peer = await startPeer(program, path, ["-t", 1, "--rerank"]);
    await using engine = await load(path);
    const request = { query: "what is a panda", documents: ["a bear", "the capital of France"] };
    const { results } = await peer.post("/rerank", request);
    const { scores } = await engine.rerank(request, never);
    expect(results).toHaveLength(2);
    for (const { index, relevance_score } of results) expect(scores[index]).toBeCloseTo(relevance_score, 2);
  }, 120_000);

  test.each([
    ["llava", smolLm2, 576],
    ["gemma3", () => tinyGguf("sliding-window", { metadata: NO_BYTES }), 64],
    ["gemma3", gemma3, 640],
    ["qwen", () => tinyMropeGguf(NO_BYTES), 64],
  ])(
    "a %s projector (case %#) gives its counts, and its greedy tokens up to a near-tie",
    async (kind, model, width) => {
      const [path, projector] = [model(), projectorGguf(kind, width)];
      await using peer = await startPeer(program, path, [...FLAGS, "--mmproj", projector]);
      await using engine = await load(modelAt(path, { projector }), ALIKE);
      const texts = new Set();
      let agreed = 0;
      for (const files of [[stripes(1)], [stripes(2)], [stripes(3, 200, 90), stripes(1)]]) {
        const question = { type: "text", text: "What is this?" };
        const urls = files.map((file) => ({
          type: "image_url",
          image_url: { url: `data:image/png;base64,${file.toString("base64")}` },
        }));
        const { choices, usage } = await peer.post("/v1/chat/completions", {
          messages: [{ role: "user", content: [...urls, question] }],
          ...{
            temperature: 0,
            max_tokens: 12,
            ignore_eos: true,
            cache_prompt: false,
            logprobs: true,
            top_logprobs: 1,
          },
        });
        const input = chat({ role: "user", content: [...files.map(imagePart), question] });
        const ours = await ask(engine, input, {
          maxTokens: 12,
          cachePrompt: false,
          logprobs: { top: 0 },
          sampling: { ignoreEos: true },
        });
        expect(ours.promptTokens).toBe(usage.prompt_tokens);
        for (const [at, theirs] of choices[0].logprobs.content.entries()) {
          const { token, logprob } = ours.logprobs[at];
          expect(Math.abs(logprob - theirs.logprob)).toBeLessThan(NEAR_TIE);
          // llama-server does not spell control tokens. Two others that are this close are a near-tie.
          if (token !== theirs.token && theirs.token !== "") break;
          agreed++;
        }
        texts.add(ours.text);
      }
      expect(texts.size).toBeGreaterThan(1);
      expect(agreed).toBeGreaterThan(width === 64 ? 35 : 12);
    },
    300_000,
  );
});
