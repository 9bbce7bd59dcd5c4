// MiniMax M3 writes every value as XML: a property is a tag of its own name, and a list holds `item` tags.
// A control token stands in front of each tag, and a property that is null is left out.

import type { JsonSchema } from "../../../../sdk/index.ts";
import { isRawNumber } from "../formats/exact-json.ts";
import { cached } from "../grammar/cached.ts";
import { textWithout } from "../grammar/free-text.ts";
import { inAnyOrder } from "../grammar/members.ts";
import { TEMPLATE_JSON } from "../grammar/notations.ts";
import { numberRule } from "../grammar/numbers.ts";
import { patternRule } from "../grammar/pattern-rules.ts";
import { EMPTY, either, literal, type Rules } from "../grammar/rules.ts";
import { ANY, isRecord, type JsonType, type SchemaShape } from "../grammar/shape.ts";
import { oneOf } from "../grammar/trie.ts";
import { ValueRules } from "../grammar/values.ts";
import type { Reading } from "../output/cursor.ts";
import { readBareValue } from "./read-values.ts";
import { type ArgumentSyntax, anyShapeRule, argumentShapes, type JsonStream } from "./syntax.ts";
import { ANY_TYPES, itemSchemas, propertyTypes, type ValueTypes, valueTypesOf } from "./value-types.ts";

const TOKEN = "]<]minimax[>[";
const CLOSING = `${TOKEN}</`;
const opening = (key: string): string => `${TOKEN}<${key}>`;
const closing = (key: string): string => `${CLOSING}${key}>`;
/** Below this, values are held only to being well formed, and their types are told by their look. */
const MAX_DEPTH = 16;

export const NESTED_TAGS: ArgumentSyntax = {
  write,
  rule: argumentsRule,
  types: (parameters) => valueTypesOf(parameters, MAX_DEPTH),
  read: (stream, _, types) => readMembers(stream, types ?? ANY_TYPES, false),
};

function write(value: unknown, mark: (text: string) => string): string {
  const element = (key: string, inner: unknown): string => opening(key) + write(inner, mark) + closing(key);
  if (Array.isArray(value)) return value.map((item) => element("item", item)).join("");
  if (isRecord(value) && !isRawNumber(value)) {
    return Object.entries(value)
      .map(([key, inner]) => (inner === null ? "" : element(mark(key), inner)))
      .join("");
  }
  return typeof value === "string" ? mark(value) : value === null ? "" : JSON.stringify(value);
}

function argumentsRule(rules: Rules, parameters: JsonSchema): string {
  const values = new ValueRules(rules, parameters, TEMPLATE_JSON);
  const within = values.shapes;
  const text = textWithout(rules, [TOKEN]);
  const anyElement = (inner: string): string =>
    `${patternRule(opening("{key}"))} ${inner} ${patternRule(closing("{key}"))}`;
  const anyValue = rules.once("nested tags", (self) => `${text} | (${anyElement(self)})+`);

  const nameOf = cached<SchemaShape, string>(() => rules.reserve());
  const begun = new Set<SchemaShape>();
  const valueRule = (shapes: readonly SchemaShape[], depth: number): string => {
    if (shapes.length === 0 || shapes.includes(ANY) || depth > MAX_DEPTH) return anyValue;
    for (const shape of shapes) {
      // A recursive schema comes back to a shape whose rule is still being built.
      if (!begun.has(shape)) rules.define(nameOf(shape), begun.add(shape) && shapeRule(shape, depth));
    }
    return either(shapes.map(nameOf));
  };
  const shapeRule = (shape: SchemaShape, depth: number): string => {
    const listed = shape.values?.map((value) => ({ text: write(value, String) }));
    if (listed) return oneOf(rules, listed);
    return either(shape.types.map((type) => typeRule(type, shape, depth) ?? anyValue));
  };
  const typeRule = (type: JsonType, shape: SchemaShape, depth: number): string | undefined => {
    if (type === "string") return text;
    if (type === "null") return '"null"?';
    if (type === "boolean") return '("true" | "false")';
    if (type === "object") return membersRule(shape, depth);
    if (type !== "array") return numberRule(rules, shape, type === "integer");
    const item = valueRule(
      itemSchemas(shape).flatMap((schemas) => within.of(schemas)),
      depth + 1,
    );
    const { min, max } = shape.counts("Items");
    return rules.repeat(
      `${literal(opening("item"))} ${item} ${literal(closing("item"))}`,
      Math.min(min, max),
      max,
    );
  };
  const membersRule = (shape: SchemaShape, depth: number): string | undefined => {
    const { propertyNames, required } = shape;
    if (!values.canHold(propertyNames)) return undefined;
    const members = propertyNames.flatMap((name) => {
      const shapes = within.of(shape.property(name));
      if (shapes.length === 0) return [];
      const rest = `${valueRule(shapes, depth + 1)} ${literal(closing(name))}`;
      const nullable = shapes.some(({ types }) => types.includes("null"));
      return { text: opening(name), rest, required: required.has(name) && !nullable };
    });
    const others = shape.takesOtherProperties ? within.of(shape.all("additionalProperties")) : [];
    const extra = others.length > 0 ? rules.add(anyElement(valueRule(others, depth + 1))) : undefined;
    return inAnyOrder(rules, { members, extra, separator: EMPTY });
  };
  return anyShapeRule(rules, argumentShapes(within, parameters), (shape) => membersRule(shape, 0));
}

/** Reads the elements of a list or an object, and stops in front of the tag that closes it. */
function* readMembers(stream: JsonStream, types: ValueTypes, isList: boolean): Reading {
  const { cursor, emit } = stream;
  const missing = new Set(isList ? [] : types.required);
  let comma = "";
  emit(isList ? "[" : "{");
  for (; !(yield* cursor.look(CLOSING)); comma = ", ") {
    const key = (yield* cursor.take(opening("{key}")))?.key;
    if (key === undefined) return;
    missing.delete(key);
    emit(isList ? comma : `${comma}${JSON.stringify(key)}: `);
    yield* readElement(stream, isList ? (types.item ?? ANY_TYPES) : propertyTypes(types, key));
    yield* cursor.through([">"]);
  }
  const nulls = [...missing].filter((key) => propertyTypes(types, key).types.includes("null"));
  if (nulls.length > 0) emit(comma + nulls.map((key) => `${JSON.stringify(key)}: null`).join(", "));
  emit(isList ? "]" : "}");
}

/** Reads an element's content, and its closing tag up to the name. */
function* readElement(stream: JsonStream, types: ValueTypes): Reading {
  const { cursor, emit } = stream;
  const allows = (type: JsonType): boolean => types.types.includes(type);
  const isEmpty = yield* cursor.look(CLOSING);
  if (isEmpty ? allows("string") : !(yield* cursor.look(TOKEN))) {
    return yield* readBareValue(stream, [CLOSING], types.types);
  }
  if (isEmpty && !allows("array") && !allows("object")) emit("null");
  else {
    const hasItems = isEmpty || ((yield* cursor.look(opening("item"))) && !types.properties?.has("item"));
    yield* readMembers(stream, types, allows("array") && Boolean(hasItems));
  }
  yield* cursor.take(CLOSING);
}
