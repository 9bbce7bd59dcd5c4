import { expect, spyOn, test } from "bun:test";
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Disk } from "../../../plugins/llama-cpp/cache/disk.ts";
import { Context } from "../../../plugins/llama-cpp/native/context.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import {
  ask,
  chat,
  distance,
  EXACT,
  load,
  modelAt,
  noise,
  ROUNDING,
  say,
  scratchDirectory,
  TRACED,
} from "./harness.ts";

const model = tinyGguf();
const prompt = noise(300, 1);

function diskCache(maxBytes = 1e9) {
  const scratch = scratchDirectory();
  const directory = join(scratch.path, "cache");
  const settings = { slots: 1, options: EXACT, promptCache: { directory, maxBytes } };
  return {
    ...scratch,
    directory,
    settings,
    files: (suffix = "") =>
      readdirSync(scratch.path, { recursive: true, withFileTypes: true })
        .filter((entry) => entry.isFile() && entry.name.endsWith(suffix))
        .map((entry) => join(entry.parentPath, entry.name)),
    bytes() {
      return this.files().reduce((sum, path) => sum + statSync(path).size, 0);
    },
    /** One request in the life of an engine. */
    async once(input = prompt, { source = model, request = {}, ...overrides } = {}) {
      await using engine = await load(source, { ...settings, ...overrides });
      return await ask(engine, input, { ...TRACED, ...request });
    },
  };
}

test("a state comes back by longest prefix, from files that only the owner can read", async () => {
  using cache = diskCache();
  await cache.once([...noise(150, 1), ...noise(200, 2)]);
  await cache.once();
  expect((await cache.once([...noise(250, 1), 265], { contextSize: 1024 })).cachedTokens).toBe(250);
  const folder = join(cache.directory, modelAt(model).id.slice("sha256:".length));
  for (const path of [cache.directory, folder]) expect(statSync(path).mode & 0o777).toBe(0o700);
  expect(cache.files().map((path) => statSync(path).mode & 0o777)).toEqual([0o600, 0o600]);
});

test.each([
  ["RAM, with no disk", () => ({ slots: 1, options: EXACT })],
  ["disk, with no room in RAM", (cache) => ({ ...cache.settings, options: { ...EXACT, cacheRam: 0 } })],
])("a displaced conversation comes back from %s", async (_, settingsOf) => {
  using cache = diskCache();
  await using engine = await load(model, settingsOf(cache));
  const cold = await ask(engine, prompt, TRACED);
  await ask(engine, noise(50, 2));
  const restored = await ask(engine, prompt, TRACED);
  expect(restored.cachedTokens).toBe(299);
  expect(distance(cold, restored)).toBeLessThan(ROUNDING);
});

test("a long prompt is saved soon after, with the engine still loaded", async () => {
  using cache = diskCache();
  await using engine = await load(model, cache.settings);
  await ask(engine, noise(600, 1));
  expect(cache.files()).toEqual([]);
  while (cache.files(".piece").length === 0) await Bun.sleep(50);
  expect((await cache.once(noise(610, 1))).cachedTokens).toBe(600);
});

test("a longer turn adds only its new tokens to the disk", async () => {
  using cache = diskCache();
  await cache.once(noise(700, 1));
  const atOnce = cache.bytes();
  rmSync(cache.directory, { recursive: true });
  for (const length of [300, 500, 700]) await cache.once(noise(length, 1));
  expect(cache.bytes()).toBeLessThan(1.05 * atOnce);
  expect((await cache.once(noise(700, 1))).cachedTokens).toBe(699);
});

