import type { ReasoningStyle } from "../formats/reasoning-styles.ts";
import { openersOf, type ToolFormat } from "../formats/tool-formats.ts";
import { answerConstraint, callsConstraint, isHeld } from "../grammar/answers.ts";
import type { Answer } from "./answer.ts";
import { readArguments } from "./arguments.ts";
import type { Reading } from "./cursor.ts";
import type { Plan } from "./plan.ts";

/** Reads reasoning, then text, then calls, any of which may be missing. */
export function* readAnswer(answer: Answer, plan: Plan): Reading {
  const { cursor } = answer;
  const { style, start } = plan;
  const holdAnswer = (reasoning: "possible" | "over" | "none"): void =>
    answer.hold(isHeld(plan) ? (seen) => answerConstraint(plan, reasoning, seen) : undefined);

  let reasons = start === "reasoning" || start === "prefilled-reasoning";
  if (start === "reasoned") holdAnswer("over");
  else if (!reasons) holdAnswer(style && start === "open" ? "possible" : "none");
  if (style && start === "open") reasons = (yield* cursor.take(style.open)) !== undefined;
  if (style && reasons) {
    answer.holdForReasoning(plan, plan.reasoningEnd);
    yield* readReasoning(answer, plan, style);
    holdAnswer("over");
  }
  if (reasons || start === "reasoned" || (plan.schema && start === "open")) yield* cursor.skipSpace();
  yield* readBody(answer, plan);
}

function* readReasoning(answer: Answer, { format, tools, start }: Plan, style: ReasoningStyle): Reading {
  const { cursor } = answer;
  if (start !== "prefilled-reasoning") yield* cursor.skipSpace();
  const trigger = format?.endsReasoning && tools.length > 0 ? format.trigger : undefined;
  const marker = yield* cursor.until(
    trigger ? [style.close, trigger] : [style.close],
    answer.reasoning,
    true,
  );
  if (marker === style.close) cursor.advance(cursor.rest.indexOf(marker) + marker.length);
}

function* readBody(answer: Answer, plan: Plan): Reading {
  const { cursor } = answer;
  const format = plan.tools.length > 0 ? plan.format : undefined;
  const atStart = plan.prefill === "" || plan.mustCall;
  const opening = format && atStart ? yield* openingCall(answer, plan, format) : undefined;
  if (opening && (yield* readCalls(answer, plan, opening))) return;
  if (format && atStart && isCutCall(answer, plan, format)) return;
  if (plan.schema) {
    answer.keepControlTokens();
    yield* cursor.until([], answer.text);
    return;
  }
  const markers = [...(format?.trigger ? [format.trigger] : []), ...(plan.style?.wrappers ?? [])];
  for (;;) {
    const marker = yield* cursor.until(markers, answer.text, markers.length > 0);
    if (marker === undefined) return;
    const isTrigger = format !== undefined && marker === format.trigger;
    if (isTrigger && (yield* readCalls(answer, plan, format))) return;
    const passed = cursor.advance(cursor.rest.indexOf(marker) + marker.length);
    if (isTrigger) answer.text(passed);
  }
}

/** Whether the whole answer is the beginning of a call, too short to have been taken for one. */
function isCutCall({ cursor }: Answer, plan: Plan, format: ToolFormat): boolean {
  const begins = ({ open = "", head }: ToolFormat): boolean => cursor.endedIn(open + head);
  if (plan.schema && format.trigger) return begins(format);
  // Bare JSON may as well be an answer, but nothing else begins with a call's tag.
  return /^\s*<(\|\w+\|>|function=)/.test(cursor.rest) && openersOf(format).some(begins);
}

/** The spelling of a call that stands at the very start of the answer, if one does. */
function* openingCall({ cursor }: Answer, plan: Plan, format: ToolFormat): Reading<ToolFormat | undefined> {
  if (plan.mustCall) return format;
  if (plan.schema && format.trigger) return (yield* cursor.look(format.trigger)) && format;
  for (const opener of openersOf(format)) {
    // Deciding right after the name lets the grammar take over before the arguments begin.
    // Beside a schema the grammar holds already, and the answer itself may begin with a name.
    const decisive = plan.schema ? opener.head : opener.head.replace(/(\{name\}.).*/s, "$1");
    const match = yield* cursor.look((opener.open ?? "") + decisive);
    if (plan.tools.some((tool) => tool.name === match?.fields.name)) return opener;
  }
  return undefined;
}

/** Returns false, having read nothing, if what follows is no call after all. */
function* readCalls(answer: Answer, plan: Plan, format: ToolFormat): Reading<boolean> {
  const { cursor } = answer;
  if (!isHeld(plan)) answer.hold((seen) => callsConstraint(plan, format, seen));
  for (let lead = format.open ?? "", count = 0; ; lead = format.separator ?? "", count++) {
    const head = yield* cursor.look(lead + format.head);
    const tool = plan.tools.find(({ name }) => name === head?.fields.name);
    if (head === undefined || tool === undefined) {
      // A call that was cut off before its arguments is neither a call nor text.
      if (count > 0 || cursor.endedIn(lead + format.head)) return true;
      if (!isHeld(plan)) answer.hold();
      return false;
    }
    cursor.advance(head.length);
    answer.startCall(tool.name, head.fields.id);
    yield* readArguments(answer, format, tool);
    yield* cursor.take(format.tail ?? "");
    const last = !plan.parallel || format.separator === undefined;
    if ((format.close && (yield* cursor.take(format.close))) || last) return true;
  }
}
