import type { MessageRun } from "../formats/types.ts";
import { callsConstraint, constraintOf, isHeld, messageConstraint } from "../grammar/answers.ts";
import type { AnswerReader } from "./answer-reader.ts";
import type { Reading, TextCursor } from "./cursor.ts";
import type { AnswerPlan } from "./plan.ts";
import { headsOf, lookForHead, readCalls } from "./read-calls.ts";

type MessageKind = "thought" | "text" | "aside";

/** Reads an answer that is a run of messages, each with a header that says what it holds. */
export function* readMessages(answer: AnswerReader, plan: AnswerPlan, run: MessageRun): Reading {
  const { cursor } = answer;
  const { format, schema, start } = plan;
  const callHeads = format ? headsOf(format, format.open) : [];
  // The message that the prompt has begun, if any.
  let kind: MessageKind | undefined;
  if (start === "prefilled") kind = plan.mustCall ? "aside" : "text";
  else if (start === "reasoning" || start === "prefilled-reasoning") kind = "thought";
  if (kind === "text" && schema)
    answer.hold(() => constraintOf(plan, () => schema, plan.prefill.trimStart()));

  for (let mayThink = start === "open"; ; ) {
    if (kind === "text" && schema) {
      answer.keepControlTokens();
      return void (yield* cursor.until([], answer.text));
    }
    if (kind) yield* readFreeMessage(answer, plan, run, kind);
    mayThink &&= kind !== "thought";
    const lead = kind ? run.start : "";
    // After the text the model may end its turn, so only a call that it has begun is held to a grammar.
    const mayEnd = kind === "text";
    if (mayEnd && plan.tools.length === 0) return;
    if (!mayEnd && (format || schema)) {
      answer.hold((seen) => (seen === "" ? messageConstraint(plan, run, { lead, mayThink }) : undefined));
    }
    if (!(yield* cursor.take(lead)) && cursor.endedIn(lead)) return;
    if (format && (yield* lookForHead(cursor, plan, callHeads))) {
      if (mayEnd) answer.hold((seen) => callsConstraint(plan, format, seen));
      return void (yield* readCalls(answer, plan, format));
    }
    if (mayEnd || callHeads.some((head) => cursor.endedIn(head))) return;
    kind = yield* readHeader(cursor, run);
    if (kind === undefined) return;
  }
}

/** Undefined if the answer ends in the header. */
function* readHeader(cursor: TextCursor, run: MessageRun): Reading<MessageKind | undefined> {
  for (const kind of ["thought", "text", "aside"] as const) {
    const header = run[kind];
    if (header === undefined) continue;
    if (yield* cursor.take(header)) {
      if (header.endsWith("{? }") && (yield* cursor.peek()) === " ") cursor.advance(1);
      return kind;
    }
    if (cursor.endedIn(header)) return undefined;
  }
  const { beginnings = [], end = "", thoughtWord = "" } = run.otherHeaders ?? {};
  for (const beginning of beginnings) {
    if (!(yield* cursor.look(beginning))) continue;
    const header = yield* cursor.through([end]);
    return header === undefined ? undefined : header.includes(thoughtWord) ? "thought" : "aside";
  }
  // A model that writes no header is answering.
  return "text";
}

function* readFreeMessage(
  answer: AnswerReader,
  plan: AnswerPlan,
  run: MessageRun,
  kind: MessageKind,
): Reading {
  // Where a grammar holds the next header, the model may still choose between a call and an answer.
  const end = plan.reasoningEnd + (plan.format || isHeld(plan) ? "" : (plan.markers.textOpen ?? ""));
  answer.holdForReasoning(plan, kind === "thought" ? end : undefined);
  const sink = kind === "thought" ? answer.reasoning : answer.text;
  if (yield* answer.cursor.until([run.end], sink)) answer.cursor.advance(run.end.length);
  answer.reasoningEnd = undefined;
}
