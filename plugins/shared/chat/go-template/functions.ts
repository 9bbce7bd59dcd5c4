import { strftime } from "../jinja/globals.ts";
import { unmarked } from "../jinja/marks.ts";
import {
  Digits,
  GoFields,
  GoList,
  type GoValue,
  isTrueInGo,
  jsonOf,
  memberOf,
  printed,
  type Surroundings,
} from "./values.ts";

type GoFunction = (args: GoValue[], around: Surroundings) => GoValue;

const ordering =
  (holds: (order: number) => boolean): GoFunction =>
  ([a = null, b = null]) =>
    holds(compare(a, b));

const dayAt =
  (offset: number): GoFunction =>
  (_, { now }) =>
    strftime("%Y-%m-%d", new Date(now.getFullYear(), now.getMonth(), now.getDate() + offset));

/** Go's own and those that Ollama adds. `and` and `or` are the evaluator's, since they stop early. */
export const GO_FUNCTIONS: ReadonlyMap<string, GoFunction> = new Map(
  Object.entries<GoFunction>({
    not: ([value = null]) => !isTrueInGo(value),
    eq: ([value = null, ...others]) => others.some((other) => equals(value, other)),
    ne: ([a = null, b = null]) => !equals(a, b),
    lt: ordering((order) => order < 0),
    le: ordering((order) => order <= 0),
    gt: ordering((order) => order > 0),
    ge: ordering((order) => order >= 0),
    len: ([value = null]) => lengthOf(value),
    index: ([value = null, ...keys]) => keys.reduce(itemOf, value),
    slice: ([value = null, from = 0, to = lengthOf(value)]) => sliceOf(value, from, to),
    print: (args, around) =>
      joined(args, around, (value, index) => {
        const isSpaced = index > 0 && typeof value !== "string" && typeof args[index - 1] !== "string";
        return (isSpaced ? " " : "") + printed(value, around);
      }),
    println: (args, around) =>
      `${joined(args, around, (value, index) => (index > 0 ? " " : "") + printed(value, around))}\n`,
    printf: ([format = "", ...args], around) =>
      joined(printed(format, around).split(/(%.)/), around, (piece) => formatted(piece, args, around)),
    json: ([value = null], around) => jsonOf(value, around),
    currentDate: dayAt(0),
    yesterdayDate: dayAt(-1),
    toTypeScriptType: ([property = null]) => typeScriptType(property),
  }),
);

export function isFunction(name: string): boolean {
  return name === "and" || name === "or" || GO_FUNCTIONS.has(name);
}

function comparable(value: GoValue): GoValue {
  if (typeof value === "string") return unmarked(value);
  return value instanceof Digits ? Number(value.text) : value;
}

function equals(a: GoValue, b: GoValue): boolean {
  return comparable(a) === comparable(b);
}

function compare(first: GoValue, second: GoValue): number {
  const [a, b] = [comparable(first), comparable(second)];
  if (typeof a === "number" && typeof b === "number") return a - b;
  if (typeof a === "string" && typeof b === "string") return Buffer.compare(Buffer.from(a), Buffer.from(b));
  throw new Error("only two numbers or two strings have an order");
}

function lengthOf(value: GoValue): number {
  if (typeof value === "string") return Buffer.byteLength(unmarked(value));
  if (value instanceof GoList) return value.length;
  if (value instanceof GoFields && value.kind === "map") return value.members.size;
  throw new Error("only a string, a list or a map has a length");
}

function itemOf(value: GoValue, key: GoValue): GoValue {
  if (value instanceof GoFields && value.kind === "map" && typeof key === "string")
    return memberOf(value, key);
  const items = typeof value === "string" ? new GoList([...Buffer.from(unmarked(value))]) : value;
  const item = items instanceof GoList && typeof key === "number" ? items.at(key) : undefined;
  if (item === undefined) throw new Error("an index is out of range");
  return item;
}

function sliceOf(value: GoValue, from: GoValue, to: GoValue): GoValue {
  if (typeof from !== "number" || typeof to !== "number" || from < 0 || from > to || to > lengthOf(value)) {
    throw new Error("a slice is out of range");
  }
  if (value instanceof GoList) return value.slice(from, to);
  if (typeof value !== "string") throw new Error("only a string or a list can be sliced");
  // Go slices a string by bytes. The piece is cut from the marked text, so that it stays marked.
  const bytes = Buffer.from(unmarked(value));
  return value.slice(bytes.toString("utf8", 0, from).length, bytes.toString("utf8", 0, to).length);
}

function joined<Item>(
  items: Item[],
  { budget }: Surroundings,
  write: (item: Item, index: number) => string,
): string {
  return items.reduce((text, item, index) => {
    const piece = write(item, index);
    budget.fits(text.length + piece.length);
    return text + piece;
  }, "");
}

/** One piece of a format. A verb takes the next of `args`. */
function formatted(piece: string, args: GoValue[], around: Surroundings): string {
  if (!/^%.$/.test(piece)) return piece;
  if (piece === "%%") return "%";
  if (!/[svdtq]/.test(piece)) throw new Error(`printf has only %s, %v, %d, %t and %q here, not ${piece}`);
  const text = printed(args.shift() ?? null, around);
  return piece === "%q" ? around.mark(JSON.stringify(unmarked(text))) : text;
}

const TYPESCRIPT_TYPES: ReadonlyMap<GoValue, string> = new Map([
  ["string", "string"],
  ["number", "number"],
  ["integer", "number"],
  ["boolean", "boolean"],
  ["array", "any[]"],
  ["object", "Record<string, any>"],
  ["null", "null"],
]);

export function typeScriptType(property: GoValue): string {
  const listed = (name: string): GoValue[] => {
    const member = property instanceof GoFields ? property.members.get(name) : undefined;
    return member instanceof GoList ? member.items() : [];
  };
  const choices = listed("AnyOf").map(typeScriptType);
  const types = listed("Type").map((type) => TYPESCRIPT_TYPES.get(type) ?? "any");
  return (choices.length > 0 ? choices : types).join(" | ") || "any";
}
