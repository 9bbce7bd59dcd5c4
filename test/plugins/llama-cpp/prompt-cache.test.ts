import { describe, expect, spyOn, test } from "bun:test";
import fc from "fast-check";
import { Queue } from "../../../plugins/llama-cpp/generate/queue.ts";
import { Context } from "../../../plugins/llama-cpp/native/context.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import {
  ask,
  chat,
  distance,
  EXACT,
  load,
  never,
  noise,
  ROUNDING,
  requestFor,
  say,
  scratchDirectory,
  TRACED,
} from "./harness.ts";

const prose = (seed, length) => String.fromCharCode(...noise(length, seed).map((token) => 97 + (token % 26)));
const system = say("system", prose("system", 600));

const KINDS = ["chat", "sliding-window", "hybrid", "recurrent"];
const LAYOUTS = [...KINDS.map((kind) => [kind, "own"]), ...KINDS.slice(0, 3).map((kind) => [kind, "shared"])];

describe.each(LAYOUTS)("a %s model whose slots have %s cells", (kind, cells) => {
  const model = tinyGguf(kind);
  // Small batches make a sliding window really lose its old tokens.
  const settings = { options: { ...EXACT, batchSize: 64, sharedCells: cells === "shared" } };

  /** Asks with the cache, and checks the answer against one made without it. */
  async function checked(engine, input) {
    const warm = await ask(engine, input, TRACED);
    await using fresh = await load(model, settings);
    const cold = await ask(fresh, input, TRACED);
    expect(cold.cachedTokens).toBe(0);
    expect(distance(warm, cold)).toBeLessThan(ROUNDING);
    return warm;
  }

  test("shows a change of context in its log probabilities, so that these tests can fail", async () => {
    await using engine = await load(model, settings);
    const answer = (seed) => ask(engine, [...noise(300, seed), ...noise(12, "end")], TRACED);
    expect(distance(await answer(1), await answer(2))).toBeGreaterThan(ROUNDING);
  });

  test("evaluates only the new tokens of a next turn", async () => {
    await using engine = await load(model, settings);
    const first = await checked(engine, chat(system, "one"));
    const second = await checked(engine, chat(system, "one", say("assistant", "respelled"), "two"));
    expect(second.cachedTokens).toBeGreaterThan(first.promptTokens - 16);
  });

  test("reuses nearly all of a repeated prompt", async () => {
    await using engine = await load(model, settings);
    await ask(engine, chat(system, "one"));
    const again = await checked(engine, chat(system, "one"));
    expect(again.cachedTokens).toBeGreaterThan(again.promptTokens - 16);
  });

  test("shares a system prompt with another conversation, and keeps the first", async () => {
    await using engine = await load(model, settings);
    const long = [system, prose("long", 700)];
    const first = await ask(engine, chat(...long));
    expect((await checked(engine, chat(system, "other"))).cachedTokens).toBeGreaterThan(550);
    const next = await checked(engine, chat(...long, say("assistant", "ok"), "more"));
    expect(next.cachedTokens).toBeGreaterThan(first.promptTokens - 16);
  });

  test("evaluates a new prefix once for four requests that arrive together", async () => {
    await using engine = await load(model, { ...settings, slots: 4 });
    const prompts = [1, 2, 3, 4].map((seed) => [...noise(500, "shared"), 269 - seed, ...noise(30, seed)]);
    const answers = await Promise.all(prompts.map((prompt) => checked(engine, prompt)));
    expect(answers.map((answer) => answer.cachedTokens)).toEqual([0, 500, 500, 500]);
  });

  test("copies a prefix from a slot that is answering, and does not disturb it", async () => {
    await using engine = await load(model, settings);
    const long = { ...TRACED, maxTokens: 60 };
    let second: ReturnType<typeof checked> | undefined;
    const busy = await ask(engine, chat(system, "one"), long, (part) => {
      if (part.type === "logprobs") second ??= checked(engine, chat(system, "two"));
    });
    expect((await second).cachedTokens).toBeGreaterThan(550);
    expect(
      distance(busy, await ask(engine, chat(system, "one"), { ...long, cachePrompt: false })),
    ).toBeLessThan(ROUNDING);
  });

  test("answers as a cold engine does under any mix of overlapping, abandoned and restarted requests", async () => {
    // Prompts are paths in a small tree, so that they share prefixes of many lengths.
    const path = fc.array(fc.constantFrom("a", "b"), { minLength: 1, maxLength: 4 });
    const request = fc.record({ path, cut: fc.nat(60), leaves: fc.nat(4).map((roll) => roll === 0) });
    const lives = fc.array(fc.array(fc.array(request, { minLength: 1, maxLength: 4 }), { maxLength: 4 }), {
      minLength: 2,
      maxLength: 2,
    });
    await using cold = await load(model, settings);
    async function serve(engine, { path, cut, leaves }) {
      const prompt = path.flatMap((branch, depth) => noise(140, branch + depth)).slice(0, -cut - 1);
      if (leaves) {
        for await (const _ of engine.generate(requestFor(prompt), never)) return;
      }
      const answer = await ask(engine, prompt, TRACED);
      expect(distance(answer, await ask(cold, prompt, { ...TRACED, cachePrompt: false }))).toBeLessThan(
        ROUNDING,
      );
    }
    const property = fc.asyncProperty(lives, async (runs) => {
      using cache = scratchDirectory();
      for (const bursts of runs) {
        const promptCache = { directory: cache.path, maxBytes: 2e6 };
        await using engine = await load(model, { ...settings, slots: 3, contextSize: 768, promptCache });
        for (const burst of bursts) await Promise.all(burst.map((one) => serve(engine, one)));
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 4, endOnFailure: true });
  }, 120_000);

  test("restores a conversation, and its system prompt alone, after a restart", async () => {
    using cache = scratchDirectory();
    const persistent = { ...settings, promptCache: { directory: cache.path, maxBytes: 1e9 } };
    const turn = [system, prose("question", 400)];
    const before = await load(model, persistent);
    const first = await ask(before, chat(...turn));
    await before.close();

    await using after = await load(model, persistent);
    expect((await checked(after, chat(system, "other"))).cachedTokens).toBeGreaterThan(550);
    const next = await checked(after, chat(...turn, say("assistant", "ok"), "more"));
    expect(next.cachedTokens).toBeGreaterThan(first.promptTokens - 16);
  });
});

test.each(KINDS.slice(0, 3))(
  "requests that together outgrow a %s model's shared cells finish as they would alone",
  async (kind) => {
    const options = { ...EXACT, batchSize: 64, sharedCells: true };
    await using engine = await load(tinyGguf(kind), { options, slots: 4, contextSize: 512 });
    const long = { ...TRACED, maxTokens: 160 };
    const prompts = [1, 2, 3, 4].map((seed) => [...noise(40, "shared"), ...noise(50, seed)]);
    using parks = spyOn(Queue.prototype, "park");
    const answers = await Promise.all(
      prompts.map((prompt, at) => ask(engine, prompt, { ...long, cachePrompt: at < 3 })),
    );
    expect(parks).toHaveBeenCalled();
    for (const [at, answer] of answers.entries()) {
      expect(answer.parts.filter(({ type }) => type === "start")).toHaveLength(1);
      expect(distance(answer, await ask(engine, prompts[at], { ...long, cachePrompt: false }))).toBeLessThan(
        ROUNDING,
      );
    }
  },
);

test("requests whose common prefix fits the shared cells, but whose windows do not, all finish", async () => {
  const model = tinyGguf("sliding-window", { metadata: { "gemma3.attention.sliding_window": 256 } });
  const options = { ...EXACT, batchSize: 64, sharedCells: true };
  await using engine = await load(model, { options, slots: 4, contextSize: 512 });
  const long = { ...TRACED, maxTokens: 50 };
  const prompts = [1, 2, 3, 4].map((seed) => [...noise(150, "shared"), ...noise(20, seed)]);
  const answers = await Promise.all(prompts.map((prompt) => ask(engine, prompt, long)));
  for (const [at, answer] of answers.entries()) {
    expect(distance(answer, await ask(engine, prompts[at], { ...long, cachePrompt: false }))).toBeLessThan(
      ROUNDING,
    );
  }
});

test.each(KINDS)(
  "with no room in RAM, a prefix of a %s model is copied between slots in place",
  async (kind) => {
    await using engine = await load(tinyGguf(kind), { options: { ...EXACT, batchSize: 64, cacheRam: 0 } });
    await ask(engine, chat(system, prose("long", 700)));
    using copies = spyOn(Context.prototype, "copy");
    const warm = await ask(engine, chat(system, "other"), TRACED);
    expect([copies.mock.calls.length, warm.cachedTokens > 550]).toEqual([1, true]);
    expect(
      distance(warm, await ask(engine, chat(system, "other"), { ...TRACED, cachePrompt: false })),
    ).toBeLessThan(ROUNDING);
  },
);

test.skipIf(process.platform !== "linux")("cells take RAM only once they are used (Linux only)", async () => {
  const before = process.memoryUsage.rss();
  // 1 GiB of cells.
  await using engine = await load(tinyGguf(), { slots: 32, contextSize: 65_536 });
  expect((await ask(engine, noise(50, 1), TRACED)).completionTokens).toBe(8);
  expect(process.memoryUsage.rss() - before).toBeLessThan(512 * 1024 ** 2);
});

describe("slots", () => {
  const model = tinyGguf();

  test("short side requests do not evict a long conversation", async () => {
    await using engine = await load(model);
    await ask(engine, noise(800, "long"));
    for (const seed of [1, 2, 3, 4, 5]) await ask(engine, [...noise(5, "long"), ...noise(30, seed)]);
    expect((await ask(engine, noise(820, "long"))).cachedTokens).toBe(800);
  });

  test("an abandoned long conversation gives way to two live short ones", async () => {
    await using engine = await load(model);
    await ask(engine, noise(400, "long"));
    for (let turn = 0; turn < 12; turn++) for (const seed of "ab") await ask(engine, noise(100, seed));
    for (const seed of "ab") expect((await ask(engine, noise(110, seed))).cachedTokens).toBe(100);
  });

  test("cachePrompt: false neither reuses nor keeps", async () => {
    await using engine = await load(model);
    await ask(engine, noise(200, 1));
    expect((await ask(engine, noise(200, 1), { cachePrompt: false })).cachedTokens).toBe(0);
    await ask(engine, noise(200, 2), { cachePrompt: false });
    expect((await ask(engine, noise(200, 2))).cachedTokens).toBe(0);
  });

  test("another scope sees neither the state nor its text, even at the same moment", async () => {
    await using engine = await load(model);
    const prompt = (cacheScope) => [...noise(200, 1), ...noise(20, cacheScope)];
    const together = await Promise.all(
      ["a", "b"].map((cacheScope) => ask(engine, prompt(cacheScope), { cacheScope })),
    );
    for (const answer of [...together, await ask(engine, prompt("none"))]) {
      expect(answer.cachedTokens).toBe(0);
      expect(answer.cacheDivergence).toBeUndefined();
    }
  });

  test("says where a prompt left the cached one", async () => {
    await using engine = await load(model);
    await ask(engine, "You are a clerk. The time is 10:15 now. Be brief.");
    const { cacheDivergence, cachedTokens } = await ask(
      engine,
      "You are a clerk. The time is 10:47 now. Be brief.",
    );
    expect(cacheDivergence.tokenIndex).toBe(cachedTokens);
    expect(cacheDivergence.before).toEndWith("is 10:");
    expect(cacheDivergence.cached).toStartWith("15 now");
    expect(cacheDivergence.prompt).toStartWith("47 now");
  });

  test("clearCache forgets idle slots at once and a busy one when it ends", async () => {
    await using engine = await load(model);
    await ask(engine, noise(200, 1));
    let cleared: Promise<void> | undefined;
    const busy = await ask(engine, noise(200, 2), { ...TRACED, maxTokens: 30 }, () => {
      cleared ??= engine.clearCache();
    });
    await cleared;
    expect(busy.completionTokens).toBe(30);
    for (const seed of [2, 1]) expect((await ask(engine, noise(200, seed))).cachedTokens).toBe(0);
  });
});
