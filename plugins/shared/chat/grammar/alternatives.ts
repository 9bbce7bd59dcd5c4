// The sampler follows every alternative that fits the text so far, each with its own stack. Where
// alternatives that begin alike nest, that multiplies with each level. So they are read as one until
// they differ.

import type { Notation } from "./notations.ts";
import type { MemberStep, Outlook, Remainder } from "./remainders.ts";
import { either, type Rules } from "./rules.ts";
import { ANY, type SchemaShape } from "./shape.ts";
import { type Branch, oneOf } from "./trie.ts";

/** The work that one step of merging counts for in `Rules.affords`, where a step of a regular expression is 1. */
const STEP_WORK = 100;
/** The same for each kind of value in a step. */
const USE_WORK = 10;

/** Some of the values that a schema allows: one listed value, or those of one type that some shapes allow. */
export interface ValueKind {
  /** Kinds of different types have no value in common. */
  type: string;
  /** Equal for equal kinds. */
  key: string;
  /** The spelling of a listed value. */
  text?: string;
  shapes: readonly SchemaShape[];
}

/** What merging needs of the rules for single values. `spare` is explained at `MAX_SPARE`. */
export interface Container {
  rules: Rules;
  notation: Notation;
  idOf(shape: SchemaShape): number;
  kindsOf(shapes: readonly SchemaShape[]): ValueKind[];
  /** A value of any of the kinds. */
  value(kinds: readonly ValueKind[], spare: number): string | undefined;
  outlook(remainder: Remainder): Outlook;
  /** One or more members of a remainder that stands alone. */
  alone(remainder: Remainder, spare: number): string | undefined;
  /** One or more undeclared properties. */
  extras(shapes: readonly SchemaShape[], spare: number): string[];
  /** Gives the name of the rule for `key` at once, and calls `build` for its body later, and only once. */
  later(key: string, build: () => string | undefined): string;
}

/** What is left of `spare` where the sampler must follow that many ways. */
export function spareAfter(spare: number, ways: number): number {
  return Math.max(0, spare - Math.ceil(Math.log2(Math.max(1, ways))));
}

interface State {
  /** The rule for one or more members, if any may follow. */
  some?: string;
  mayEnd: boolean;
}

/** The members of an object or a list that fits one of several shapes. */
export class Alternatives {
  readonly #name: string;
  readonly #of: Container;
  readonly #states = new Map<string, State>();

  constructor(name: string, container: Container) {
    this.#name = name;
    this.#of = container;
  }

  /** All that is left of one of `remainders`, with `lead` in front of it unless it is nothing. */
  rest(all: readonly Remainder[], lead: string, spare: number): string {
    const byKey = new Map(all.map((one) => [`${this.#of.idOf(one.shape)}.${one.at}`, one]));
    const key = `${this.#name} ${spare} ${[...byKey.keys()].sort()}`;
    const state = this.#states.get(key) ?? this.#stateOf(key, [...byKey.values()], spare);
    this.#states.set(key, state);
    return state.some ? `(${lead} ${state.some})${state.mayEnd ? "?" : ""}` : "";
  }

  #stateOf(key: string, remainders: readonly Remainder[], spare: number): State {
    const { outlook, extras, later, rules, alone } = this.#of;
    const outlooks = remainders.map(outlook);
    const ending = remainders.filter((_, index) => outlooks[index]?.mayEnd).map(({ shape }) => shape);
    const open = ending.filter((shape) => extras([shape], spare).length > 0);
    const mayEnd = ending.length > 0;
    if (open.length === 0 && !outlooks.some(({ goesOn }) => goesOn)) return { mayEnd };
    const some = later(key, () => {
      const steps =
        remainders.length > 1 && rules.affords(0) ? outlooks.flatMap((one) => one.steps()) : undefined;
      if (!steps || !rules.affords((steps.length + remainders.length) * STEP_WORK)) {
        return either(remainders.flatMap((one) => alone(one, spare) ?? []));
      }
      // A key that one alternative declares may be an undeclared key of another, and so be read in two ways.
      const declared = new Set(open[0]?.propertyNames);
      const ways = extras(open, spare).length + Number(steps.some(({ name = "" }) => !declared.has(name)));
      if (ways > 1 && spare === 0) return either(extras([ANY], 0));
      const left = spareAfter(spare, ways);
      return either([...(steps.length > 0 ? [this.#steps(steps, left)] : []), ...extras(open, left)]);
    });
    return { some, mayEnd };
  }

  #steps(all: readonly MemberStep[], spare: number): string {
    const { rules, notation } = this.#of;
    const branches = [...Map.groupBy(all, ({ name }) => name)].map(([name, steps]): Branch => {
      const rest = this.#valueAndRest(steps, spare);
      return name === undefined
        ? { text: "", rest }
        : { text: notation.writeKey(name), rest: `${notation.colon} ${rest}` };
    });
    return oneOf(rules, branches);
  }

  /** Each kind of value is read once, and leads on to the alternatives that allow it. */
  #valueAndRest(steps: readonly MemberStep[], spare: number): string {
    const { rules, notation, kindsOf, value } = this.#of;
    const uses = steps.flatMap(({ values, next }) => kindsOf(values).map((kind) => ({ kind, next })));
    rules.affords(uses.length * USE_WORK);
    const branches = [...Map.groupBy(uses, ({ kind }) => kind.type).values()].flatMap((ofType) => {
      const groups = [...Map.groupBy(ofType, ({ kind }) => kind.key).values()];
      const unlisted = groups.filter(([first]) => first?.kind.text === undefined).length;
      const ways = unlisted + Math.min(1, groups.length - unlisted);
      const left = spareAfter(spare, ways);
      // If the sampler can follow no more ways, the kinds are merged, and what follows either may follow the value.
      return (ways > 1 && spare === 0 ? [ofType] : groups).flatMap((group): Branch[] => {
        const kinds = group.map(({ kind }) => kind);
        const after = this.rest(
          group.map(({ next }) => next),
          rules.add(notation.comma),
          left,
        );
        const text = kinds.every((kind) => kind.text === kinds[0]?.text) ? kinds[0]?.text : undefined;
        if (text !== undefined) return [{ text, rest: after || undefined }];
        const rule = value(kinds, left);
        return rule ? [{ text: "", rest: `${rule} ${after}` }] : [];
      });
    });
    return oneOf(rules, branches);
  }
}
