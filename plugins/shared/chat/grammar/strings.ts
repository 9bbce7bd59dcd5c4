import { explore, type State } from "./automaton.ts";
import { complement, parseRegex, type Regex } from "./regex.ts";
import { characterClass, EMPTY, either, literal, type Range, type Rules } from "./rules.ts";
import type { SchemaShape } from "./shape.ts";

/** Longer patterns are machine-made, and nest deeper than is safe to follow. */
const MAX_PATTERN_LENGTH = 4096;
/** Counted repeats within one another multiply the states that the sampler tracks. */
const MAX_NESTED_REPEATS = 20_000;
/** Places in a pattern that the sampler may have to follow at once: at no cost worth saving, and at most. */
const FEW_PLACES = 8;
const MAX_PLACES = 64;

const HEX = "[0-9a-fA-F]";
// A surrogate pair counts as one character, and half of one is not allowed.
const UNICODE_ESCAPE = `[0-9a-cA-CefEF] ${HEX}{3} | [dD] [0-7] ${HEX}{2} | [dD] [89abAB] ${HEX}{2} "\\\\u" [dD] [c-fC-F] ${HEX}{2}`;
const STRING_CHARACTER = `[^"\\\\\\x00-\\x1f] | "\\\\" (["\\\\/bfnrt] | "u" (${UNICODE_ESCAPE}))`;
const NEEDS_ESCAPE: Range[] = [
  [0, 0x1f],
  [0x22, 0x22],
  [0x5c, 0x5c],
  [0xd800, 0xdfff],
];

const MONTH_AND_DAY = "(0[1-9]|1[0-2])-(0[1-9]|1\\d|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31";
const LEAP_YEAR = "\\d\\d(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00";
const DATE = `(\\d{4}-(${MONTH_AND_DAY})|(${LEAP_YEAR})-02-29)`;
const TIME = "([01]\\d|2[0-3]):[0-5]\\d:[0-5]\\d(\\.\\d{1,9})?(Z|[+-]([01]\\d|2[0-3]):[0-5]\\d)";
const CLOCK_SPAN = "T(\\d{1,9}H(\\d{1,9}M)?(\\d{1,9}S)?|\\d{1,9}M(\\d{1,9}S)?|\\d{1,9}S)";
const DATE_SPAN = "(\\d{1,9}Y(\\d{1,9}M)?(\\d{1,9}D)?|\\d{1,9}M(\\d{1,9}D)?|\\d{1,9}D)";
const LABEL = "[a-zA-Z\\d](-?[a-zA-Z\\d]){0,30}";
const OCTET = "(25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)";
const GROUP = "[\\da-fA-F]{1,4}";
const URI_CHARACTER = "([\\w.~!$&'()*+,;=:@/?-]|%[\\da-fA-F]{2})";
const URI = `[a-z][a-z\\d+.-]{0,15}:(//${LABEL}(\\.${LABEL}){0,7}(:\\d{1,5})?([/?]${URI_CHARACTER}*)?|(///)?\\w${URI_CHARACTER}*)(#${URI_CHARACTER}*)?`;

const FORMATS = new Map<unknown, string>([
  ["date", DATE],
  ["time", TIME],
  ["date-time", `${DATE}T${TIME}`],
  ["duration", `P(${DATE_SPAN}(${CLOCK_SPAN})?|${CLOCK_SPAN}|\\d{1,9}W)`],
  ["uuid", "[\\da-fA-F]{8}(-[\\da-fA-F]{4}){3}-[\\da-fA-F]{12}"],
  ["email", `[\\w+-]{1,32}(\\.[\\w+-]{1,32}){0,3}@${LABEL}(\\.${LABEL}){1,4}`],
  ["hostname", `${LABEL}(\\.${LABEL}){0,7}`],
  ["ipv4", `${OCTET}(\\.${OCTET}){3}`],
  ["ipv6", `${GROUP}(:${GROUP}){7}|(${GROUP}(:${GROUP}){0,3})?::(${GROUP}(:${GROUP}){0,2})?`],
  ["uri", URI],
  ["url", URI],
]);

