/** llama.cpp refuses a grammar that repeats anything 2,000 times. */
export const MAX_REPEAT = 1999;
/** llama.cpp makes a rule of each counted repeat, and this many parse in a few tens of milliseconds. */
const MAX_TOTAL_REPEATS = 40_000;
/** About half a second's worth. Past it, alternatives stay apart, which costs the sampler time but changes no answer. */
const MAX_MERGING_WORK = 4_000_000;

export const EMPTY = '""';
export const ANYTHING = ".*";

function escaped(codePoint: number): string {
  const hex = codePoint.toString(16);
  if (codePoint < 0x80) return `\\x${hex.padStart(2, "0")}`;
  return codePoint < 0x10000 ? `\\u${hex.padStart(4, "0")}` : `\\U${hex.padStart(8, "0")}`;
}

export function literal(text: string): string {
  return `"${text.replace(/[^ -~]|["\\]/gu, (character) => escaped(character.codePointAt(0) ?? 0))}"`;
}

/** Inclusive code points. */
export type Range = readonly [number, number];

export function characterClass(ranges: readonly Range[], negated = false): string {
  const body = ranges.map(([from, to]) => (from === to ? escaped(from) : `${escaped(from)}-${escaped(to)}`));
  return `[${negated ? "^" : ""}${body.join("")}]`;
}

export function either(choices: readonly string[]): string {
  return `(${[...new Set(choices)].join(" | ")})`;
}

/** A GBNF grammar under construction. Equal rules are stored once. */
export class Rules {
  readonly #bodies = new Map<string, string>();
  readonly #names = new Map<string, string>();
  readonly #prefix: string;
  #count = 0;
  #repeats = 0;
  #work = 0;

  /** Sets of rules with different prefixes can be put in one grammar. */
  constructor(prefix = "r") {
    this.#prefix = prefix;
  }

  get size(): number {
    return this.#count;
  }

  /** Counts work on merging alternatives, and says whether there is room for more. */
  affords(work: number): boolean {
    this.#work += work;
    return this.#work < MAX_MERGING_WORK;
  }

  add(body: string): string {
    return this.once(body, () => body);
  }

  /** The rule for `key`, built on first use. `build` is given the rule's name, so that it may recur. */
  once(key: string, build: (name: string) => string): string {
    const known = this.#names.get(key);
    if (known !== undefined) return known;
    const name = this.reserve();
    this.#names.set(key, name);
    this.define(name, build(name));
    return name;
  }

  reserve(): string {
    // llama.cpp names its own helper rules `name_N`, which these cannot clash with.
    return `${this.#prefix}${this.#count++}`;
  }

  define(name: string, body: string): void {
    this.#bodies.set(name, body);
  }

  /** Between `min` and `max` of `item`, which must not match nothing. Counts too large to hold are loosened. */
  repeat(item: string, min: number, max: number): string {
    if (max === 0) return EMPTY;
    const name = this.add(item);
    return this.once(`${name}{${min},${max}}`, () => {
      const room = Math.min(MAX_REPEAT, Math.max(1, MAX_TOTAL_REPEATS - this.#repeats));
      const least = Math.min(min, room);
      this.#repeats += max <= room ? max : least;
      return `${name}{${least},${max <= room ? max : ""}}`;
    });
  }

  toString(): string {
    return [...this.#bodies].map(([name, body]) => `${name} ::= ${body}\n`).join("");
  }
}