test.each(["chat", "sliding-window", "hybrid"])(
  "20 growing turns and 10 side requests on one slot of a %s model write under twice the final state",
  async (kind) => {
    // A window of a real model's proportions: its checkpoint outweighs many turns' rows.
    const metadata = kind === "sliding-window" ? { "gemma3.attention.sliding_window": 1024 } : {};
    const source = tinyGguf(kind, { metadata });
    const words = (seed) => String.fromCharCode(...noise(70, seed).map((token) => 97 + (token % 26)));
    const history = [say("system", words("system").repeat(4))];
    using session = diskCache();
    using writes = spyOn(Disk.prototype, "write");
    {
      await using engine = await load(source, { ...session.settings, contextSize: 4096 });
      for (let turn = 0; turn < 20; turn++) {
        history.push(say("user", words(turn)));
        const { promptTokens, cachedTokens } = await ask(engine, chat(...history));
        if (turn > 0) expect(promptTokens - cachedTokens).toBeLessThan(200);
        history.push(say("assistant", words(`answer ${turn}`)));
        if (turn % 2 === 1) await ask(engine, chat(`Title: ${words(`side ${turn}`)}`));
      }
    }
    const written = writes.mock.calls.reduce((sum, [piece]) => sum + piece.bytes, 0);
    const last = chat(...history.slice(0, -1));
    const again = await session.once(last, { source, contextSize: 4096 });
    expect(again.promptTokens - again.cachedTokens).toBeLessThan(16);

    using sizes = spyOn(Context.prototype, "stateSize");
    using alone = diskCache();
    await alone.once(last, { source, contextSize: 4096 });
    const finalState = Math.max(...sizes.mock.results.map(({ value }) => value));
    expect(written).toBeGreaterThan(finalState / 2);
    expect(written).toBeLessThan(2 * finalState);
  },
);

test("other answers go on while a conversation is written and read back", async () => {
  using cache = diskCache();
  await cache.once();
  const disk = Promise.withResolvers();
  const { read, write } = Disk.prototype;
  const stalled = (method) =>
    async function (...inputs) {
      await disk.promise;
      return method.apply(this, inputs);
    };
  using reads = spyOn(Disk.prototype, "read").mockImplementation(stalled(read));
  using writes = spyOn(Disk.prototype, "write").mockImplementation(stalled(write));
  await using engine = await load(model, { ...cache.settings, slots: 2 });
  for (const seed of [2, 3, 4, 5]) await ask(engine, noise(200, seed));
  let restored: ReturnType<typeof ask> | undefined;
  const bystander = await ask(engine, noise(20, 6), { ...TRACED, maxTokens: 200 }, (part) => {
    if (part.type === "logprobs") restored ??= ask(engine, prompt);
  });
  expect([bystander.completionTokens, reads.mock.calls.length, writes.mock.calls.length]).toEqual([
    200, 1, 1,
  ]);
  disk.resolve();
  expect((await restored).cachedTokens).toBe(299);
});

test("the first release's files count toward the cap, and go when their model loads", async () => {
  using cache = diskCache(700_000);
  const stem = `${"a".repeat(24)}-${"b".repeat(24)}`;
  const folders = [modelAt(model).id.slice("sha256:".length), "c".repeat(64)];
  for (const [folder, bytes] of [
    [folders[0], 100],
    [folders[1], 500_000],
  ]) {
    mkdirSync(join(cache.directory, folder), { recursive: true });
    for (const extension of ["state", "json"]) {
      writeFileSync(join(cache.directory, folder, `${stem}.${extension}`), Buffer.alloc(bytes / 2));
    }
  }
  await cache.once();
  expect(cache.files()).toEqual(cache.files(".piece"));
  expect((await cache.once()).cachedTokens).toBe(299);
});

test.each([
  ["slots", { slots: 3 }],
  ["shared cells", { slots: 2, options: { ...EXACT, sharedCells: true } }],
  ["less room", { contextSize: 303 }],
])("an engine with other %s uses the same entry", async (_, change) => {
  using cache = diskCache();
  const cold = await cache.once(prompt, { request: { maxTokens: 3 } });
  const warm = await cache.once(
    prompt,
    change.contextSize ? change : { ...change, request: { maxTokens: 3 } },
  );
  expect(warm.cachedTokens).toBe(299);
  expect(distance(cold, warm)).toBeLessThan(ROUNDING);
});

