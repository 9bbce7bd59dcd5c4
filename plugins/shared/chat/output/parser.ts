import type { OutputParser } from "../types.ts";
import { AnswerReader } from "./answer-reader.ts";
import type { AnswerPlan } from "./plan.ts";
import { readAnswer } from "./read-answer.ts";
import { readMessages } from "./read-messages.ts";

/** Cheap enough for the thread that decodes. */
export function createParser(plan: AnswerPlan): OutputParser {
  const { messages } = plan.markers;
  return new AnswerReader(plan, (answer) =>
    messages ? readMessages(answer, plan, messages) : readAnswer(answer, plan),
  );
}
