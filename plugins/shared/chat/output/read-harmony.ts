import { HARMONY_REASONING } from "../formats/reasoning-styles.ts";
import { HARMONY } from "../formats/tool-formats.ts";
import { constraintOf } from "../grammar/answers.ts";
import { ANYTHING, either, literal, type Rules } from "../grammar/rules.ts";
import { oneOf } from "../grammar/trie.ts";
import type { Answer } from "./answer.ts";
import { readArguments } from "./arguments.ts";
import type { Reading } from "./cursor.ts";
import type { Plan } from "./plan.ts";

const START = "<|start|>assistant";
const MESSAGE = "<|message|>";
const END = "<|end|>";
export const HARMONY_FINAL = `<|channel|>final${MESSAGE}`;
export const HARMONY_MARKERS = `${START}${HARMONY_FINAL}${END}<|constrain|>`;

/** A Harmony answer is a run of messages, each with a header that names its channel and perhaps a tool. */
export function* readHarmony(answer: Answer, plan: Plan): Reading {
  const { schema, prefill, start } = plan;
  if (start === "prefilled" && !plan.mustCall) {
    if (schema) answer.hold(() => constraintOf(plan, () => schema, prefill.trimStart()));
    return yield* readFinal(answer, plan);
  }
  if (start === "open" || start === "reasoned") return yield* readMessages(answer, plan, "");
  yield* readFreeText(answer, plan, start === "prefilled" ? "text" : "reasoning");
  yield* readMessages(answer, plan, START);
}

function* readMessages(answer: Answer, plan: Plan, firstLead: string): Reading {
  const { cursor } = answer;
  let reasoned = plan.start !== "open";
  for (let lead = firstLead; ; lead = START) {
    const root = (rules: Rules): string => `${literal(lead)} ${messageRule(rules, plan, !reasoned)}`;
    if (plan.format || plan.schema)
      answer.hold((seen) => (seen === "" ? constraintOf(plan, root) : undefined));
    if (!(yield* cursor.look("<|")) && !(yield* cursor.look("to="))) {
      if (cursor.endedIn("<|") || (plan.format && cursor.endedIn("to="))) return;
      return yield* readFinal(answer, plan);
    }
    const header = yield* cursor.through([MESSAGE]);
    if (header === undefined) return;
    const recipient = /to=functions\.(.+?)(?:<\||\s|$)/.exec(header)?.[1];
    const tool = plan.tools.find(({ name }) => name === recipient);
    if (tool) {
      answer.startCall(tool.name);
      return yield* readArguments(answer, HARMONY, tool);
    }
    if (header.includes("<|channel|>final")) return yield* readFinal(answer, plan);
    const analysis = header.includes("<|channel|>analysis");
    reasoned ||= analysis;
    yield* readFreeText(answer, plan, analysis ? "reasoning" : "text");
  }
}

function* readFreeText(answer: Answer, plan: Plan, kind: "text" | "reasoning"): Reading {
  // Where a grammar holds the next header, the model may still choose between a call and an answer.
  const end = plan.reasoningEnd + (plan.format || plan.schema ? "" : HARMONY_FINAL);
  answer.holdForReasoning(plan, kind === "reasoning" ? end : undefined);
  if (yield* answer.cursor.until([END], answer[kind])) answer.cursor.advance(END.length);
  answer.reasoningEnd = undefined;
}

function* readFinal(answer: Answer, plan: Plan): Reading {
  if (plan.schema === undefined) return yield* readFreeText(answer, plan, "text");
  answer.keepControlTokens();
  yield* answer.cursor.until([], answer.text);
}

function messageRule(rules: Rules, plan: Plan, mayReason: boolean): string {
  const toJson = rules.add(`(" " "<|constrain|>"? "json")? ${literal(MESSAGE)}`);
  const calls = plan.tools.flatMap(({ name, rule }) =>
    [` to=functions.${name}<|channel|>commentary`, `<|channel|>commentary to=functions.${name}`].map(
      (text) => ({
        text,
        rest: `${toJson} ${rule}`,
      }),
    ),
  );
  const choices = calls.length > 0 ? [oneOf(rules, calls)] : [];
  if (mayReason) choices.push(`${literal(HARMONY_REASONING.open)} ${ANYTHING}`);
  if (plan.mustCall) return either(choices);
  if (plan.schema) return either([...choices, `"<|channel|>final" ${toJson} ${plan.schema}`]);
  if (plan.tools.length > 0) choices.push(`${literal(`<|channel|>commentary${MESSAGE}`)} ${ANYTHING}`);
  return either([...choices, `${literal(HARMONY_FINAL)} ${ANYTHING}`]);
}