test.each([
  ["weights", () => ({ source: tinyGguf("chat", { seed: 2 }) })],
  [
    "adapters",
    () => ({ source: { ...modelAt(model, { adapter: tinyGguf("adapter") }), id: modelAt(model).id } }),
  ],
  ["cache types", () => ({ options: { ...EXACT, cacheTypeK: "f16" } })],
  ["positions", () => ({ options: { ...EXACT, ropeFrequencyBase: 500 } })],
  ["scope", () => ({ request: { cacheScope: "key" } })],
])("an engine with other %s misses, and leaves the entry alone", async (_, change) => {
  using cache = diskCache();
  await cache.once();
  expect((await cache.once(prompt, change())).cachedTokens).toBe(0);
  expect((await cache.once()).cachedTokens).toBe(299);
});

test("a model with long and short RoPE factors keeps the states of each apart", async () => {
  using cache = diskCache();
  const factors = (name, value) => ({
    name: `rope_factors_${name}.weight`,
    shape: [16],
    data: new Float32Array(16).fill(value),
  });
  const source = tinyGguf("chat", {
    metadata: { "llama.rope.scaling.type": "longrope", "llama.rope.scaling.original_context_length": 512 },
    tensors: [factors("short", 1), factors("long", 4)],
  });
  const short = await cache.once(prompt, { source, contextSize: 512 });
  const long = await cache.once(prompt, { source, contextSize: 1024 });
  expect([long.cachedTokens, distance(short, long) > ROUNDING]).toEqual([0, true]);
  expect((await cache.once(prompt, { source, contextSize: 2048 })).cachedTokens).toBe(299);
});

const flipByte = (path) => {
  const bytes = readFileSync(path);
  bytes[bytes.length >> 1] ^= 0x40;
  writeFileSync(path, bytes);
};

test.each([
  ["a flipped bit", flipByte],
  ["a truncated file", (path) => truncateSync(path, 5000)],
  ["a missing file", (path) => rmSync(path)],
  ["an empty file", (path) => truncateSync(path, 0)],
  ["a file of another kind", (path) => writeFileSync(path, '{"version":2}')],
])("%s is a miss with the right answer, and is replaced", async (_, damage) => {
  using cache = diskCache();
  const cold = await cache.once();
  damage(cache.files()[0]);
  const again = await cache.once();
  expect(again.cachedTokens).toBe(0);
  expect(distance(cold, again)).toBe(0);
  expect((await cache.once()).cachedTokens).toBe(299);
});

test("a header that lists the wrong tokens cannot cause a wrong answer", async () => {
  using cache = diskCache();
  await cache.once();
  const [path] = cache.files();
  const other = noise(300, 2);
  writeFileSync(path, readFileSync(path, "latin1").replace(prompt.join(), other.join()), "latin1");
  const answer = await cache.once(other);
  expect(answer.cachedTokens).toBe(0);
  expect(distance(answer, await cache.once(other, { promptCache: undefined }))).toBe(0);
});

test("the cap drops the least recently used entry, whichever model it belongs to", async () => {
  // An entry is about 320 kB, so two fit.
  using cache = diskCache(800_000);
  const source = tinyGguf("chat", { seed: 2 });
  await cache.once();
  await cache.once(prompt, { source });
  await Bun.sleep(20);
  await cache.once();
  await cache.once(noise(300, 3));
  expect(cache.files()).toHaveLength(2);
  expect((await cache.once()).cachedTokens).toBe(299);
  expect((await cache.once(prompt, { source })).cachedTokens).toBe(0);
});

test("a state larger than the whole cap is not kept, and evicts nothing", async () => {
  using cache = diskCache(400_000);
  await cache.once();
  const before = cache.files();
  await cache.once(noise(900, 2));
  expect(cache.files()).toEqual(before);
});

test("nothing is written for cachePrompt: false, or after clearCache", async () => {
  using cache = diskCache();
  await cache.once(prompt, { request: { cachePrompt: false } });
  const engine = await load(model, cache.settings);
  await ask(engine, prompt);
  await engine.clearCache();
  await engine.close();
  expect(cache.files()).toEqual([]);
});

test("a cache folder that cannot be written does not fail a request", async () => {
  using cache = diskCache();
  writeFileSync(cache.directory, "not a folder");
  await using engine = await load(model, cache.settings);
  await ask(engine, prompt);
  expect((await ask(engine, noise(300, 2), TRACED)).completionTokens).toBe(8);
});
