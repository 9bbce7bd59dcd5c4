import { EMPTY, either, literal, type Rules } from "./rules.ts";

/** Fixed text, and the GBNF that follows it. */
export interface Branch {
  text: string;
  rest?: string;
}

/** llama.cpp's parser recurses into brackets, so deeper ones become rules. */
const MAX_BRACKETS = 16;

/**
 * One of `branches`, with shared beginnings written once. The sampler tries the whole vocabulary on
 * each alternative that is open, and here those are never more than the characters that may come next.
 */
export function oneOf(rules: Rules, branches: readonly Branch[]): string {
  const from = (group: readonly Branch[], start: number, depth: number): string => {
    const first = group[0]?.text ?? "";
    let end = group.length === 1 ? first.length : start;
    while (end < first.length && group.every(({ text }) => text[end] === first[end])) end++;
    if (end > start && (first.codePointAt(end - 1) ?? 0) > 0xffff) end--;
    const choices = [...Map.groupBy(group, ({ text }) => text.codePointAt(end))].flatMap(([next, rest]) =>
      next === undefined ? rest.map((branch) => branch.rest ?? EMPTY) : from(rest, end, depth + 1),
    );
    const shared = end > start ? [literal(first.slice(start, end))] : [];
    const ending = choices.length > 1 ? either(choices) : choices[0];
    const body = [...shared, ending].filter((piece) => piece !== EMPTY).join(" ") || EMPTY;
    return depth % MAX_BRACKETS === 0 ? rules.add(body) : body;
  };
  // Half of a surrogate pair has no UTF-8 spelling.
  return from(
    branches.map(({ text, rest }) => ({ text: text.toWellFormed(), rest })),
    0,
    0,
  );
}
