import { EMPTY, either, type Rules } from "./rules.ts";
import { type Branch, oneOf } from "./trie.ts";

/** Free order takes a rule for each subset of the members whose use is tracked. */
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

/** The same but at least one, from each member on, and last the extra ones alone. Undefined where there are none. */
export function someInOrder(rules: Rules, { members, extra, separator }: MemberList): (string | undefined)[] {
  // What may come next, from the last member backwards: `run` up to a required one, and `after` each of those.
  let run: Branch[] = [];
  let after = [extra && rules.add(`${extra} (${separator} ${extra})*`)];
  const all = [...after];
  let mayStop = true;
  for (const { text, rest, required } of members.toReversed()) {
    const next = after.at(-1);
    if (required) [run, after] = [[], [undefined]];
    run.push({ text, rest: next ? `${rest} (${separator} ${next})${mayStop ? "?" : ""}` : rest });
    // A run is covered by blocks whose sizes are powers of two, so that keys share beginnings and rules too.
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
