import { syntaxOf } from "../arguments/index.ts";
import type { PatternMatch } from "../formats/patterns.ts";
import type { ToolFormat } from "../formats/types.ts";
import type { AnswerReader } from "./answer-reader.ts";
import type { Reading, TextCursor } from "./cursor.ts";
import type { AnswerPlan, PlannedTool } from "./plan.ts";

export function headsOf({ head, otherHeads = [] }: ToolFormat, lead: string | undefined): string[] {
  return [head, ...otherHeads].map((one) => (lead ?? "") + one);
}

/**
 * Whether a call to one of `names` comes next. Nothing is read. It decides right after the name,
 * so that a grammar can take over before the arguments begin.
 */
export function* beginsCall(
  cursor: TextCursor,
  format: ToolFormat,
  names: readonly string[],
): Reading<boolean> {
  const [before, after] = ((format.open ?? "") + format.head).split("{name}");
  if (after) {
    const match = yield* cursor.look(`${before}{name}${after.charAt(0)}`);
    return names.some((name) => name === match?.fields.name);
  }
  // Nothing closes the name in this format, so waiting for its end would mean waiting for the arguments.
  for (const name of names) if (yield* cursor.look(before + name)) return true;
  return false;
}

/** The whole head of a call to one of the plan's tools, if that comes next. Nothing is read. */
export function* lookForHead(
  cursor: TextCursor,
  { tools }: AnswerPlan,
  heads: readonly string[],
): Reading<{ head: PatternMatch; tool: PlannedTool } | undefined> {
  for (const pattern of heads) {
    const head = yield* cursor.look(pattern);
    const tool = tools.find(({ name }) => name === head?.fields.name);
    if (head && tool) return { head, tool };
  }
  return undefined;
}

/** Returns false, having read nothing, if what follows is no call after all. */
export function* readCalls(answer: AnswerReader, plan: AnswerPlan, format: ToolFormat): Reading<boolean> {
  const { cursor } = answer;
  const { tail = "", separator, close } = format;
  const syntax = syntaxOf(format.arguments);
  const earlier: string[] = [];
  for (let lead = format.open, count = 0; ; lead = separator, count++) {
    const heads = headsOf(format, lead);
    const next = yield* lookForHead(cursor, plan, heads);
    // A call that was cut off before its arguments is neither a call nor text.
    if (next === undefined) return count > 0 || heads.some((head) => cursor.endedIn(head));
    cursor.advance(next.head.length);
    const { name, types } = next.tool;
    // A call is passed on from the moment that it can no longer be a repeat.
    let [written, started] = ["", false];
    const emit = (json: string): void => {
      written += json;
      if (started) answer.arguments(json);
      else if (!earlier.some((call) => call.startsWith(`${name} ${written}`))) {
        started = true;
        answer.startCall(name, next.head.fields.id);
        answer.arguments(written);
      }
    };
    emit("");
    yield* syntax.read({ cursor, emit }, tail, types);
    if (!started) return true;
    if (format.endsAtRepeat) earlier.push(`${name} ${written}`);
    yield* cursor.take(tail);
    if ((close && (yield* cursor.take(close))) || !plan.parallel || separator === undefined) return true;
  }
}
