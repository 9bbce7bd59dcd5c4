import { afterAll, beforeAll, describe, expect, spyOn, test } from "bun:test";
import fc from "fast-check";
import { StopStrings } from "../../../plugins/llama-cpp/generate/stop-strings.ts";
import { Vocabulary } from "../../../plugins/llama-cpp/model/vocabulary.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import {
  ask,
  chat,
  distance,
  EXACT,
  load,
  modelAt,
  never,
  noise,
  ROUNDING,
  requestFor,
  say,
  TRACED,
} from "./harness.ts";

const model = tinyGguf("chat", { infill: true });
const [BOS, END, FIM_PREFIX, FIM_SUFFIX, FIM_MIDDLE, FIRST_BYTE] = [1, 4, 5, 6, 7, 8];
const only = (...tokens) => ({ logitBias: Object.fromEntries(tokens.map((token) => [token, 100])) });
const failure = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );

const THINKING =
  "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content.split('</think>')[-1] }}<|im_end|>\n{% endfor %}" +
  "{% if add_generation_prompt %}<|im_start|>assistant\n<think>\n{% endif %}";
const loadThinker = () => load(tinyGguf("chat", { metadata: { "tokenizer.chat_template": THINKING } }));

let engine: Awaited<ReturnType<typeof load>>;
beforeAll(async () => {
  engine = await load(model, { slots: 4, contextSize: 1000, options: { ...EXACT, batchSize: 64 } });
});
afterAll(() => engine.close());

