// Models sometimes make their calls without closing the thought first. They also mention a call's tag
// there, or draft a whole call and think on. So a call in a thought is held back until what follows it
// shows which it was.

import type { Part } from "../../../../sdk/index.ts";
import type { ThoughtMarkers, ToolFormat } from "../formats/types.ts";
import { callsConstraint } from "../grammar/answers.ts";
import type { AnswerReader, Withheld } from "./answer-reader.ts";
import type { Reading } from "./cursor.ts";
import type { AnswerPlan } from "./plan.ts";
import { beginsCall, readCalls } from "./read-calls.ts";

export interface ThoughtCalls {
  parts: Part[];
  /** Whether the thought went on after them. They have then been passed on as reasoning. */
  drafted: boolean;
}

/** Reads a thought and its closing marker. Returns the last whole calls in it, which are not yet made. */
export function* readThought(
  answer: AnswerReader,
  plan: AnswerPlan,
  { close }: ThoughtMarkers,
): Reading<ThoughtCalls | undefined> {
  const { cursor } = answer;
  const format = plan.tools.length > 0 ? plan.format : undefined;
  const ends = [close, plan.markers.textOpen, format?.trigger].filter((marker) => marker !== undefined);
  let draft: ThoughtCalls | undefined;
  answer.holdForReasoning(plan, plan.reasoningEnd);
  if (plan.start !== "prefilled-reasoning") yield* cursor.skipSpace();
  for (;;) {
    const marker = yield* cursor.until(ends, answer.reasoning, true);
    if (marker === undefined) return undefined;
    if (marker === close) cursor.advanceThrough(close);
    if (format === undefined || marker !== format.trigger) return draft;
    const names = plan.tools.map(({ name }) => name);
    if (!(yield* beginsCall(cursor, format, names))) {
      answer.reasoning(cursor.advanceThrough(marker));
      continue;
    }
    const { parts, text } = yield* withholdCalls(answer, plan, format);
    if (parts.length > 0) for (const hidden of plan.markers.hidden ?? []) yield* cursor.take(hidden);
    const closed = parts.length > 0 && (yield* cursor.take(close)) !== undefined;
    if (closed) answer.hold();
    // A model that writes its calls again right after the thought had only drafted them.
    const isLast = closed ? !(yield* cursor.look(marker)) : cursor.ended && cursor.rest.trim() === "";
    if (parts.length > 0 && isLast) return { parts, drafted: false };
    answer.reasoning(text || cursor.advanceThrough(marker));
    if (closed) return undefined;
    if (parts.length > 0) draft = { parts, drafted: true };
    answer.holdForReasoning(plan, plan.reasoningEnd);
  }
}

/** Gives no parts unless every call is whole. */
function* withholdCalls(answer: AnswerReader, plan: AnswerPlan, format: ToolFormat): Reading<Withheld> {
  // Calls beyond the one that the request allows are read too, or the first would pass for a draft.
  const several = { ...plan, parallel: true };
  answer.hold((seen) => callsConstraint(several, format, seen, true));
  const { parts, text } = yield* answer.withhold(readCalls(answer, several, format));
  const written = parts.flatMap((part) => (part.type === "tool-arguments" ? part.delta : []));
  const whole = written.length * 2 === parts.length && written.every(isJson);
  return { parts: whole ? parts.slice(0, plan.parallel ? undefined : 2) : [], text };
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
