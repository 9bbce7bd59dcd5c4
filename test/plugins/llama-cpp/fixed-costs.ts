import { spyOn } from "bun:test";
import { StepCosts } from "../../../plugins/llama-cpp/speculation/step-costs.ts";

/** Until it is disposed, engines take a guess to cost what it does on a GPU, so that a busy machine changes nothing. */
export function fixedCosts(perToken = 0.05) {
  const spies = new DisposableStack();
  const checking = (_, limit) => Array.from({ length: limit + 1 }, (_, depth) => perToken * depth);
  spies.use(spyOn(StepCosts.prototype, "ofChecking").mockImplementation(checking));
  spies.use(spyOn(StepCosts.prototype, "ofDrafting").mockReturnValue(perToken));
  spies.use(spyOn(StepCosts.prototype, "wantsPlainStep").mockReturnValue(false));
  return spies;
}
