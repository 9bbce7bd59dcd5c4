import { expect, test } from "bun:test";
import fc from "fast-check";
import { planEviction } from "../../../core/scheduler/memory-plan.ts";
import { shortageOf } from "../../../core/scheduler/refusal.ts";
import { capacityOf, Rooms } from "../../../core/scheduler/room.ts";
import { Sizer } from "../../../core/scheduler/sizer.ts";

const GiB = 2 ** 30;
const gpu = (gib, extra = {}) => ({
  id: "gpu",
  name: "GPU",
  totalBytes: 24 * GiB,
  freeBytes: gib * GiB,
  unified: false,
  ...extra,
});
const ram = (gib, ...devices) => ({ ramBytes: gib * GiB, devices });
const onGpus = (devices) => ({ ramBytes: 0, vramBytes: 0, devices });
// About an 8B model at 4 bits.
const demand = (extra = {}, placement = "split") => ({
  name: "m",
  estimate: { fixedBytes: 5 * GiB, bytesPerToken: 128 * 1024, placement },
  trainedContext: 131_072,
  ...extra,
});
/** The best shape for a backend that only estimates, or else the smallest. */
const planShape = ({ estimate, ...wish }, room) =>
  new Sizer({}, { to: async () => ({ plans: false, estimate }) }).closest(
    { backend: {}, context: { model: { files: [] } } },
    wish,
    room,
  );
const size = async (...args) => {
  const { contextSize, slots } = await planShape(...args);
  return [contextSize, slots];
};

test.each([
  ["plenty of room gives the default, not the trained length", {}, ram(128), [32_768, 4]],
  ["less room costs slots first", {}, ram(13.6), [32_768, 1]],
  ["and then the window", {}, ram(6.5), [12_288, 1]],
  ["a short trained length is the ceiling", { trainedContext: 512 }, ram(128), [512, 4]],
  ["a set context costs slots and is never shrunk", { contextSize: 32_768 }, ram(13.6), [32_768, 1]],
  ["set slots cost context", { slots: 8 }, ram(13.6), [8704, 8]],
  ["a goal may go up to the trained length", { contextGoal: 1e9, slots: 1 }, ram(128), [131_072, 1]],
  ["a request's window grows to a power of two", { minContextSize: 66_000 }, ram(256), [131_072, 4]],
  ["or to just what it needs, if no more fits", { minContextSize: 66_000 }, ram(13.06), [66_000, 1]],
])("%s", async (_, extra, capacity, expected) => {
  expect(await size(demand(extra), capacity)).toEqual(expected);
});

test("a model stays wholly on the GPU if it can, and else spills into RAM only if its backend can", async () => {
  expect((await planShape(demand(), ram(256, gpu(8)))).memory.ramBytes).toBe(0);
  const small = ram(16, gpu(4));
  expect((await planShape(demand(), small)).memory).toMatchObject({
    vramBytes: 4 * GiB,
    ramBytes: 1.5 * GiB,
  });
  expect(shortageOf(await planShape(demand({}, "accelerator"), small), small).availableBytes).toBe(4 * GiB);
  expect((await planShape(demand({}, "ram"), small)).memory.vramBytes).toBe(0);
});

test("on unified memory, the GPU's working set caps only what must be on the GPU", async () => {
  const mac = ram(13, gpu(4, { unified: true }));
  const short = async (placement) =>
    shortageOf(await planShape(demand({}, placement), mac), mac)?.availableBytes;
  expect(await Promise.all(["ram", "split", "accelerator"].map(short))).toEqual([
    undefined,
    undefined,
    4 * GiB,
  ]);
  expect((await planShape(demand(), mac)).memory).toMatchObject({ ramBytes: 5.5 * GiB, vramBytes: 0 });
});

test("a plan fits if any would, and keeps what was set", async () => {
  const optional = (max) => fc.option(fc.integer({ min: 1, max }), { nil: undefined });
  const wishes = fc.record({
    contextSize: optional(200_000),
    slots: optional(8),
    trainedContext: optional(200_000),
  });
  const rooms = fc.record({
    ramBytes: fc.integer({ min: 0, max: 64 * GiB }),
    devices: fc.constantFrom([], [gpu(4)], [gpu(24)]),
  });
  await fc.assert(
    fc.asyncProperty(wishes, rooms, async (wish, room) => {
      const shape = await planShape(demand(wish), room);
      const { ramBytes, vramBytes } = capacityOf(room);
      const smallest = 5 * GiB + 128 * 1024 * (wish.contextSize ?? 512) * (wish.slots ?? 1);
      if (smallest <= ramBytes + vramBytes) expect(shortageOf(shape, room)).toBeUndefined();
      expect([shape.contextSize, shape.slots]).toEqual([
        wish.contextSize ?? shape.contextSize,
        wish.slots ?? shape.slots,
      ]);
    }),
    { seed: 6, numRuns: 500 },
  );
});

test("eviction takes leaving, then idle, then busy, then pinned models, and no more than it needs", () => {
  const resident = (name, activity, lastUsedAt, pinned = false) => ({
    name,
    activity,
    lastUsedAt,
    pinned,
    memory: { ramBytes: GiB },
  });
  const residents = [
    resident("pinned", "idle", 0, true),
    resident("busy", "busy", 1),
    resident("recent", "idle", 3),
    resident("old", "idle", 2),
    resident("leaving", "leaving", 9),
  ];
  const victims = (gib) =>
    planEviction({ ramBytes: gib * GiB }, residents, capacityOf(ram(6)))
      .map(({ name }) => name)
      .reverse();
  const order = ["leaving", "old", "recent", "busy", "pinned"];
  for (let count = 0; count <= 5; count++) expect(victims(count + 1)).toEqual(order.slice(0, count));
});

test("only a model on the same GPU is evicted to make room there", () => {
  const resident = (memory) => ({ activity: "idle", lastUsedAt: 0, pinned: false, memory });
  const residents = [{ ramBytes: GiB }, onGpus({ a: GiB }), onGpus({ b: GiB }), onGpus({ gpu: GiB })].map(
    resident,
  );
  const capacity = capacityOf(ram(1, gpu(1, { id: "a" }), gpu(1, { id: "b" })));
  // The last does not say which GPU it is on.
  expect(planEviction(onGpus({ a: GiB }), residents, capacity)).toEqual([residents[1], residents[3]]);
});

test("a GPU's room follows other programs, and not Berth's own models", () => {
  const rooms = new Rooms(GiB);
  const ours = [onGpus({ a: 10 * GiB })];
  const read = (free, settled = [], all = settled) =>
    rooms.observe("b", { devices: [gpu(free, { id: "a" })] }, { settled, all }).devices[0].freeBytes / GiB;
  expect(read(23)).toBe(23);
  expect(read(12.75, ours)).toBe(23);
  expect(read(18, [], ours)).toBe(23);
  expect(read(5, ours)).toBe(15);
  expect(read(13, ours)).toBe(23);
  expect(read(22.75)).toBe(22.75);
});

test("a first-version plugin's unified GPU counts by its size, whatever it calls free", async () => {
  const { id, ...accelerator } = gpu(1, { unified: true });
  const room = new Rooms(64 * GiB).observe("b", { accelerator }, { settled: [], all: [] });
  expect(await size(demand({}, "accelerator"), room)).toEqual([32_768, 2]);
});
