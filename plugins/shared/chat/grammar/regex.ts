import type { Range } from "./rules.ts";

export type Regex =
  | { kind: "set"; ranges: Range[] }
  | { kind: "sequence"; items: Regex[] }
  | { kind: "choice"; items: Regex[] }
  | { kind: "repeat"; item: Regex; min: number; max: number }
  | { kind: "start" }
  | { kind: "end" };

const LAST_CODE_POINT = 0x10ffff;
const NOTHING: Regex = { kind: "sequence", items: [] };

function spans(pairs: string): Range[] {
  return (pairs.match(/../gs) ?? []).map((pair) => [pair.charCodeAt(0), pair.charCodeAt(1)]);
}

export function complement(ranges: readonly Range[]): Range[] {
  const gaps: Range[] = [];
  let next = 0;
  for (const [from, to] of ranges.toSorted(([a], [b]) => a - b)) {
    if (from > next) gaps.push([next, from - 1]);
    next = Math.max(next, to + 1);
  }
  return next > LAST_CODE_POINT ? gaps : [...gaps, [next, LAST_CODE_POINT]];
}

const CLASSES: Readonly<Record<string, Range[]>> = {
  d: spans("09"),
  w: spans("09AZ__az"),
  s: spans(
    "\t\r  \u00a0\u00a0\u1680\u1680\u2000\u200a\u2028\u2029\u202f\u202f\u205f\u205f\u3000\u3000\ufeff\ufeff",
  ),
};
const CONTROLS: Readonly<Record<string, number>> = { n: 10, r: 13, t: 9, f: 12, v: 11, b: 8, "0": 0 };
const DOT = complement(spans("\n\n\r\r\u2028\u2029"));
const QUANTIFIERS: Readonly<Record<string, [number, number]>> = {
  "*": [0, Infinity],
  "+": [1, Infinity],
  "?": [0, 1],
};

/** Reads an ECMAScript pattern, leaving out lookarounds and word boundaries. Throws on what it cannot read. */
export function parseRegex(source: string): Regex {
  return new RegexReader(source).whole();
}

class RegexReader {
  #rest: string;

  constructor(source: string) {
    this.#rest = source;
  }

  whole(): Regex {
    const regex = this.#choice();
    if (this.#rest !== "") throw new SyntaxError("unmatched parenthesis");
    return regex;
  }

  #take(pattern: RegExp): RegExpExecArray | null {
    const match = pattern.exec(this.#rest);
    if (match) this.#rest = this.#rest.slice(match[0].length);
    return match;
  }

  #choice(): Regex {
    const items: Regex[] = [];
    do {
      const sequence: Regex[] = [];
      while (/^[^|)]/.test(this.#rest)) sequence.push(this.#quantified(this.#atom()));
      items.push({ kind: "sequence", items: sequence });
    } while (this.#take(/^\|/));
    return { kind: "choice", items };
  }

  #quantified(item: Regex): Regex {
    const match = this.#take(/^(?:([*+?])|\{(\d+)(,?)(\d*)\})\??/);
    if (!match) return item;
    const [, sign = "", least, comma, most] = match;
    const [min, max] = QUANTIFIERS[sign] ?? [Number(least), comma ? Number(most || Infinity) : Number(least)];
    if (min > max) throw new SyntaxError("counts out of order");
    return { kind: "repeat", item, min, max };
  }

  #atom(): Regex {
    if (this.#take(/^\^/)) return { kind: "start" };
    if (this.#take(/^\$/)) return { kind: "end" };
    if (this.#take(/^\\[bB]/)) return NOTHING;
    if (this.#take(/^\./)) return { kind: "set", ranges: DOT };
    if (this.#take(/^\[/)) return { kind: "set", ranges: this.#set() };
    if (/^[*+?]/.test(this.#rest)) throw new SyntaxError("nothing to repeat");
    const group = this.#take(/^\((?:\?:|(\?<?[=!])|\?P?<\w+>)?/);
    if (!group) return { kind: "set", ranges: this.#character() };
    const inner = this.#choice();
    if (!this.#take(/^\)/)) throw new SyntaxError("unclosed group");
    return group[1] ? NOTHING : inner;
  }

  #set(): Range[] {
    const negated = this.#take(/^\^/);
    const ranges: Range[] = [];
    while (!this.#take(/^\]/)) {
      const first = this.#character();
      const from = singleOf(first);
      if (from === undefined || !this.#take(/^-(?!\]|\\[dwsp])/i)) {
        ranges.push(...first);
        continue;
      }
      const to = singleOf(this.#character()) ?? -1;
      if (to < from) throw new SyntaxError("range out of order");
      ranges.push([from, to]);
    }
    return negated ? complement(ranges) : ranges;
  }

  #character(): Range[] {
    const one = (codePoint: number): Range[] => [[codePoint, codePoint]];
    const hex = this.#take(/^\\(?:x([\da-fA-F]{2})|u([\da-fA-F]{4})|u\{([\da-fA-F]{1,5})\})/);
    if (hex) return one(Number.parseInt(hex[1] ?? hex[2] ?? hex[3] ?? "", 16));
    const [, backslash, character] = this.#take(/^(\\?)(.)/su) ?? [];
    if (character === undefined) throw new SyntaxError("unexpected end");
    if (!backslash || /[^a-zA-Z\d]/.test(character)) return one(character.codePointAt(0) ?? 0);
    const named = CLASSES[character.toLowerCase()];
    if (named) return character in CLASSES ? named : complement(named);
    const control = CONTROLS[character];
    if (control === undefined) throw new SyntaxError(`\\${character} cannot be held by a grammar`);
    return one(control);
  }
}

function singleOf([range, ...others]: Range[]): number | undefined {
  return range && others.length === 0 && range[0] === range[1] ? range[0] : undefined;
}