/** What goes between the quotes of a JSON string. Undefined when the bounds leave no string. */
export function stringContent(rules: Rules, shape: SchemaShape): string | undefined {
  const { min, max } = shape.counts("Length");
  if (min > max) return undefined;
  for (const pattern of shape.all("pattern")) {
    const fits = typeof pattern === "string" && pattern.length <= MAX_PATTERN_LENGTH;
    const rule = fits ? unlessUnreadable(() => patternRule(rules, regexOf(pattern, min, max))) : undefined;
    if (rule !== undefined) return rule;
  }
  const format = shape.all("format").find((name) => FORMATS.has(name));
  if (format === undefined) return rules.repeat(STRING_CHARACTER, min, max);
  return rules.once(`format ${format} ${min} ${max}`, () =>
    compile(rules, regexOf(`^(${FORMATS.get(format)})$`, min, max), 1),
  );
}

function unlessUnreadable(build: () => string | undefined): string | undefined {
  try {
    return build();
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

function regexOf(pattern: string, min: number, max: number): Regex {
  return withinLength(simplified(padded(padded(parseRegex(pattern), "start"), "end")), min, max);
}

/** Written as it stands, which is the shorter way, unless the sampler would have to follow it in many places. */
function patternRule(rules: Rules, regex: Regex): string | undefined {
  const asWritten = (): string | undefined => unlessUnreadable(() => rules.add(compile(rules, regex, 1)));
  if (!rules.affords(0)) return asWritten();
  const { width, states } = explore(rules, regex);
  const short = width <= (states ? FEW_PLACES : MAX_PLACES) ? asWritten() : undefined;
  return short ?? (states && statesRule(rules, states));
}

function statesRule(rules: Rules, states: readonly State[]): string | undefined {
  const bodies = states.map(({ moves }) =>
    [...moves].map(([next, ranges]) => ({ next, read: setRule(rules, ranges) })),
  );
  const names = states.map(() => rules.reserve());
  for (const [index, name] of names.entries()) {
    const choices = bodies[index]?.map(({ read, next }) => `${read} ${names[next]}`) ?? [];
    rules.define(name, [...choices, ...(states[index]?.accepts ? [EMPTY] : [])].join(" | "));
  }
  return names[0];
}

/** A pattern may match anywhere, so a side with no anchor takes any text. */
function padded(regex: Regex, side: "start" | "end"): Regex {
  if (regex.kind === side) return regex;
  if (regex.kind === "choice")
    return { kind: "choice", items: regex.items.map((item) => padded(item, side)) };
  const index = side === "start" ? 0 : -1;
  const outermost = regex.kind === "sequence" ? regex.items.at(index) : undefined;
  if (regex.kind === "sequence" && outermost) {
    return { kind: "sequence", items: regex.items.with(index, padded(outermost, side)) };
  }
  const anything: Regex = {
    kind: "repeat",
    item: { kind: "set", ranges: complement([]) },
    min: 0,
    max: Infinity,
  };
  return { kind: "sequence", items: side === "start" ? [anything, regex] : [regex, anything] };
}

function simplified(regex: Regex): Regex {
  if (regex.kind === "set") return { kind: "set", ranges: writable(regex.ranges) };
  if (regex.kind === "start" || regex.kind === "end") return { kind: "sequence", items: [] };
  if (regex.kind === "repeat") {
    const item = simplified(regex.item);
    const collapses = item.kind === "repeat" && item.min === 0 && item.max > 0 && regex.max > 0;
    return collapses ? { ...item, max: item.max * regex.max } : { ...regex, item };
  }
  const flat = regex.items.map(simplified).flatMap((item) => (item.kind === regex.kind ? item.items : item));
  const items = regex.kind === "sequence" ? withRepeatsJoined(flat) : flat;
  return items.length === 1 && items[0] ? items[0] : { kind: regex.kind, items };
}

/** `a?a?a` is `a{1,3}`. */
function withRepeatsJoined(items: readonly Regex[]): Regex[] {
  const joined: Regex[] = [];
  for (const item of items) {
    const last = joined.at(-1);
    const next = item.kind === "repeat" ? item : { item, min: 1, max: 1 };
    if (last?.kind === "repeat" && JSON.stringify(last.item) === JSON.stringify(next.item)) {
      joined[joined.length - 1] = { ...last, min: last.min + next.min, max: last.max + next.max };
    } else joined.push(item);
  }
  return joined;
}

/** Length bounds can be added to a pattern that varies only in one run of single characters. */
function withinLength(regex: Regex, min: number, max: number): Regex {
  const items = regex.kind === "sequence" ? regex.items : [regex];
  const [run, ...others] = items.filter((item) => lengthOf(item, "min") !== lengthOf(item, "max"));
  if (others.length > 0 || run?.kind !== "repeat" || run.item.kind !== "set") return regex;
  const fixed = lengthOf(regex, "min") - run.min;
  const bounded = { ...run, min: Math.max(run.min, min - fixed), max: Math.min(run.max, max - fixed) };
  return bounded.min > bounded.max
    ? regex
    : { kind: "sequence", items: items.with(items.indexOf(run), bounded) };
}

function lengthOf(regex: Regex, bound: "min" | "max"): number {
  if (regex.kind === "repeat") return regex[bound] * lengthOf(regex.item, bound) || 0;
  if (regex.kind !== "sequence" && regex.kind !== "choice") return 1;
  const lengths = regex.items.map((item) => lengthOf(item, bound));
  return regex.kind === "choice" ? Math[bound](...lengths) : lengths.reduce((sum, length) => sum + length, 0);
}

function compile(rules: Rules, regex: Regex, repeats: number): string {
  if (regex.kind === "set") return setRule(rules, regex.ranges);
  if (regex.kind === "choice") return either(regex.items.map((item) => compile(rules, item, repeats)));
  if (regex.kind === "sequence")
    return regex.items.map((item) => compile(rules, item, repeats)).join(" ") || EMPTY;
  if (regex.kind !== "repeat") return EMPTY;
  const count = Number.isFinite(regex.max) ? regex.max : Math.max(1, regex.min);
  // llama.cpp takes a repeat of something that may be empty for left recursion.
  if (regex.max > 1 && lengthOf(regex.item, "min") === 0) throw new SyntaxError("repeat of an empty match");
  if (repeats > 1 && repeats * count > MAX_NESTED_REPEATS) throw new SyntaxError("too many repeats");
  return rules.repeat(compile(rules, regex.item, repeats * count), regex.min, regex.max);
}

/** Control characters other than line breaks and tabs are never written. */
function writable(ranges: Range[]): Range[] {
  const left = complement([...complement(ranges), [0, 8], [11, 12], [14, 0x1f], [0xd800, 0xdfff]]);
  if (left.length === 0) throw new SyntaxError("a class that matches nothing");
  return left;
}

function setRule(rules: Rules, ranges: Range[]): string {
  const direct = complement([...complement(ranges), ...NEEDS_ESCAPE]);
  const escapes = [...'"\\\n\r\t']
    .filter((character) =>
      ranges.some(([from, to]) => from <= character.charCodeAt(0) && character.charCodeAt(0) <= to),
    )
    .map((character) => literal(JSON.stringify(character).slice(1, -1)));
  const choices = direct.length > 0 ? [characterClass(direct), ...escapes] : escapes;
  return rules.add(choices.join(" | "));
}

/** The content of any JSON string that is none of `names`. */
export function stringOtherThan(rules: Rules, names: readonly string[]): string {
  const rest = rules.repeat(STRING_CHARACTER, 0, Infinity);
  const leave = (tails: string[][]): string => {
    const byFirst = Map.groupBy(
      tails.filter((tail) => tail.length > 0),
      ([first]) => first?.codePointAt(0) ?? 0,
    );
    const taken = [...byFirst.keys()].map((codePoint): Range => [codePoint, codePoint]);
    const choices = [...byFirst].map(
      ([codePoint, group]) =>
        `${setRule(rules, [[codePoint, codePoint]])} ${leave(group.map((tail) => tail.slice(1)))}`,
    );
    if (tails.every((tail) => tail.length > 0)) choices.push(EMPTY);
    return rules.add(either([...choices, `${setRule(rules, complement(taken))} ${rest}`]));
  };
  // Each character of a name is a level of recursion, and no model writes a long or odd name by chance.
  return leave(names.filter((name) => /^[^\p{Cc}\p{Cs}]{0,128}$/u.test(name)).map((name) => [...name]));
}
