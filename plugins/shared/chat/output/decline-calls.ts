// Keeps a model from making a call, as under `tool_choice: none`. A grammar can ban a trigger that is one
// token. One of several tokens would be stopped only at its last, with the others already in the text.
// So the model may finish such a trigger, and is then made to write a note, which the caller never sees.

import { constraintOf } from "../grammar/answers.ts";
import { textWithout } from "../grammar/free-text.ts";
import { ANYTHING, literal } from "../grammar/rules.ts";
import type { AnswerReader } from "./answer-reader.ts";
import type { Reading } from "./cursor.ts";
import type { AnswerPlan } from "./plan.ts";

const NOTE = " (No tool can be used now, so I will answer in plain words.)\n\n";
/** No format's call begins with any other character. */
const FIRST_OF_WORDS = "[^<>{`\\[\\] \\n]";

/** Lets text run free, but for a trigger in one token if no tool may be called. */
export function holdForText(answer: AnswerReader, plan: AnswerPlan): void {
  const { trigger, weakTrigger } = plan.format ?? {};
  if (plan.tools.length > 0 || trigger === undefined || weakTrigger) answer.hold();
  else answer.holdWhileIdle(() => constraintOf(plan, (rules) => textWithout(rules, [trigger])));
}

/** Drops the call that has just begun. Returns whether the model goes on with an answer in words. */
export function* turnToWords(answer: AnswerReader, plan: AnswerPlan): Reading<boolean> {
  const { cursor } = answer;
  cursor.advance(cursor.rest.length);
  answer.hold(() => constraintOf(plan, () => `${literal(NOTE)} ${FIRST_OF_WORDS} ${ANYTHING}`));
  if (!(yield* cursor.take(NOTE))) return false;
  yield* cursor.skipSpace();
  holdForText(answer, plan);
  if (answer.hasText && cursor.rest !== "") answer.text("\n\n");
  return true;
}
