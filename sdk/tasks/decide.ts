import * as v from "valibot";
import { type Check, expectThat, quote } from "../conformance/check.ts";
import type { DecideRequest, DecideResult, Question } from "../decision.ts";
import { checkCount } from "./limits.ts";
import { count, type Fields, finite, list } from "./schemas.ts";
import type { TaskFor } from "./task.ts";

function findFault({ answers }: DecideResult, { questions }: DecideRequest): string | undefined {
  const index = questions.findIndex(({ options }, index) => {
    const given = answers[index]?.probabilities ?? [];
    const sum = given.reduce((total, share) => total + share, 0);
    return given.length !== options.length || !(Math.abs(sum - 1) < 0.001);
  });
  if (index < 0) return undefined;
  return `no probability for each option of question ${index + 1}, or ones that do not add up to 1. See "berth logs".`;
}

const answersEach: Check = {
  name: "decide: gives each option a probability, whatever else is asked",
  async run({ engine, signal }) {
    const options = (...names: string[]) => names.map((name) => ({ name }));
    const first: Question = { type: "choice", instructions: "Its colour?", options: options("red", "blue") };
    const last: Question = { type: "score", instructions: "Its size?", options: options("1", "2", "3") };
    const ask = async (...questions: Question[]): Promise<number[]> => {
      const request: DecideRequest = { state: [{ type: "text", text: "A small red ball." }], questions };
      const result = await engine.decide?.(request, signal);
      expectThat(result && !findFault(result, request), `expected probabilities, got ${quote(result)}`);
      return result.answers.at(-1)?.probabilities ?? [];
    };
    const [together, alone] = [await ask(first, last), await ask(last)];
    expectThat(
      together.every((share, index) => Math.abs(share - (alone[index] ?? 0)) < 0.1),
      `a question got ${quote(alone)} alone, and ${quote(together)} after another`,
    );
  },
};

export const decideTask: TaskFor<"decide"> = {
  verb: "answer typed questions",
  mode: "completion",
  streams: false,
  settings: {
    images: ({ state }) => state.some(({ type }) => type === "image"),
    templateArguments: ({ templateArguments = {} }) => Object.keys(templateArguments).length > 0,
  },
  contract: v.object({
    answers: v.array(v.object({ probabilities: v.array(finite), labelMass: v.optional(finite) })),
    promptTokens: count,
    cachedTokens: v.optional(count),
  } satisfies Fields<DecideResult>),
  needed: v.object({ answers: v.array(v.object({ probabilities: list })) }),
  checkRequest: ({ questions }) => checkCount("questions", questions.length),
  findFault,
  tally: ({ promptTokens, cachedTokens }) => ({ promptTokens, cachedTokens }),
  checks: [answersEach],
};
