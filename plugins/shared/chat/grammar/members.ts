import { EMPTY, either, type Rules } from "./rules.ts";
import { type Branch, oneOf } from "./trie.ts";

/** To allow any order but no repeats takes a rule for each subset of the members, so only this many are tracked. */
const MAX_TRACKED = 5;

/** Its `text` is the key, and `rest` all that follows. */
export interface Member extends Required<Branch> {
  required: boolean;
}

export interface MemberList {
  members: Member[];
  /** A member of any other name, which may come any number of times. */
  extra?: string;
  separator: string;
}

/** The members in their own order, each at most once, and then the extra ones. */
export function inOrder(rules: Rules, list: MemberList): string {
  const [some] = someInOrder(rules, list);
  return some ? `${some}${list.members.some(({ required }) => required) ? "" : "?"}` : EMPTY;
}

/**
 * For each member, the rule for at least one member from there on, in order. A last entry has the rule
 * for the extra members alone, and is undefined if there are none.
 */
export function someInOrder(rules: Rules, { members, extra, separator }: MemberList): (string | undefined)[] {
  // This works backwards from the last member. `run` holds those that may come next, which is all up to
  // the next required one. `after[n]` is the rule for a choice among the first n of `run`.
  let run: Branch[] = [];
  let after = [extra && rules.add(`${extra} (${separator} ${extra})*`)];
  const all = [...after];
  let mayStop = true;
  for (const { text, rest, required } of members.toReversed()) {
    const next = after.at(-1);
    if (required) [run, after] = [[], [undefined]];
    run.push({ text, rest: next ? `${rest} (${separator} ${next})${mayStop ? "?" : ""}` : rest });
    // Writing each choice out would take quadratic space. So a run is cut into blocks whose sizes are
    // powers of two, and the choices share those blocks.
    const start = run.length & (run.length - 1);
    const block = oneOf(rules, run.slice(start));
    after.push(after[start] ? rules.add(`${block} | ${after[start]}`) : block);
    all.push(after.at(-1));
    mayStop &&= !required;
  }
  return all.reverse();
}

/**
 * The members in any order. A model that is held to one order loses each optional argument that it
 * meant to write later. In a long list, optional members may repeat and required ones keep their order.
 */
export function inAnyOrder(rules: Rules, { members, extra, separator }: MemberList): string {
  const tracked = members.length <= MAX_TRACKED ? members : members.filter((member) => member.required);
  const untracked = members.length <= MAX_TRACKED ? [] : members.filter((member) => !member.required);
  const freeRules = [...(untracked.length > 0 ? [oneOf(rules, untracked)] : []), ...(extra ? [extra] : [])];
  const free = freeRules.length > 0 ? rules.add(either(freeRules)) : undefined;
  if (tracked.length > MAX_TRACKED) {
    const between = free ? `(${separator} ${free})*` : "";
    const chain = tracked.map((member) => `${oneOf(rules, [member])} ${between}`).join(` ${separator} `);
    return rules.add(free ? `(${free} ${separator})* ${chain}` : chain);
  }
  const nextRules = new Map<number, string>();
  const continuing = (used: number, lead: string): string => {
    const left = tracked.filter((_, index) => !(used & (1 << index)));
    if (left.length === 0 && !free) return EMPTY;
    let name = nextRules.get(used);
    if (name === undefined) {
      name = rules.reserve();
      nextRules.set(used, name);
      const choices = left.map(
        (one) => `${oneOf(rules, [one])} ${continuing(used | (1 << tracked.indexOf(one)), separator)}`,
      );
      rules.define(name, either(free ? [...choices, `${free} ${continuing(used, separator)}`] : choices));
    }
    return `(${lead} ${name})${left.some((member) => member.required) ? "" : "?"}`;
  };
  return continuing(0, "");
}
