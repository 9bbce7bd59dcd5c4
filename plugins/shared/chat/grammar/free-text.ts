import { characterClass, EMPTY, either, literal, type Range, type Rules } from "./rules.ts";

/** Any text that holds none of `markers`. */
export function textWithout(rules: Rules, markers: readonly string[]): string {
  return rules.once(`without ${JSON.stringify(markers)}`, () => automaton(rules, markers, false));
}

/** Any text up to and including the first `marker`. */
export function textThrough(rules: Rules, marker: string): string {
  return rules.once(`through ${marker}`, () => automaton(rules, [marker], true));
}

// One rule for each beginning of a marker, which stands for "the text so far ends like this".
function automaton(rules: Rules, markers: readonly string[], endsAtMarker: boolean): string {
  const beginnings = markers.flatMap((marker) => [...marker].map((_, at, all) => all.slice(0, at).join("")));
  const states = new Map([...new Set(beginnings)].map((beginning) => [beginning, rules.reserve()]));
  const longestFirst = [...states.keys()].sort((a, b) => b.length - a.length);
  const alphabet = [...new Set(markers.join(""))];
  for (const [state, name] of states) {
    const choices = endsAtMarker ? [] : [EMPTY];
    const handled: Range[] = [];
    for (const character of alphabet) {
      const text = state + character;
      const complete = markers.some((marker) => text.endsWith(marker));
      const next = longestFirst.find((beginning) => text.endsWith(beginning));
      if (!complete && !next) continue;
      const codePoint = character.codePointAt(0) ?? 0;
      handled.push([codePoint, codePoint]);
      if (!complete) choices.push(`${literal(character)} ${states.get(next ?? "")}`);
      else if (endsAtMarker) choices.push(literal(character));
    }
    rules.define(name, either([...choices, `${characterClass(handled, true)} ${states.get("")}`]));
  }
  return states.get("") ?? EMPTY;
}
