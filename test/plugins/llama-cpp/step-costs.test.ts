import { expect, test } from "bun:test";
import { join } from "node:path";
import { Speculator } from "../../../plugins/llama-cpp/speculation/speculator.ts";
import { StepCosts } from "../../../plugins/llama-cpp/speculation/step-costs.ts";
import { scratchDirectory } from "./harness.ts";

/**
 * The speed, as a multiple of plain decoding's, with a drafter that is right 3 times in 4, on a device where each
 * token adds `tokenCost` to a step. The first step with a guess takes `firstMs` longer.
 */
async function speedWith(tokenCost, { answers = 1, steps = 400, firstMs = 0, costs = new StepCosts() } = {}) {
  const drafter = {
    chances: (_, limit) => new Array(limit).fill(0.75),
    draft: (runs, depth) => runs.map(() => ({ tokens: new Array(depth).fill(0) })),
  };
  const speculator = new Speculator({ trims: true, outputs: 33, contextSize: 4096 }, [drafter], costs);
  const runs = Array.from({ length: answers }, () => ({ job: { tokens: [], room: 1000 } }));
  const msAt = (depth) => 10 * (1 + tokenCost * (answers * (depth + 1) - 1));
  let [tokens, ms] = [0, 0];
  for (let step = 0; step < steps; step++) {
    const depth = (await speculator.guess(runs, 500)).get(runs[0])?.tokens.length ?? 0;
    costs.noteStep(answers, depth, msAt(depth) + (depth > 0 && tokens === step ? firstMs : 0));
    tokens += (1 - 0.75 ** (depth + 1)) / 0.25;
    ms += msAt(depth);
  }
  return (tokens / ms) * msAt(0);
}

test("guesses go as far as this device makes them pay, and stop where they do not", async () => {
  expect(await speedWith(0.02)).toBeGreaterThan(3);
  expect(await speedWith(0.3)).toBeGreaterThan(1.38);
  expect(await speedWith(0.9)).toBeGreaterThan(0.95);
});

test("a first guess that waits for a kernel to be compiled does not put the engine off", async () => {
  expect(await speedWith(0.02, { firstMs: 2000, steps: 100 })).toBeGreaterThan(2.5);
});

test("three answers guess too where tokens are cheap", async () => {
  expect(await speedWith(0.02, { answers: 3 })).toBeGreaterThan(2);
});

test("the next load starts from what was measured", async () => {
  using folder = scratchDirectory();
  const path = join(folder.path, "costs", "model.json");
  const first = await StepCosts.recall(path);
  expect(await speedWith(0.9, { steps: 10, costs: first })).toBeLessThan(0.8);
  await speedWith(0.9, { steps: 100, costs: first });
  await first.remember();
  expect(await speedWith(0.9, { steps: 10, costs: await StepCosts.recall(path) })).toBeGreaterThan(0.95);
});
