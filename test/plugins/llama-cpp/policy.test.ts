import { expect, test } from "bun:test";
import { decide } from "../../../plugins/llama-cpp/generate/policy.ts";
import { simulate, WAIT_BOUND } from "./simulation.ts";

const simulateMany = (count, policy = decide) =>
  Array.from({ length: count }, (_, index) => simulate(index + 1, policy));

test(`in 2,000 seeded schedules every request ends, within ${WAIT_BOUND} times the work ahead of it`, () => {
  const results = simulateMany(2000);
  expect(results.filter(({ parks }) => parks > 0).length).toBeGreaterThan(200);
});

test("the simulation notices a policy that lets a parked job straight back in", () => {
  const eager = (snapshot) => {
    const parked = snapshot.jobs.find(({ stage }) => stage === "parked");
    return parked && snapshot.freeSlots > 0 ? { type: "start", job: parked } : decide(snapshot);
  };
  expect(() => simulateMany(2000, eager)).toThrow(/spins|waited/);
});

test("a long prompt is read beside a stream of shorter ones, which would starve it if they always went first", () => {
  const request = (id, prompt) => ({ id, at: id >> 1, prompt, room: 1, answer: 1, leavesAt: Infinity });
  const requests = Array.from({ length: 240 }, (_, id) => request(id, id === 0 ? 3023 : 520));
  const schedule = { slots: 4, window: 4096, batch: 512, pool: Infinity, slidingCells: Infinity, requests };
  expect(simulate(1, decide, schedule).worst).toBeLessThanOrEqual(WAIT_BOUND);
  expect(() => simulate(1, (snapshot) => decide({ ...snapshot, steps: 0 }), schedule)).toThrow(/waited/);
});
