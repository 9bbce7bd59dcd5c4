import { isRawNumber } from "../formats/exact-json.ts";
import type { RenderBudget } from "./budget.ts";
import { unmarked } from "./marks.ts";

/** All that a template can reach. Mappings are Maps, so no name leads to a JavaScript prototype. */
export type JinjaValue =
  undefined | null | boolean | number | WrittenNumber | string | JinjaValue[] | JinjaMapping | Callable;
export type JinjaMapping = Map<JinjaValue, JinjaValue>;
export type Callable = (call: Arguments) => JinjaValue;

/** A number that would print otherwise than it was written, such as `1.0` or an ID of 19 digits. */
export class WrittenNumber {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

export class Namespace extends Map<JinjaValue, JinjaValue> {}

export class Arguments {
  readonly positional: JinjaValue[];
  readonly named: JinjaMapping;
  readonly budget: RenderBudget;

  constructor(budget: RenderBudget, positional: JinjaValue[] = [], named: JinjaMapping = new Map()) {
    this.budget = budget;
    this.positional = positional;
    this.named = named;
  }

  get(position: number, name?: string): JinjaValue {
    return position < this.positional.length ? this.positional[position] : this.named.get(name);
  }
}

export function fromJson(value: unknown, mark: (text: string) => string): JinjaValue {
  if (typeof value === "string") return mark(value);
  if (typeof value === "number" || typeof value === "boolean" || value === null) return value;
  if (Array.isArray(value)) return value.map((item) => fromJson(item, mark));
  if (typeof value !== "object") return undefined;
  if (isRawNumber(value)) return new WrittenNumber(value.rawJSON);
  const mapping: JinjaMapping = new Map();
  for (const [key, item] of Object.entries(value)) {
    if (item !== undefined) mapping.set(mark(key), fromJson(item, mark));
  }
  return mapping;
}

export function isTrue(value: JinjaValue): boolean {
  if (Array.isArray(value)) return value.length > 0;
  if (value instanceof WrittenNumber) return numberOf(value) !== 0;
  return value instanceof Map ? value.size > 0 : Boolean(value);
}

export function valueKind(value: JinjaValue): string {
  if (value === null) return "none";
  if (Array.isArray(value)) return "list";
  if (value instanceof WrittenNumber) return "number";
  return value instanceof Map ? "mapping" : typeof value;
}

export function numberOf(value: JinjaValue): number {
  if (typeof value === "number" || typeof value === "boolean") return Number(value);
  if (value instanceof WrittenNumber) return Number(value.text);
  throw new Error(`expected a number, not ${valueKind(value)}`);
}

/** What a loop over the value visits, as a new list. */
export function itemsOf(value: JinjaValue, budget: RenderBudget): JinjaValue[] {
  if (value === undefined || value === null) return [];
  if (typeof value !== "string" && !Array.isArray(value) && !(value instanceof Map))
    throw new Error(`cannot loop over ${valueKind(value)}`);
  budget.items(value instanceof Map ? value.size : value.length);
  return value instanceof Map ? [...value.keys()] : [...value];
}

export function equal(left: JinjaValue, right: JinjaValue, budget: RenderBudget): boolean {
  if (typeof left === "string" && typeof right === "string") {
    if (left.length !== right.length) return false;
    budget.text(left.length);
    return left === right || unmarked(left) === unmarked(right);
  }
  budget.items(1);
  if (Array.isArray(left) && Array.isArray(right)) {
    return left.length === right.length && left.every((item, index) => equal(item, right[index], budget));
  }
  if (left instanceof Map && right instanceof Map) {
    return left.size === right.size && [...left].every(([key, item]) => equal(item, right.get(key), budget));
  }
  return valueKind(left) === "number" && valueKind(right) === "number"
    ? numberOf(left) === numberOf(right)
    : left === right;
}

export function compare(left: JinjaValue, right: JinjaValue, budget: RenderBudget): number {
  if (typeof left !== "string" || typeof right !== "string") return numberOf(left) - numberOf(right);
  budget.text(Math.max(left.length, right.length));
  const [a, b] = [unmarked(left), unmarked(right)];
  return a < b ? -1 : Number(a > b);
}

export function containsValue(container: JinjaValue, item: JinjaValue, budget: RenderBudget): boolean {
  if (container instanceof Map) return container.has(item);
  if (typeof container !== "string")
    return itemsOf(container, budget).some((one) => equal(one, item, budget));
  budget.text(container.length);
  return typeof item === "string" && unmarked(container).includes(unmarked(item));
}
