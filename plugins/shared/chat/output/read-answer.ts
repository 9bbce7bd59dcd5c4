import { openersOf } from "../formats/tool-formats.ts";
import type { ToolFormat } from "../formats/types.ts";
import { answerConstraint, callsConstraint, isHeld } from "../grammar/answers.ts";
import type { AnswerReader } from "./answer-reader.ts";
import type { Reading, TextCursor } from "./cursor.ts";
import { holdForText, turnToWords } from "./decline-calls.ts";
import type { AnswerPlan } from "./plan.ts";
import { beginsCall, headsOf, lookForHead, readCalls } from "./read-calls.ts";
import { readThought } from "./read-thought.ts";

/** Reads a thought, then text, then calls, any of which may be missing. */
export function* readAnswer(answer: AnswerReader, plan: AnswerPlan): Reading {
  const { cursor } = answer;
  const { thought } = plan.markers;
  const holdAnswer = (stage: "possible" | "over" | "none"): void =>
    isHeld(plan) ? answer.hold((seen) => answerConstraint(plan, stage, seen)) : holdForText(answer, plan);

  let { start } = plan;
  if (thought && start === "open") {
    holdAnswer("possible");
    if (yield* cursor.take(thought.open)) start = "reasoning";
    // Some models skip their thought by writing only its closing marker.
    else if (yield* cursor.take(thought.close)) start = "reasoned";
  } else if (start === "open" || start === "prefilled") holdAnswer("none");
  const thinks = thought && (start === "reasoning" || start === "prefilled-reasoning");
  const calls = thinks ? yield* readThought(answer, plan, thought) : undefined;
  if (calls && !calls.drafted && isHeld(plan)) return answer.release(calls.parts);
  if (thinks || start === "reasoned") holdAnswer("over");
  if (thinks || start === "reasoned" || (plan.schema && start === "open")) yield* cursor.skipSpace();

  yield* isHeld(plan) ? readHeldBody(answer, plan) : readFreeBody(answer, plan);
  // A draft counts only if the model then ends its turn with nothing else to show.
  if (calls && answer.callCount === 0 && !(calls.drafted && answer.hasText)) answer.release(calls.parts);
}

/** Calls, or JSON that meets the schema. A grammar holds already. */
function* readHeldBody(answer: AnswerReader, plan: AnswerPlan): Reading {
  const { cursor } = answer;
  const { format, mustCall, prefill } = plan;
  if (format && plan.tools.length > 0 && (mustCall || prefill === "")) {
    const heads = headsOf(format, format.open);
    const isCall = mustCall || (yield* lookForHead(cursor, plan, heads));
    if (isCall && (yield* readCalls(answer, plan, format))) return;
    // Where calls have no trigger, text that was cut off may as well be the beginning of the JSON.
    if (format.trigger && heads.some((head) => cursor.endedIn(head))) return;
  }
  yield* takeTextOpen(cursor, plan);
  answer.keepControlTokens();
  yield* cursor.until([], answer.text);
}

/** Text, at any point of which calls may begin. */
function* readFreeBody(answer: AnswerReader, plan: AnswerPlan): Reading {
  const { cursor } = answer;
  const { format, declined } = plan;
  const allowed = plan.tools.map(({ name }) => name);
  let turned = false;

  /** Returns whether the answer is over, or undefined if no call comes next. `sure` skips the check of its name. */
  function* tryCall(form: ToolFormat, sure: boolean): Reading<boolean | undefined> {
    if (allowed.length > 0 && (sure || (yield* beginsCall(cursor, form, allowed)))) {
      answer.hold((seen) => callsConstraint(plan, form, seen));
      if (yield* readCalls(answer, plan, form)) return true;
      answer.hold();
    } else if (declined.length > 0 && (sure || (yield* beginsCall(cursor, form, declined)))) {
      // A model that tries a second time has nothing else to say.
      if (turned) return true;
      turned = true;
      return !(yield* turnToWords(answer, plan));
    }
    return undefined;
  }

  if (format && plan.prefill === "") {
    for (const opener of openersOf(format)) if (yield* tryCall(opener, false)) return;
    if (isCutOpener(cursor, format)) return;
  }
  yield* takeTextOpen(cursor, plan);
  const markers = [...(format?.trigger ? [format.trigger] : []), ...(plan.markers.hidden ?? [])];
  for (;;) {
    const marker = yield* cursor.until(markers, answer.text, markers.length > 0);
    if (marker === undefined) return;
    if (format === undefined || marker !== format.trigger) {
      cursor.advanceThrough(marker);
      continue;
    }
    const isOver = yield* tryCall(format, !format.weakTrigger);
    if (isOver) return;
    if (isOver === undefined) answer.text(cursor.advanceThrough(marker));
  }
}

function* takeTextOpen(cursor: TextCursor, { markers: { textOpen }, prefill }: AnswerPlan): Reading {
  if (textOpen === undefined || prefill !== "") return;
  if (yield* cursor.take(textOpen)) {
    if (textOpen.endsWith("\n") && (yield* cursor.peek()) === "\n") cursor.advance(1);
  } else if (cursor.endedIn(textOpen)) cursor.advance(cursor.rest.length);
}

/** Whether the whole answer is the beginning of a call, too short to have been taken for one. */
function isCutOpener(cursor: TextCursor, format: ToolFormat): boolean {
  // Bare JSON may as well be an answer, but nothing else begins with a call's tag.
  const begins = ({ open = "", head }: ToolFormat): boolean => cursor.endedIn(open + head);
  return /^\s*<(\|\w+\|>|function=)/.test(cursor.rest) && openersOf(format).some(begins);
}
