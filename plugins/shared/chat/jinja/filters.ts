import { parseExactly } from "../formats/exact-json.ts";
import type { RenderBudget } from "./budget.ts";
import { entriesOf, methodOf } from "./methods.ts";
import { itemAt, passesTest } from "./operators.ts";
import { join, jsonNotation, printValue, pythonStr } from "./print.ts";
import {
  Arguments,
  compare,
  containsValue,
  fromJson,
  isTrue,
  itemsOf,
  type JinjaValue,
  numberOf,
} from "./values.ts";

type Filter = (value: JinjaValue, call: Arguments) => JinjaValue;

const viaMethod =
  (name: string): Filter =>
  (value, call) =>
    methodOf(pythonStr(value ?? "", call.budget), name)?.(call);

function attributeOf(item: JinjaValue, path: JinjaValue, budget: RenderBudget): JinjaValue {
  if (path === undefined) return item;
  const keys = pythonStr(path, budget);
  budget.text(keys.length);
  return keys
    .split(".")
    .reduce<JinjaValue>(
      (value, key) => itemAt(value, Array.isArray(value) ? Number(key) : key, budget),
      item,
    );
}

function selecting(wanted: boolean, byAttribute: boolean): Filter {
  return (value, { positional, budget }) => {
    const [path, test, argument] = byAttribute ? positional : [undefined, ...positional];
    return itemsOf(value, budget).filter((item) => {
      const subject = attributeOf(item, path, budget);
      return (
        (test === undefined
          ? isTrue(subject)
          : passesTest(pythonStr(test, budget), subject, argument, budget)) === wanted
      );
    });
  };
}

function sorted(items: JinjaValue[], path: JinjaValue, { named, budget }: Arguments): JinjaValue[] {
  const keyOf = (item: JinjaValue): JinjaValue => {
    const key = attributeOf(item, path, budget);
    return typeof key === "string" && !isTrue(named.get("case_sensitive")) ? key.toLowerCase() : key;
  };
  const direction = isTrue(named.get("reverse")) ? -1 : 1;
  return items.sort((a, b) => direction * compare(keyOf(a), keyOf(b), budget));
}

function map(value: JinjaValue, { positional: [name, ...rest], named, budget }: Arguments): JinjaValue {
  return itemsOf(value, budget).map((item) =>
    name === undefined
      ? (attributeOf(item, named.get("attribute"), budget) ?? named.get("default"))
      : applyFilter(pythonStr(name, budget), item, new Arguments(budget, rest, named)),
  );
}

function padding(width: JinjaValue, budget: RenderBudget): string {
  if (typeof width === "string") return width;
  budget.text(numberOf(width));
  return " ".repeat(numberOf(width));
}

function tojson(value: JinjaValue, { named, budget }: Arguments): string {
  const width = named.get("indent") ?? undefined;
  const indent = width === undefined ? undefined : padding(width, budget);
  const separators = itemsOf(named.get("separators"), budget).map((item) => pythonStr(item, budget));
  const [comma = indent === undefined ? ", " : ",", colon = ": "] = separators;
  const notation = jsonNotation(isTrue(named.get("ensure_ascii")));
  return printValue(
    value,
    { ...notation, comma, colon, indent, sortKeys: isTrue(named.get("sort_keys")) },
    budget,
  );
}

function indent(value: JinjaValue, call: Arguments): string {
  const pad = padding(call.get(0, "width") ?? 4, call.budget);
  const text = pythonStr(value, call.budget);
  call.budget.items(text.length);
  const lines = text.split("\n").map((line, index) => {
    const wanted = index === 0 ? isTrue(call.get(1, "first")) : line !== "" || isTrue(call.get(2, "blank"));
    return wanted ? pad + line : line;
  });
  return join(lines, "\n", call.budget);
}

function fromjson(value: JinjaValue, { budget }: Arguments): JinjaValue {
  budget.items(pythonStr(value, budget).length);
  return fromJson(parseExactly(pythonStr(value, budget)), (text) => text);
}

const fallback: Filter = (value, call) =>
  value === undefined || (isTrue(call.get(1, "boolean")) && !isTrue(value))
    ? call.positional.length > 0
      ? call.get(0)
      : (call.named.get("default_value") ?? "")
    : value;

const length: Filter = (value, { budget }) => {
  if (typeof value === "string" || Array.isArray(value)) return value.length;
  return itemsOf(value, budget).length;
};

function float(value: JinjaValue, call: Arguments): number {
  const number =
    typeof value === "boolean" ? Number(value) : Number.parseFloat(pythonStr(value, call.budget));
  return Number.isNaN(number) ? numberOf(call.get(0, "default") ?? 0) : number;
}

const FILTERS = new Map<string, Filter>(
  Object.entries({
    tojson,
    indent,
    map,
    length,
    count: length,
    default: fallback,
    d: fallback,
    fromjson,
    from_json: fromjson,
    float,
    int: (value, call) => Math.trunc(float(value, call)),
    abs: (value) => Math.abs(numberOf(value)),
    safe: (value) => value,
    string: (value, { budget }) => pythonStr(value, budget),
    trim: viaMethod("strip"),
    upper: viaMethod("upper"),
    lower: viaMethod("lower"),
    title: viaMethod("title"),
    capitalize: viaMethod("capitalize"),
    replace: viaMethod("replace"),
    list: (value, { budget }) => itemsOf(value, budget),
    items: (value, { budget }) => entriesOf(value, budget),
    first: (value, { budget }) => itemAt(value, 0, budget),
    last: (value, { budget }) => itemAt(value, -1, budget),
    reverse: (value, { budget }) => itemsOf(value, budget).reverse(),
    sort: (value, call) => sorted(itemsOf(value, call.budget), call.named.get("attribute"), call),
    dictsort: (value, call) =>
      sorted(entriesOf(value, call.budget), call.named.get("by") === "value" ? 1 : 0, call),
    min: (value, call) => sorted(itemsOf(value, call.budget), undefined, call).at(0),
    max: (value, call) => sorted(itemsOf(value, call.budget), undefined, call).at(-1),
    unique: (value, { budget }) =>
      itemsOf(value, budget).filter((item, index, all) => !containsValue(all.slice(0, index), item, budget)),
    select: selecting(true, false),
    reject: selecting(false, false),
    selectattr: selecting(true, true),
    rejectattr: selecting(false, true),
    join(value, call) {
      const { budget, named } = call;
      const items = itemsOf(value, budget).map((item) => attributeOf(item, named.get("attribute"), budget));
      return join(
        items.map((item) => pythonStr(item, budget)),
        pythonStr(call.get(0, "d"), budget),
        budget,
      );
    },
  } satisfies Record<string, Filter>),
);

export function applyFilter(name: string, value: JinjaValue, call: Arguments): JinjaValue {
  const filter = FILTERS.get(name);
  if (filter === undefined) throw new Error(`unknown filter "${name}"`);
  if (typeof value === "string" && filter !== length) call.budget.text(value.length);
  return filter(value, call);
}
