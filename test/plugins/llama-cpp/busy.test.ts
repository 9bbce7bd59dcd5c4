// What a busy engine must not do to a request: hang it, starve it, or take it down with another.
import { expect, spyOn, test } from "bun:test";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { Disk } from "../../../plugins/llama-cpp/cache/disk.ts";
import { SAVE_BYTES } from "../../../plugins/llama-cpp/cache/saver.ts";
import { Job } from "../../../plugins/llama-cpp/generate/job.ts";
import { Context } from "../../../plugins/llama-cpp/native/context.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { CAN_MOUNT, smallDisk } from "../../support/small-disk.ts";
import {
  ask,
  distance,
  EXACT,
  load,
  noise,
  ROUNDING,
  requestFor,
  scratchDirectory,
  TRACED,
} from "./harness.ts";

const model = tinyGguf();
const pooled = { ...EXACT, sharedCells: true, speculation: "none" };

/** Holds up a method of `Disk` until it is disposed. `entered` settles at the first call. */
function stalled(name) {
  const [gate, entered, real] = [Promise.withResolvers(), Promise.withResolvers(), Disk.prototype[name]];
  const spy = spyOn(Disk.prototype, name).mockImplementation(async function (...inputs) {
    entered.resolve();
    await gate.promise;
    return real.apply(this, inputs);
  });
  const open = () => {
    gate.resolve();
    spy.mockRestore();
  };
  return { entered: entered.promise, open, [Symbol.dispose]: open };
}

test("four answers that fill the pool when the youngest has one token to go all finish", async () => {
  await using engine = await load(model, { options: pooled, slots: 4, contextSize: 1024 });
  const sizes = [
    [57, 260],
    [57, 260],
    [57, 260],
    [58, 200],
  ];
  const answers = await Promise.all(
    sizes.map(([length, maxTokens], seed) => ask(engine, noise(length, seed), { ...TRACED, maxTokens })),
  );
  expect(answers.map(({ completionTokens }) => completionTokens)).toEqual([260, 260, 260, 200]);
});

test("a long prompt is not starved by shorter ones that keep coming", async () => {
  await using engine = await load(model, { slots: 4, contextSize: 4096 });
  let [later, done] = [0, false];
  const long = ask(engine, noise(3023, "long"), { maxTokens: 1 }).finally(() => {
    done = true;
  });
  const keepAsking = async () => {
    while (!done && later < 40) await ask(engine, noise(520, later++), { maxTokens: 1 });
  };
  await Promise.all([long, keepAsking(), keepAsking(), keepAsking()]);
  expect(later).toBeLessThan(16);
});

test("a caller that leaves while its slot is filled harms nobody, and its sampler cannot be used again", async () => {
  using cache = scratchDirectory();
  const settings = { options: EXACT, slots: 2, promptCache: { directory: cache.path, maxBytes: 1e9 } };
  {
    await using before = await load(model, settings);
    await ask(before, noise(300, 1));
  }
  await using engine = await load(model, settings);
  using created = spyOn(Job, "create");
  using disk = stalled("read");
  const caller = new AbortController();
  const leaver = engine
    .generate(requestFor(noise(300, 1)), caller.signal)
    .next()
    .catch((error) => error);
  await disk.entered;
  // The restore holds up neither this request's start nor its steps.
  expect((await ask(engine, noise(20, 2), TRACED)).completionTokens).toBe(8);
  caller.abort();
  expect((await leaver).code).toBe("cancelled");
  const bystander = ask(engine, noise(20, 3), { ...TRACED, maxTokens: 40 }, disk.open);
  expect((await bystander).completionTokens).toBe(40);
  expect((await ask(engine, noise(300, 1))).cachedTokens).toBe(299);

  const job = await created.mock.results[0].value;
  expect(() => job.advance(() => new Float32Array(400), [])).toThrow(/used after it had been freed/);
});

test.each(["chat", "sliding-window", "hybrid"])(
  "a %s model's large conversation leaves the pool a part at a time, with steps between, and comes back whole",
  async (kind) => {
    await using engine = await load(tinyGguf(kind), { options: pooled, slots: 5, contextSize: 1280 });
    const prompt = noise(900, "large");
    const cold = await ask(engine, prompt, TRACED);
    // One real part would hold all of so small a model's conversation.
    using _small = smallParts();
    const events = [];
    const { readState } = Context.prototype;
    using _reads = spyOn(Context.prototype, "readState").mockImplementation(function (id, state, into) {
      if (state === "whole") events.push("read");
      return readState.call(this, id, state, into);
    });
    await ask(engine, noise(10, "stream"), { ...TRACED, maxTokens: 500 }, () => events.push("token"));
    expect(events.join(" ").match(/read( token)+/g).length).toBeGreaterThan(3);
    const warm = await ask(engine, prompt, TRACED);
    expect(warm.cachedTokens).toBeGreaterThan(880);
    expect(distance(warm, cold)).toBeLessThan(ROUNDING);
  },
);

test.skipIf(!CAN_MOUNT)(
  "a disk that fills up during a save costs only that save (needs user namespaces)",
  async () => {
    using folder = scratchDirectory();
    using disk = await smallDisk(folder.path);
    const [program, ...words] = [
      ...disk.enter,
      process.execPath,
      join(import.meta.dirname, "full-disk-child.ts"),
      folder.path,
    ];
    const { signal, stdout, stderr } = spawnSync(program, words, { encoding: "utf8" });
    expect([signal, stdout]).toEqual([null, "1\n"]);
    expect(stderr).toContain("could not save a prompt: ENOSPC");
  },
);

test("plain, window and hybrid models are all saved in pieces", async () => {
  for (const kind of ["chat", "sliding-window", "hybrid"]) {
    using cache = scratchDirectory();
    using writes = spyOn(Disk.prototype, "write");
    {
      await using engine = await load(tinyGguf(kind), {
        promptCache: { directory: cache.path, maxBytes: 1e9 },
      });
      await ask(engine, noise(200, 1));
    }
    expect([kind, writes.mock.calls.some(([piece]) => piece.kind === "rows")]).toEqual([kind, true]);
  }
});

function smallParts() {
  const { part } = SAVE_BYTES;
  SAVE_BYTES.part = 64 * 1024;
  return { [Symbol.dispose]: () => Object.assign(SAVE_BYTES, { part }) };
}
