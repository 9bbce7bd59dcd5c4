import { expect, test } from "bun:test";
import { join } from "node:path";
import { Speculator } from "../../../plugins/llama-cpp/speculation/speculator.ts";
import { StepCosts } from "../../../plugins/llama-cpp/speculation/step-costs.ts";
import { scratchDirectory } from "./harness.ts";

/** The mean depth that is chosen for a drafter that is right 3 times in 4, where each token adds `tokenCost` to a step. */
async function meanDepth(tokenCost, { answers = 1, steps = 400, costs = new StepCosts() } = {}) {
  const drafter = {
    chances: (_, limit) => new Array(limit).fill(0.75),
    draft: (runs, depth) => runs.map(() => ({ tokens: new Array(depth).fill(0) })),
  };
  const speculator = new Speculator({ trims: true, outputs: 33, contextSize: 4096 }, [drafter], costs);
  const runs = Array.from({ length: answers }, () => ({ job: { tokens: [], room: 1000 } }));
  let sum = 0;
  for (let step = 0; step < steps; step++) {
    const depth = (await speculator.guess(runs, 500)).get(runs[0])?.tokens.length ?? 0;
    costs.noteStep(answers, depth, 10 * (1 + tokenCost * (answers * (depth + 1) - 1)));
    sum += depth;
  }
  return sum / steps;
}

test("guesses go as far as this device makes them pay, and stop where they do not", async () => {
  expect(await meanDepth(0.02)).toBeGreaterThan(6);
  expect(await meanDepth(0.3)).toBeWithin(1, 3);
  expect(await meanDepth(0.9)).toBeLessThan(0.15);
});

test("three answers guess too where tokens are cheap", async () => {
  expect(await meanDepth(0.02, { answers: 3 })).toBeGreaterThan(3);
});

test("the next load starts from what was measured", async () => {
  using folder = scratchDirectory();
  const path = join(folder.path, "costs", "model.json");
  const first = await StepCosts.recall(path);
  expect(await meanDepth(0.9, { steps: 10, costs: first })).toBeGreaterThan(0);
  await meanDepth(0.9, { steps: 50, costs: first });
  await first.remember();
  expect(await meanDepth(0.9, { steps: 10, costs: await StepCosts.recall(path) })).toBe(0);
});
