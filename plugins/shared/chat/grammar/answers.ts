// The grammars for each point of an answer. They are quick to make, since the plan has the schemas' rules.

import { remainder } from "../formats/patterns.ts";
import type { MessageRun, ToolFormat } from "../formats/types.ts";
import type { AnswerPlan } from "../output/plan.ts";
import type { Constraint } from "../types.ts";
import { callsRule } from "./calls.ts";
import { patternRule } from "./pattern-rules.ts";
import { ANYTHING, either, literal, Rules } from "./rules.ts";

/** The whitespace that a model may write after its thought, or in front of it. */
const GAP = '(" " | "\\n"{1,3} [ \\t]{0,32})?';

/** A grammar whose root may use the plan's rules, and add its own. Undefined if there is no root. */
export function constraintOf(
  plan: AnswerPlan,
  rootOf: (rules: Rules) => string | undefined,
  consumed = "",
): Constraint | undefined {
  const rules = new Rules("a");
  const root = rootOf(rules);
  return root === undefined ? undefined : { grammar: `root ::= ${root}\n${rules}${plan.rules}`, consumed };
}

/** Whether the answer must be calls or JSON, so that a grammar holds from its first token. */
export function isHeld({ mustCall, schema }: AnswerPlan): boolean {
  return mustCall || schema !== undefined;
}

/** The grammar of an answer that `isHeld`. `thought` says whether one may come first, or has just ended. */
export function answerConstraint(
  plan: AnswerPlan,
  thought: "possible" | "over" | "none",
  seen: string,
): Constraint | undefined {
  const { format, markers } = plan;
  const begun = seen.trimStart();
  const json = plan.mustCall ? undefined : plan.schema;
  const calls = (rules: Rules): string | undefined =>
    format && callsRule(rules, format, plan, { seen: begun });
  const rootOf = (choices: (string | undefined)[]): string | undefined => {
    const open = choices.filter((choice) => choice !== undefined);
    if (open.length === 0) return undefined;
    if (thought === "possible" && markers.thought) {
      open.push(
        ...[markers.thought.open, markers.thought.close].map((text) => `${literal(text)} ${ANYTHING}`),
      );
    }
    return (thought === "none" || begun !== "" ? "" : `${GAP} `) + either(open);
  };
  const textOpen = plan.prefill === "" ? (markers.textOpen ?? "") : "";
  const lead = plan.prefill.trim() === "" ? remainder(textOpen, begun) : undefined;
  if (!json || lead !== undefined) {
    return constraintOf(plan, (rules) => rootOf([calls(rules), json && `${literal(lead ?? "")} ${json}`]));
  }
  // The JSON or a call has begun already, in the prefill or in the token that ended the thought.
  const call = begun === "" ? undefined : constraintOf(plan, (rules) => rootOf([calls(rules)]));
  const consumed = (plan.prefill + begun.slice(textOpen.length)).trimStart();
  return call ?? constraintOf(plan, () => rootOf([json]), consumed);
}

/** The grammar of calls that the model has begun of its own accord. In a thought, it may go on after them. */
export function callsConstraint(
  plan: AnswerPlan,
  format: ToolFormat,
  seen: string,
  inThought = false,
): Constraint | undefined {
  return constraintOf(plan, (rules) => callsRule(rules, format, plan, { seen: seen.trimStart(), inThought }));
}

/** The grammar of the next message in a run of them. `lead` is the pattern in front of its header. */
export function messageConstraint(
  plan: AnswerPlan,
  run: MessageRun,
  { lead, mayThink }: { lead: string; mayThink: boolean },
): Constraint | undefined {
  const { format, schema, mustCall } = plan;
  const message = (header: string, body = ANYTHING): string => `${patternRule(header)} ${body}`;
  return constraintOf(plan, (rules) => {
    const calls = format && callsRule(rules, format, plan);
    const choices = [
      calls,
      mayThink && message(run.thought),
      !mustCall && message(run.text, schema),
      !isHeld(plan) && calls && run.aside && message(run.aside),
    ];
    return `${patternRule(lead)} ${either(choices.filter((choice) => typeof choice === "string"))}`;
  });
}
