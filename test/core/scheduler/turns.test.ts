// The real scheduler over workers that only pass time, which here is a counter.
import { afterEach, expect, jest, setSystemTime, test } from "bun:test";
import fc from "fast-check";
import { WorkerPool } from "../../../core/backends/worker/pool.ts";
import { bindInference } from "../../../core/scheduler/inference.ts";
import { Scheduler } from "../../../core/scheduler/scheduler.ts";
import { effectiveSettings } from "../../../core/scheduler/settings/effective.ts";

const LOAD = 20;
const LONGEST_ANSWER = 9;
const silent = { info() {}, warn() {}, error() {} };
const settle = () => new Promise((resolve) => setImmediate(resolve));

const planOf = (name, ramBytes) => ({
  ...{
    name,
    signature: name,
    stored: { id: name },
    backend: { name: "b" },
    minContextSize: 0,
    keepAliveMs: -1,
  },
  description: { capabilities: ["generate"] },
  shape: { contextSize: 512, slots: 4, memory: { ramBytes, vramBytes: 0 } },
  capacity: { ramBytes: 100, vramBytes: 0 },
  context: { model: { directory: "/nowhere" } },
});

/** Each client sends its requests one after another: `[model, how long its answer takes]`. */
async function simulate(sizes, clients) {
  const timers = [];
  let now = 0;
  const pass = (ticks) => new Promise((wake) => timers.push({ at: now + ticks, wake }));
  const outcome = { loads: 0, longestWait: 0, answered: 0, mostMemory: 0 };
  const scheduler = new Scheduler({
    maxQueue: 256,
    logger: silent,
    takeWorker({ shape }) {
      outcome.loads++;
      const held = [...scheduler.runners].reduce((sum, { memory }) => sum + memory.ramBytes, 0);
      outcome.mostMemory = Math.max(outcome.mostMemory, held + shape.memory.ramBytes);
      const { promise: exited, resolve: exit } = Promise.withResolvers();
      const call = () => pass(LOAD).then(() => ({}));
      return { isAlive: true, exited, call, stop: exit, discard: exit };
    },
  });
  setSystemTime(1);
  for (const requests of clients) {
    void (async () => {
      for (const [model, ticks] of requests) {
        const askedAt = now;
        using _lease = await scheduler.acquire(
          planOf(`m${model}`, sizes[model]),
          new AbortController().signal,
        );
        outcome.longestWait = Math.max(outcome.longestWait, now - askedAt);
        await pass(ticks);
        outcome.answered++;
      }
    })();
  }
  for (await settle(); timers.length > 0; await settle()) {
    const { at, wake } = timers.sort((a, b) => a.at - b.at).shift();
    now = at;
    setSystemTime(Date.now() + 1);
    wake();
  }
  return outcome;
}

afterEach(() => {
  setSystemTime();
  jest.useRealTimers();
});

test("32 clients of two models that do not fit together share their loads", async () => {
  const clients = Array.from({ length: 32 }, (_, client) =>
    [0, 1, 2].map((turn) => [(client + turn) % 2, 5]),
  );
  const { answered, loads } = await simulate([60, 60], clients);
  expect(answered).toBe(96);
  expect(loads).toBeLessThanOrEqual(4);
});

test("two busy models, either of which could make room, do not starve a third", async () => {
  const steady = (model, first) => [[model, first], ...Array(100).fill([model, 8])];
  const clients = [steady(0, 2), steady(1, 4), steady(0, 6), steady(1, 8), [[2, 1]]];
  expect((await simulate([50, 50, 50], clients)).longestWait).toBeLessThanOrEqual(
    3 * (LOAD + LONGEST_ANSWER),
  );
});

test("every request ends, within memory, and waits for at most one turn of each model", async () => {
  const request = fc.tuple(fc.nat(3), fc.integer({ min: 1, max: LONGEST_ANSWER }));
  const property = fc.asyncProperty(
    fc.array(fc.constantFrom(10, 30, 50, 60, 100), { minLength: 4, maxLength: 4 }),
    fc.array(fc.array(request, { maxLength: 12 }), { maxLength: 12 }),
    async (sizes, clients) => {
      const { answered, longestWait, mostMemory } = await simulate(sizes, clients);
      expect(answered).toBe(clients.flat().length);
      expect(mostMemory).toBeLessThanOrEqual(100);
      // The turn under way, those of the three other models, and its own load.
      expect(longestWait).toBeLessThanOrEqual(4 * (LOAD + LONGEST_ANSWER) + LOAD);
    },
  );
  await fc.assert(property, { seed: 28, numRuns: 200 });
});

test.each([
  ["a short prompt is queued while its model loads", 10, [true, true]],
  ["one that may be too long is queued only once the engine has it", 600, [false, true]],
])("%s", async (_, length, expected) => {
  const load = Promise.withResolvers();
  const worker = { isAlive: true, exited: new Promise(() => {}), call: () => load.promise };
  worker.stream = async function* () {
    yield await new Promise(() => {});
  };
  const scheduler = new Scheduler({ maxQueue: 9, logger: silent, takeWorker: () => worker });
  const planner = {
    plan: async () => ({ ...planOf("m", 1), settings: effectiveSettings({}), defaults: {} }),
    withWeights: async (plan) => plan,
  };
  const inference = bindInference(planner, scheduler, { signal: new AbortController().signal });
  const isQueued = () => Promise.race([inference.queued.then(() => true), settle().then(() => false)]);
  void inference.generate({ model: "m" }, { input: { type: "text", prompt: "x".repeat(length) } }).next();
  const duringLoad = await isQueued();
  load.resolve({ methods: ["generate"], settings: ["textInput"] });
  expect([duringLoad, await isQueued()]).toEqual(expected);
});

test("an idle worker that died does not take its replacement with it when its time is up", async () => {
  jest.useFakeTimers();
  const workers = [];
  const pool = new WorkerPool(() => {
    const end = () => {
      worker.isAlive = false;
    };
    const worker = { isAlive: true, discard: end };
    workers.push(worker);
    return worker;
  });
  await pool.use({ name: "b" }, async () => {});
  workers[0].isAlive = false;
  await pool.use({ name: "b" }, async () => jest.advanceTimersByTime(60_000));
  expect(workers.map(({ isAlive }) => isAlive)).toEqual([false, true]);
  jest.advanceTimersByTime(60_000);
  expect(workers[1].isAlive).toBe(false);
});