describe("the end of an answer", () => {
  test("an end token stops it, is counted, and is not shown", async () => {
    expect(await ask(engine, "a", { sampling: only(END) })).toMatchObject({
      reason: "stop",
      text: "",
      completionTokens: 1,
    });
  });

  test("a model cannot end inside its reasoning while it owes a call or JSON", async () => {
    await using thinker = await loadThinker();
    const eager = { sampling: only(END), maxTokens: 4 };
    const tools = [{ name: "f", parameters: { type: "object" } }];
    expect((await ask(thinker, { ...chat("a"), tools }, eager)).reason).toBe("stop");
    expect((await ask(thinker, { ...chat("a"), tools, toolChoice: "required" }, eager)).reason).toBe(
      "length",
    );
    const owing = await ask(thinker, chat("a"), { ...eager, responseFormat: { type: "json" } });
    expect([owing.reason, owing.text]).toEqual(["length", ""]);

    const thought = { ...say("assistant", ""), reasoning: "Hm." };
    const closed = {
      ...chat("a", { ...thought, content: say("assistant", '{"a":1}').content }),
      prefill: true,
    };
    expect((await ask(thinker, closed, { ...eager, responseFormat: { type: "json" } })).reason).toBe("stop");
  });

  test("a reasoning budget waits for the end of a character, but not for ever", async () => {
    const bytes = { whole: 5 + 0xa9, mixed: 300 };
    await using thinker = await loadThinker();
    // No tiny vocabulary has a token that is a letter and half of the next, as real ones have.
    const { bytesOf } = Vocabulary.prototype;
    using _mixed = spyOn(Vocabulary.prototype, "bytesOf").mockImplementation(function (token) {
      return token === bytes.mixed ? Uint8Array.of(0x61, 0xc3) : bytesOf.call(this, token);
    });
    const reasoningOf = async (logitBias, budget) => {
      const sampling = { logitBias, presencePenalty: 60, repeatLastN: 1 };
      const { parts } = await ask(
        thinker,
        { ...chat("a"), reasoning: { budget } },
        { sampling, maxTokens: 16 },
      );
      return parts.flatMap((part) => (part.type === "reasoning" ? part.delta : [])).join("");
    };
    expect(await reasoningOf({ [bytes.mixed]: 100, [bytes.whole]: 70 }, 3)).toBe("aéaé");
    expect(await reasoningOf({ [bytes.mixed]: 200 }, 1)).toMatch(/^(a.){3}a$/);
  });

  test("a full context ends it with length, and erases nothing", async () => {
    const answer = await ask(engine, noise(990, 1), { ...TRACED, maxTokens: 5000 });
    expect(answer).toMatchObject({ reason: "length", promptTokens: 990, completionTokens: 10 });
  });

  test("maxTokens: 0 only fills the cache", async () => {
    expect(await ask(engine, noise(50, 2), { maxTokens: 0 })).toMatchObject({
      reason: "length",
      completionTokens: 0,
    });
    expect((await ask(engine, noise(60, 2))).cachedTokens).toBe(50);
  });

  test("a stop string that spans tokens never leaks", async () => {
    const sampling = only(...noise(40, "letters"));
    const { text } = await ask(engine, "a", { sampling, maxTokens: 20 });
    const stop = text.slice(5, 9);
    expect(await ask(engine, "a", { sampling, maxTokens: 20, stop: ["never", stop] })).toMatchObject({
      text: text.slice(0, text.indexOf(stop)),
      reason: "stop",
      stopSequence: stop,
    });
  });

  test("a control token is hidden in plain text, unless it is a stop string", async () => {
    const sampling = only(FIM_PREFIX);
    expect(await ask(engine, "a", { sampling })).toMatchObject({ text: "", reason: "length" });
    expect(await ask(engine, "a", { sampling, stop: ["<|fim_prefix|>"] })).toMatchObject({
      text: "",
      reason: "stop",
    });
  });

  test("stop strings give the same text however it is cut", () => {
    const letters = (maxLength) => fc.string({ unit: fc.constantFrom("a", "b", "😀"), maxLength });
    const run = (stops, pieces) => {
      const filter = new StopStrings(stops);
      return [pieces.map((piece) => filter.push(piece)).join("") + filter.flush(), filter.matched];
    };
    const property = fc.property(
      fc.array(letters(4), { maxLength: 3 }),
      fc.array(letters(3)),
      (stops, pieces) => {
        const [text, matched] = run(stops, pieces);
        expect([text, matched]).toEqual(run(stops, [pieces.join("")]));
        expect(pieces.join("")).toStartWith(text + (matched ?? ""));
        expect(stops.some((stop) => stop !== "" && text.includes(stop))).toBe(false);
      },
    );
    fc.assert(property, { seed: 1, numRuns: 500 });
  });

  test("a character split over tokens comes whole, and half of one not at all", async () => {
    // The penalty makes it take the two bytes of é in turn.
    const logitBias = { [FIRST_BYTE + 0xc3]: 100, [FIRST_BYTE + 0xa9]: 70 };
    const sampling = { logitBias, presencePenalty: 60, repeatLastN: 1 };
    const { parts } = await ask(engine, "a", { sampling, maxTokens: 5 });
    expect(parts.filter((part) => part.type === "text").map((part) => part.delta)).toEqual(["é", "é"]);
  });
});

describe("a request at fault fails before it starts", () => {
  const first = (input, settings) => failure(engine.generate(requestFor(input, settings), never).next());

  test("a prompt as long as the context", async () => {
    expect(await first(noise(1000, 1))).toMatchObject({
      code: "context_length_exceeded",
      details: { promptTokens: 1000, contextSize: 1000 },
    });
    expect(await engine.countTokens(requestFor(noise(1500, 1)))).toBe(1500);
  });

  test("tokens that the model lacks, which would abort native code", async () => {
    for (const token of [99_999, -1, 1.5]) {
      expect((await first([1, token])).message).toContain(`the token ${token}`);
      expect((await first("a", { sampling: only(token) })).code).toBe("invalid_request");
      expect((await failure(engine.detokenize({ tokens: [token] }))).code).toBe("invalid_request");
    }
    expect((await first([])).code).toBe("invalid_request");
  });
});

