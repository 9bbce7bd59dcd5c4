import type { RenderBudget } from "./budget.ts";
import { unmarked } from "./marks.ts";
import { join, pythonStr } from "./print.ts";
import {
  type Arguments,
  type Callable,
  itemsOf,
  type JinjaMapping,
  type JinjaValue,
  numberOf,
} from "./values.ts";

type Methods<Self> = ReadonlyMap<JinjaValue, (self: Self, call: Arguments) => JinjaValue>;

function methods<Self>(table: Record<string, (self: Self, call: Arguments) => JinjaValue>): Methods<Self> {
  return new Map(Object.entries(table));
}

function strip(text: string, call: Arguments, sides: { start?: boolean; end?: boolean }): string {
  const given = call.get(0, "chars");
  const characters = new Set(typeof given === "string" ? unmarked(given) : " \t\n\r\v\f");
  let [start, end] = [0, text.length];
  while (sides.start && start < end && characters.has(unmarked(text.charAt(start)))) start++;
  while (sides.end && end > start && characters.has(unmarked(text.charAt(end - 1)))) end--;
  return text.slice(start, end);
}

function cut(text: string, separator: string, limit: JinjaValue, budget: RenderBudget): string[] {
  if (separator === "") throw new Error("empty separator");
  const [plain, needle] = [unmarked(text), unmarked(separator)];
  const pieces: string[] = [];
  let start = 0;
  for (
    let at = plain.indexOf(needle);
    at >= 0 && pieces.length !== limit;
    at = plain.indexOf(needle, start)
  ) {
    budget.items(1);
    pieces.push(text.slice(start, at));
    start = at + needle.length;
  }
  return [...pieces, text.slice(start)];
}

function split(text: string, call: Arguments): string[] {
  const separator = call.get(0, "sep");
  const limit = call.get(1, "maxsplit");
  if (typeof separator === "string") return cut(text, separator, limit, call.budget);
  return text.trim() === "" ? [] : cut(text.trim().replace(/\s+/g, " "), " ", limit, call.budget);
}

function rsplit(text: string, call: Arguments): string[] {
  const separator = pythonStr(call.get(0, "sep") ?? " ", call.budget);
  const pieces = cut(text, separator, -1, call.budget);
  const limit = numberOf(call.get(1, "maxsplit") ?? -1);
  const joined = limit < 0 ? 1 : Math.max(1, pieces.length - limit);
  const headLength = pieces.slice(0, joined).join(separator).length;
  return [text.slice(0, headLength), ...pieces.slice(joined)];
}

function affixes(call: Arguments): string[] {
  const affixes = [call.get(0)].flat().map((affix) => pythonStr(affix, call.budget));
  for (const affix of affixes) call.budget.text(affix.length + 1);
  return affixes.map(unmarked);
}

function format(text: string, call: Arguments): string {
  let next = 0;
  return text.replace(/\{\{|\}\}|\{(\w*)\}/g, (whole, name: string | undefined) => {
    if (name === undefined) return whole.charAt(0);
    const value = /^\d*$/.test(name) ? call.get(name === "" ? next++ : Number(name)) : call.named.get(name);
    const filled = pythonStr(value, call.budget);
    call.budget.text(filled.length);
    return filled;
  });
}

const capitalize = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1).toLowerCase();
const argumentText = (call: Arguments, position: number): string =>
  pythonStr(call.get(position), call.budget);

const STRING_METHODS = methods<string>({
  strip: (text, call) => strip(text, call, { start: true, end: true }),
  lstrip: (text, call) => strip(text, call, { start: true }),
  rstrip: (text, call) => strip(text, call, { end: true }),
  upper: (text) => text.toUpperCase(),
  lower: (text) => text.toLowerCase(),
  title: (text) => text.replace(/\p{L}+/gu, capitalize),
  capitalize,
  split,
  rsplit,
  format,
  splitlines: (text, { budget }) => (text === "" ? [] : cut(text.replace(/\n$/, ""), "\n", -1, budget)),
  startswith: (text, call) => affixes(call).some((affix) => unmarked(text.slice(0, affix.length)) === affix),
  endswith: (text, call) =>
    affixes(call).some((affix) => affix === "" || unmarked(text.slice(-affix.length)) === affix),
  find: (text, call) => unmarked(text).indexOf(unmarked(argumentText(call, 0))),
  count: (text, call) => cut(text, argumentText(call, 0), -1, call.budget).length - 1,
  replace: (text, call) =>
    join(
      cut(text, argumentText(call, 0), call.get(2, "count"), call.budget),
      argumentText(call, 1),
      call.budget,
    ),
  join: (text, call) =>
    join(
      itemsOf(call.get(0), call.budget).map((item) => pythonStr(item, call.budget)),
      text,
      call.budget,
    ),
});

const LIST_METHODS = methods<JinjaValue[]>({
  append: (list, call) => void list.push(call.get(0)),
  extend(list, call) {
    for (const item of itemsOf(call.get(0), call.budget)) list.push(item);
  },
  pop(list, call) {
    call.budget.items(list.length);
    return list.splice(numberOf(call.get(0) ?? -1), 1)[0];
  },
});

export function entriesOf(mapping: JinjaValue, budget: RenderBudget): JinjaValue[][] {
  return mapping instanceof Map ? itemsOf(mapping, budget).map((key) => [key, mapping.get(key)]) : [];
}

const MAPPING_METHODS = methods<JinjaMapping>({
  get: (mapping, call) => (mapping.has(call.get(0)) ? mapping.get(call.get(0)) : (call.get(1) ?? null)),
  items: (mapping, { budget }) => entriesOf(mapping, budget),
  keys: (mapping, { budget }) => itemsOf(mapping, budget),
  values: (mapping, { budget }) => entriesOf(mapping, budget).map(([, value]) => value),
  update(mapping, call) {
    for (const [key, value] of [...entriesOf(call.get(0), call.budget), ...call.named])
      mapping.set(key, value);
  },
});

/** One of Python's methods, bound to its value. */
export function methodOf(self: JinjaValue, name: JinjaValue): Callable | undefined {
  if (Array.isArray(self)) return bind(LIST_METHODS, self, name);
  if (self instanceof Map) return bind(MAPPING_METHODS, self, name);
  return typeof self === "string" ? bind(STRING_METHODS, self, name) : undefined;
}

const CHANGING: readonly JinjaValue[] = ["append", "extend", "pop", "update"];
let changes = 0;

/** Goes up whenever a template changes a list or a mapping. */
export function changeCount(): number {
  return changes;
}

function bind<Self>(table: Methods<Self>, self: Self, name: JinjaValue): Callable | undefined {
  const method = table.get(name);
  if (method === undefined) return undefined;
  return (call) => {
    if (typeof self === "string") call.budget.text(self.length);
    if (CHANGING.includes(name)) changes++;
    return method(self, call);
  };
}
