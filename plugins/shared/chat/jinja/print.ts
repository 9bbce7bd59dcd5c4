import type { RenderBudget } from "./budget.ts";
import { compare, type JinjaValue, valueKind, WrittenNumber } from "./values.ts";

interface Notation {
  scalar(value: Exclude<JinjaValue, object>): string;
  /** JSON has only strings for keys. */
  quoteKeys?: boolean;
  comma: string;
  colon: string;
  indent?: string;
  sortKeys?: boolean;
}

const ESCAPES: Readonly<Record<string, string>> = { "\n": "\\n", "\r": "\\r", "\t": "\\t", "\\": "\\\\" };

const PYTHON: Notation = {
  scalar(value) {
    if (typeof value === "boolean") return value ? "True" : "False";
    if (typeof value !== "string") return String(value ?? "None");
    const escaped = value.replace(/[\n\r\t\\]/g, (character) => ESCAPES[character] ?? character);
    return value.includes("'") && !value.includes('"')
      ? `"${escaped}"`
      : `'${escaped.replaceAll("'", "\\'")}'`;
  },
  comma: ", ",
  colon: ": ",
};

/** JSON as Python writes it. `JSON.stringify` alone would escape the lone surrogates of `marks.ts`. */
export function jsonNotation(asciiOnly: boolean): Notation {
  const special = asciiOnly ? /["\\]|[^ -~\udc00-\udfff]/gu : /["\\]|[^ -\uffff]/g;
  const escapeUnit = (unit: string): string =>
    unit > "~" ? `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}` : JSON.stringify(unit).slice(1, -1);
  return {
    ...PYTHON,
    quoteKeys: true,
    scalar: (value) =>
      typeof value === "string"
        ? `"${value.replace(special, (character) => character.split("").map(escapeUnit).join(""))}"`
        : JSON.stringify(value ?? null),
  };
}

/** Python's `str`. */
export function pythonStr(value: JinjaValue, budget: RenderBudget): string {
  if (typeof value === "string") return value;
  return value === undefined ? "" : printValue(value, PYTHON, budget);
}

export function printValue(
  value: JinjaValue,
  notation: Notation,
  budget: RenderBudget,
  margin = "\n",
): string {
  if (typeof value === "function") throw new Error(`cannot print a ${valueKind(value)}`);
  if (typeof value !== "object" || value === null) {
    budget.text(typeof value === "string" ? value.length : 1);
    return notation.scalar(value);
  }
  if (value instanceof WrittenNumber) {
    budget.text(value.text.length);
    return value.text;
  }
  const inner = margin + (notation.indent ?? "");
  const child = (item: JinjaValue): string => printValue(item, notation, budget, inner);
  if (Array.isArray(value)) return `[${layOut(value.map(child), notation, budget, margin)}]`;
  const entries = [...value];
  if (notation.sortKeys) entries.sort(([a], [b]) => compare(a, b, budget));
  const members = entries.map(
    ([key, item]) => child(notation.quoteKeys ? pythonStr(key, budget) : key) + notation.colon + child(item),
  );
  return `{${layOut(members, notation, budget, margin)}}`;
}

function layOut(items: string[], { comma, indent }: Notation, budget: RenderBudget, margin: string): string {
  budget.items(1);
  if (indent === undefined || items.length === 0) return join(items, comma, budget);
  return margin + indent + join(items, comma + margin + indent, budget) + margin;
}

export function join(items: string[], separator: string, budget: RenderBudget): string {
  budget.items(items.length);
  budget.text(items.reduce((sum, item) => sum + item.length + separator.length, 0));
  return items.join(separator);
}