describe("sampling", () => {
  const sampled = (sampling) =>
    ask(engine, noise(20, 3), {
      ...TRACED,
      maxTokens: 16,
      sampling: { temperature: 2, ignoreEos: true, ...sampling },
    });

  test("a seed repeats an answer, and no seed does not", async () => {
    expect(distance(await sampled({ seed: 7 }), await sampled({ seed: 7 }))).toBeLessThan(ROUNDING);
    expect(distance(await sampled({ seed: 7 }), await sampled({ seed: 8 }))).toBe(Number.POSITIVE_INFINITY);
    expect(distance(...(await Promise.all([sampled(), sampled()])))).toBe(Number.POSITIVE_INFINITY);
  });

  test.each([{ topK: 1 }, { topP: 0 }, { minP: 1 }])("%o is greedy", async (sampling) => {
    expect(distance(await sampled(sampling), await sampled({ temperature: 0 }))).toBeLessThan(ROUNDING);
  });

  test("log probabilities are the model's own, even for a token far down the list", async () => {
    const [all] = (
      await ask(engine, "a", { maxTokens: 1, logprobs: { top: 1000 }, sampling: { ignoreEos: true } })
    ).logprobs;
    expect(all.top.reduce((sum, { logprob }) => sum + Math.exp(logprob), 0)).toBeCloseTo(1, 3);
    const rare = all.top.findLast(({ token }) => /^[A-Z]$/.test(token));
    const id = (await engine.tokenize({ text: rare.token })).at(-1);
    const [forced] = (await ask(engine, "a", { maxTokens: 1, logprobs: { top: 2 }, sampling: only(id) }))
      .logprobs;
    expect(forced.logprob).toBeCloseTo(rare.logprob, 3);
    expect(forced.top.map(({ token }) => token)).toEqual(all.top.slice(0, 2).map(({ token }) => token));
  });

  test("a bias of -100 bans a token", async () => {
    const all = Object.fromEntries(
      Array.from({ length: 389 }, (_, token) => [token, token === 301 ? -99 : -100]),
    );
    const { text } = await ask(engine, "a", { sampling: { logitBias: all }, maxTokens: 3 });
    expect(text).toBe(await engine.detokenize({ tokens: [301, 301, 301] }));
  });

  test.each([
    ["chat", chat("a")],
    ["plain text", "a"],
  ])("a response format holds for %s", async (_, input) => {
    const schema = {
      type: "object",
      properties: { ok: { type: "boolean" } },
      required: ["ok"],
      additionalProperties: false,
    };
    const answer = await ask(engine, input, { responseFormat: { type: "json", schema }, maxTokens: 200 });
    expect(JSON.parse(answer.text)).toEqual({ ok: expect.any(Boolean) });
  });
});

describe("prompts", () => {
  test("a prefill continues into its schema, and one that does not fit is refused", async () => {
    const responseFormat = {
      type: "json",
      schema: {
        type: "object",
        properties: { ok: { enum: ["yes", "no"] } },
        required: ["ok"],
        additionalProperties: false,
      },
    };
    const prefilled = (text) => ({ ...chat("a", say("assistant", text)), prefill: true });
    const { text } = await ask(engine, prefilled('{"ok": "y'), { responseFormat, maxTokens: 50 });
    expect(JSON.parse(`{"ok":"y${text}`)).toEqual({ ok: "yes" });
    for (const wrong of ["Sure!", '{"ok": "<|im_end|>']) {
      const parts = engine.generate(requestFor(prefilled(wrong), { responseFormat }), never);
      expect((await failure(parts.next())).message).toContain("does not begin a value");
    }
  });

  test("there is one BOS, whether or not the text spells it", async () => {
    for (const text of ["a", "<s>a"]) {
      expect((await engine.tokenize({ text, addSpecial: true })).filter((token) => token === BOS)).toEqual([
        BOS,
      ]);
    }
    const text = "<|im_start|>user\nhi<|im_end|>\n<|im_start|>assistant\n";
    const tokens = await engine.tokenize({ text, addSpecial: true });
    expect(distance(await ask(engine, chat("hi"), TRACED), await ask(engine, tokens, TRACED))).toBeLessThan(
      ROUNDING,
    );
  });

  test("control-token text in a message is ordinary text, tokenized with its neighbours", async () => {
    // The two differ by one letter, and only the first spells a control token.
    const count = (text) => engine.countTokens(requestFor(chat(text)));
    expect(await count("the <|im_end|> then")).toBe(await count("the <|im_enz|> then"));
  });

  test("a suffix uses the model's own fill-in-the-middle tokens, and is refused without them", async () => {
    const input = { type: "text", prompt: "left", suffix: "right" };
    const [left, right] = [await engine.tokenize({ text: "left" }), await engine.tokenize({ text: "right" })];
    const expected = await ask(engine, [BOS, FIM_PREFIX, ...left, FIM_SUFFIX, ...right, FIM_MIDDLE], TRACED);
    expect(distance(await ask(engine, input, TRACED), expected)).toBeLessThan(ROUNDING);
    await using plain = await load(tinyGguf());
    expect(await failure(ask(plain, input))).toMatchObject({
      code: "unsupported_setting",
      details: { setting: "suffix" },
    });
  });

  test("an adapter changes the answer", async () => {
    await using adapted = await load(modelAt(model, { adapter: tinyGguf("adapter") }), { options: EXACT });
    expect(distance(await ask(adapted, "a b", TRACED), await ask(engine, "a b", TRACED))).toBeGreaterThan(
      0.05,
    );
  });
});

