import type { RenderBudget } from "../jinja/budget.ts";
import { unmarked } from "../jinja/marks.ts";

/** Strings from the request are marked, as for Jinja. */
export type GoValue = null | boolean | number | string | Digits | GoList | GoFields;

/** How a type of Ollama's prints itself, where it does not leave that to Go. */
type Printing = "json" | "types";

/** A number as the request spelled it. */
export class Digits {
  constructor(readonly text: string) {}
}

/** A list whose slices share its items, since templates take a slice of the messages for every message. */
export class GoList {
  constructor(
    private readonly all: readonly GoValue[],
    readonly printing?: Printing,
    private readonly start = 0,
    readonly length = all.length,
  ) {}

  at(index: number): GoValue | undefined {
    return index >= 0 && index < this.length ? this.all[this.start + index] : undefined;
  }

  slice(from: number, to: number): GoList {
    return new GoList(this.all, this.printing, this.start + from, to - from);
  }

  items(): GoValue[] {
    return this.all.slice(this.start, this.start + this.length);
  }
}

/** A map or a struct. Only in a map is a missing key no error, and only a map with no keys counts as false. */
export class GoFields {
  constructor(
    readonly kind: "map" | "struct",
    readonly members: ReadonlyMap<string, GoValue>,
    readonly printing?: Printing,
    /** A struct's JSON has other names than its fields, and leaves some out. */
    readonly jsonMembers: ReadonlyMap<string, GoValue> = members,
  ) {}
}

/** What a rendering's functions share. */
export interface Surroundings {
  budget: RenderBudget;
  mark(text: string): string;
  now: Date;
}

/** Go goes through a map in the order of its keys. */
export function mapOf(entries: readonly (readonly [string, GoValue])[], printing?: Printing): GoFields {
  const sorted = entries.toSorted(([a], [b]) => (unmarked(a) < unmarked(b) ? -1 : 1));
  return new GoFields("map", new Map(sorted), printing);
}

export function isTrueInGo(value: GoValue): boolean {
  if (value instanceof GoList) return value.length > 0;
  if (value instanceof GoFields) return value.kind === "struct" || value.members.size > 0;
  return Boolean(value instanceof Digits ? Number(value.text) : value);
}

export function memberOf(value: GoValue, name: string): GoValue {
  if (value === null) return null;
  const member = value instanceof GoFields ? value.members.get(name) : undefined;
  if (member !== undefined || (value instanceof GoFields && value.kind === "map")) return member ?? null;
  throw new Error(`there is no field ${name} here`);
}

/** As Go's `%v`. */
export function printed(value: GoValue, around: Surroundings): string {
  around.budget.items(1);
  if (value === null) return "<nil>";
  if (typeof value !== "object") return String(value);
  if (value instanceof Digits) return value.text;
  if (value.printing === "json") return jsonOf(value, around);
  if (value instanceof GoList) {
    const items = value.items().map((item) => printed(item, around));
    return value.printing === "types" && items.length < 2 ? items.join("") : `[${items.join(" ")}]`;
  }
  const members = [...value.members].map(
    ([key, member]) => (value.kind === "map" ? `${key}:` : "") + printed(member, around),
  );
  return value.kind === "map" ? `map[${members.join(" ")}]` : `{${members.join(" ")}}`;
}

/** As Go's `json.Marshal`, which also escapes what HTML would read. */
export function jsonOf(value: GoValue, around: Surroundings): string {
  around.budget.items(1);
  if (typeof value === "string") {
    around.budget.text(value.length);
    const escaped = (character: string): string =>
      `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
    return around.mark(JSON.stringify(unmarked(value)).replace(/[<>&\u2028\u2029]/g, escaped));
  }
  if (value instanceof GoList) {
    const items = value.items().map((item) => jsonOf(item, around));
    return value.printing === "types" && items.length === 1 ? items.join("") : `[${items.join(",")}]`;
  }
  if (!(value instanceof GoFields)) return value instanceof Digits ? value.text : JSON.stringify(value);
  const members = [...value.jsonMembers].map(
    ([key, member]) => `${jsonOf(key, around)}:${jsonOf(member, around)}`,
  );
  return `{${members.join(",")}}`;
}
