import { fill, piecesOf, remainder } from "../formats/patterns.ts";
import type { ToolFormat } from "../formats/types.ts";
import type { AnswerPlan } from "../output/plan.ts";
import { textWithout } from "./free-text.ts";
import { SPACE } from "./notations.ts";
import { branchOf, patternRule } from "./pattern-rules.ts";
import { either, type Rules } from "./rules.ts";
import { oneOf } from "./trie.ts";

/** Templates differ in the line breaks that they write between calls. */
const LINE_BREAKS = '"\\n"{0,2}';

/** One or more calls, less the text `seen` that the model has already written. Undefined if no call begins so. */
export function callsRule(
  rules: Rules,
  format: ToolFormat,
  { tools, parallel }: AnswerPlan,
  { seen = "", inThought = false } = {},
): string | undefined {
  const tail = patternRule(format.tail ?? "", format.ids);
  const callWith = (head: string, written: string): string[] => {
    // What stands in front of the name is the same for every tool, so it is written once.
    const shared = remainder(head.slice(0, head.indexOf("{name}")), written) ?? "";
    const lead = piecesOf(shared).length > 1 ? shared : "";
    const branches = tools.flatMap(({ name, rule }) => {
      const left = remainder(fill(head, { name }), written);
      return left === undefined ? [] : branchOf(left.slice(lead.length), `${rule} ${tail}`, format.ids);
    });
    return branches.length > 0 ? [`${patternRule(lead, format.ids)} ${oneOf(rules, branches)}`] : [];
  };
  const anyCall = (open: string, written: string): string[] =>
    [format.head, ...(format.otherHeads ?? [])].flatMap((head) => callWith(open + head, written));

  const first = anyCall(format.open ?? "", seen);
  if (first.length === 0) return undefined;
  const { separator, close = "", trigger } = format;
  const several = parallel && separator !== undefined;
  const more = several ? `(${separatorRule(separator)} ${either(anyCall("", ""))})*` : "";
  // Where no marker closes the calls, any other text may follow them, and the reader ends the answer there.
  // If only a call could follow a line break, a model that writes one would be forced to call again.
  const goesOn = inThought || (several && close === "");
  return `${either(first)} ${more} ${patternRule(close)} ${goesOn && trigger ? textWithout(rules, [trigger]) : ""}`;
}

function separatorRule(separator: string): string {
  if (separator.trim() === "") return LINE_BREAKS;
  return separator.trim() === "," ? `"," ${SPACE}` : patternRule(separator);
}
