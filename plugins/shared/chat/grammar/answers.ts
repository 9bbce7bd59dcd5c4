import { piecesOf } from "../formats/patterns.ts";
import { openersOf, type ToolFormat } from "../formats/tool-formats.ts";
import type { Plan } from "../output/plan.ts";
import type { Constraint } from "../types.ts";
import { callsRule } from "./calls.ts";
import { textWithout } from "./free-text.ts";
import { SPACE } from "./notations.ts";
import { ANYTHING, either, literal, Rules } from "./rules.ts";

/** A grammar whose root may use the plan's rules, and add its own. Undefined if there is no root. */
export function constraintOf(
  plan: Plan,
  rootOf: (rules: Rules) => string | undefined,
  consumed = "",
): Constraint | undefined {
  const rules = new Rules("a");
  const root = rootOf(rules);
  return root === undefined ? undefined : { grammar: `root ::= ${root}\n${rules}${plan.rules}`, consumed };
}

/** Whether the answer is held from its first token, and not only from the start of a call. */
export function isHeld({ format, tools, mustCall, schema }: Plan): boolean {
  return mustCall || schema !== undefined || (format !== undefined && tools.length === 0);
}

/** The grammar of an answer that `isHeld`. `reasoning` says whether that may come first, or just did. */
export function answerConstraint(
  plan: Plan,
  reasoning: "possible" | "over" | "none",
  seen: string,
): Constraint | undefined {
  const { format, schema, style } = plan;
  if (format && plan.tools.length === 0 && !schema) {
    return constraintOf(plan, (rules) => textWithout(rules, callBeginnings(format)));
  }
  const begun = seen.trimStart();
  const json = plan.mustCall ? undefined : schema;
  const calls = (rules: Rules): string | undefined => format && callsRule(rules, format, plan, begun);
  const consumed = (plan.prefill + begun).trimStart();
  const rootOf = (choices: (string | undefined)[]): string | undefined => {
    const open = choices.filter((choice) => choice !== undefined);
    if (open.length === 0) return undefined;
    if (reasoning === "possible" && style) open.push(`${literal(style.open)} ${ANYTHING}`);
    return (reasoning === "none" || begun !== "" ? "" : `${SPACE} `) + either(open);
  };
  if (!json || consumed === "") return constraintOf(plan, (rules) => rootOf([calls(rules), json]));
  const call = begun === "" ? undefined : constraintOf(plan, (rules) => rootOf([calls(rules)]));
  return call ?? constraintOf(plan, () => rootOf([json]), consumed);
}

/** The grammar of calls that the model has begun of its own accord. */
export function callsConstraint(plan: Plan, format: ToolFormat, seen: string): Constraint | undefined {
  return constraintOf(plan, (rules) => callsRule(rules, format, plan, seen.trimStart()));
}

function callBeginnings(format: ToolFormat): string[] {
  if (format.trigger) return [format.trigger];
  // Only the part after the name tells a bare call from other JSON.
  return [...new Set(openersOf(format).map(({ head }) => (piecesOf(head).at(-1) ?? head).trim()))];
}