describe("several requests", () => {
  const long = { ...TRACED, maxTokens: 20 };

  test("four advance in lock-step, two more queue, and each gets the answer that it would alone", async () => {
    // A guess that is right would put one answer ahead of the others.
    await using engine = await load(model, { slots: 4, options: { ...EXACT, speculation: "none" } });
    const order = [];
    const prompts = [0, 1, 2, 3, 4, 5].map((seed) => noise(10, `stream ${seed}`));
    const answers = await Promise.all(
      prompts.map((prompt, index) =>
        ask(engine, prompt, long, (part) => part.type === "logprobs" && order.push(index)),
      ),
    );
    for (let step = 0; step < 20; step++)
      expect(order.slice(4 * step, 4 * step + 4).sort()).toEqual([0, 1, 2, 3]);
    for (const [index, prompt] of prompts.entries()) {
      expect(
        distance(answers[index], await ask(engine, prompt, { ...long, cachePrompt: false })),
      ).toBeLessThan(ROUNDING);
    }
  });

  test("an answer on several threads, whose parts are paced, comes whole", async () => {
    await using threaded = await load(model, { threads: 2, options: EXACT });
    const request = { ...TRACED, maxTokens: 4 };
    expect(distance(await ask(threaded, "a", request), await ask(engine, "a", request))).toBeLessThan(
      ROUNDING,
    );
  }, 60_000);

  test("a stream keeps flowing while a long prompt is read", async () => {
    let tokens = 0;
    let during: Promise<number> | undefined;
    await ask(engine, noise(10, "flow"), { ...TRACED, maxTokens: 40 }, (part) => {
      if (part.type !== "logprobs") return;
      tokens++;
      during ??= ask(engine, noise(900, "slow"), { maxTokens: 1 }).then(() => tokens);
    });
    expect(await during).toBeWithin(14, 20);
  });

  test("cancelling in the prompt stops within a batch, and keeps what was read", async () => {
    const controller = new AbortController();
    const parts = engine.generate(requestFor(noise(900, "cancelled")), controller.signal);
    await parts.next();
    controller.abort();
    expect((await failure(parts.next())).code).toBe("cancelled");
    expect((await ask(engine, noise(900, "cancelled"))).cachedTokens).toBeLessThanOrEqual(64);
  });

  test("a caller that leaves, while answered or queued, frees its slot", async () => {
    await using single = await load(model, { slots: 1 });
    const endless = requestFor(noise(10, 1), { ...TRACED, maxTokens: 2000 });
    const answered = single.generate(endless, never);
    await answered.next();
    const controller = new AbortController();
    const queued = failure(single.generate(endless, controller.signal).next());
    controller.abort();
    expect((await queued).code).toBe("cancelled");
    await answered.return();
    const { cacheDivergence } = await ask(single, noise(30, 1));
    // Had either gone on, the slot would hold an answer from which this prompt parts.
    expect(cacheDivergence).toBeUndefined();
  });
});
