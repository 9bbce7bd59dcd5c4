import type { RenderBudget } from "./budget.ts";
import { pythonStr } from "./print.ts";
import {
  compare,
  containsValue,
  equal,
  itemsOf,
  type JinjaValue,
  Namespace,
  numberOf,
  valueKind,
  WrittenNumber,
} from "./values.ts";

type Operator = (left: JinjaValue, right: JinjaValue, budget: RenderBudget) => JinjaValue;

function concatenate(left: JinjaValue, right: JinjaValue, budget: RenderBudget): string {
  const [a, b] = [pythonStr(left, budget), pythonStr(right, budget)];
  budget.fits(a.length + b.length);
  return a + b;
}

function add(left: JinjaValue, right: JinjaValue, budget: RenderBudget): JinjaValue {
  if (Array.isArray(left) && Array.isArray(right))
    return [...itemsOf(left, budget), ...itemsOf(right, budget)];
  if (typeof left !== "string" && typeof right !== "string") return numberOf(left) + numberOf(right);
  if ([left, right].some((side) => Array.isArray(side) || side instanceof Map)) {
    throw new Error(`cannot add ${valueKind(left)} and ${valueKind(right)}`);
  }
  return concatenate(left ?? "", right ?? "", budget);
}

function multiply(left: JinjaValue, right: JinjaValue, budget: RenderBudget): JinjaValue {
  if (typeof left !== "string") {
    return typeof right === "string" ? multiply(right, left, budget) : numberOf(left) * numberOf(right);
  }
  const times = Math.max(0, numberOf(right));
  budget.text(left.length * times);
  return left.repeat(times);
}

const arithmetic =
  (compute: (a: number, b: number) => number): Operator =>
  (left, right) =>
    compute(numberOf(left), numberOf(right));

export const OPERATORS: ReadonlyMap<string, Operator> = new Map<string, Operator>([
  ["+", add],
  ["~", concatenate],
  ["*", multiply],
  ["-", arithmetic((a, b) => a - b)],
  ["/", arithmetic((a, b) => a / b)],
  ["//", arithmetic((a, b) => Math.floor(a / b))],
  ["%", arithmetic((a, b) => a - b * Math.floor(a / b))],
  ["**", arithmetic((a, b) => a ** b)],
  ["==", equal],
  ["!=", (left, right, budget) => !equal(left, right, budget)],
  ["<", (left, right, budget) => compare(left, right, budget) < 0],
  [">", (left, right, budget) => compare(left, right, budget) > 0],
  ["<=", (left, right, budget) => compare(left, right, budget) <= 0],
  [">=", (left, right, budget) => compare(left, right, budget) >= 0],
  ["in", (left, right, budget) => containsValue(right, left, budget)],
  ["not in", (left, right, budget) => !containsValue(right, left, budget)],
]);

const isCollection = (value: JinjaValue): boolean => ["string", "list", "mapping"].includes(valueKind(value));

const isInteger = (value: JinjaValue): boolean =>
  value instanceof WrittenNumber ? /^-?\d+$/.test(value.text) : Number.isInteger(value);

const TESTS = new Map<string, Operator>([
  ["defined", (value) => value !== undefined],
  ["undefined", (value) => value === undefined],
  ["none", (value) => value === null],
  ["true", (value) => value === true],
  ["false", (value) => value === false],
  ["boolean", (value) => typeof value === "boolean"],
  ["string", (value) => typeof value === "string"],
  ["number", (value) => valueKind(value) === "number"],
  ["integer", isInteger],
  ["float", (value) => valueKind(value) === "number" && !isInteger(value)],
  ["callable", (value) => typeof value === "function"],
  ["mapping", (value) => value instanceof Map && !(value instanceof Namespace)],
  ["iterable", (value) => value === undefined || isCollection(value)],
  ["sequence", isCollection],
  ["odd", (value) => numberOf(value) % 2 !== 0],
  ["even", (value) => numberOf(value) % 2 === 0],
  ["equalto", equal],
  ["sameas", (value, other) => value === other],
  ["divisibleby", (value, divisor) => numberOf(value) % numberOf(divisor) === 0],
]);

const OPERATOR_NAMES = new Map(Object.entries({ eq: "==", ne: "!=", lt: "<", le: "<=", gt: ">", ge: ">=" }));

export function passesTest(
  name: string,
  value: JinjaValue,
  argument: JinjaValue,
  budget: RenderBudget,
): boolean {
  const test = TESTS.get(name) ?? OPERATORS.get(OPERATOR_NAMES.get(name) ?? name);
  if (test === undefined) throw new Error(`unknown test "${name}"`);
  return test(value, argument, budget) === true;
}

export function itemAt(container: JinjaValue, key: JinjaValue, budget: RenderBudget): JinjaValue {
  if (container instanceof Map) return container.get(key);
  if (typeof key !== "number") return undefined;
  if (typeof container === "string") return itemsOf(container, budget).at(key);
  return Array.isArray(container) ? container.at(key) : undefined;
}

/** Python's `value[start:stop:step]`. */
export function slice(value: JinjaValue, bounds: JinjaValue[], budget: RenderBudget): JinjaValue {
  const [start, stop, step = 1] = bounds.map((bound) => (typeof bound === "number" ? bound : undefined));
  if (!Number.isInteger(step) || step === 0) throw new Error("a slice needs a whole step other than zero");
  const items = itemsOf(value, budget);
  // Going backwards is going forwards over the reversed list, where index i is -1 - i.
  const mirror = (index?: number): number | undefined => (index === undefined ? undefined : -1 - index);
  const range = step > 0 ? items.slice(start, stop) : items.reverse().slice(mirror(start), mirror(stop));
  const picked = range.filter((_, index) => index % step === 0);
  return typeof value === "string" ? picked.join("") : picked;
}
