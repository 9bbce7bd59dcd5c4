// Arguments that are written one by one, as in `<parameter=city>Paris</parameter>` or `city="Paris"`.

import type { JsonSchema } from "../../../../sdk/index.ts";
import { fill, type PatternFields, piecesOf, spellOut } from "../formats/patterns.ts";
import type { ArgumentTags } from "../formats/types.ts";
import { cached } from "../grammar/cached.ts";
import { textThrough } from "../grammar/free-text.ts";
import { inAnyOrder, type Member } from "../grammar/members.ts";
import { PYTHON, PYTHON_WITH_JSON_KEYS, PYTHON_WORDS, TEMPLATE_JSON } from "../grammar/notations.ts";
import { patternRule } from "../grammar/pattern-rules.ts";
import { either, literal, type Rules } from "../grammar/rules.ts";
import { type JsonType, type SchemaShape, typeOfValue } from "../grammar/shape.ts";
import { type Branch, oneOf } from "../grammar/trie.ts";
import { ValueRules } from "../grammar/values.ts";
import type { Reading } from "../output/cursor.ts";
import { readBareString, readBareValue, readValue } from "./read-values.ts";
import { type ArgumentSyntax, anyShapeRule, argumentShapes, type JsonStream } from "./syntax.ts";
import { propertyTypes, type ValueTypes, valueTypesOf } from "./value-types.ts";

export function taggedSyntax(tags: ArgumentTags): ArgumentSyntax {
  return {
    write: (values, mark) =>
      Object.entries(values)
        .map(([key, value]) => {
          const bare = typeof value === "string" && tags.close !== "";
          const type = typeOfValue(value).replace("integer", "number");
          const open = spellOut(tags.open, { key: mark(key), isString: String(bare), type });
          return open + mark(bare ? value : TEMPLATE_JSON.write(value)) + tags.close + (tags.after ?? "");
        })
        .join(tags.separator ?? ""),
    rule: (rules, parameters) => argumentsRule(rules, tags, parameters),
    types: (parameters) => valueTypesOf(parameters, 1),
    read: (stream, tail, types) => readArguments(stream, tags, tail, types),
  };
}

function argumentsRule(rules: Rules, tags: ArgumentTags, parameters: JsonSchema): string {
  const values = new ValueRules(rules, parameters, tags.python ? PYTHON : TEMPLATE_JSON);
  const withJsonKeys = tags.python ? new ValueRules(rules, parameters, PYTHON_WITH_JSON_KEYS) : undefined;
  const spellingsOf = cached((shapes: SchemaShape[]) => {
    const except = tags.close === "" ? undefined : "string";
    const nests = shapes.some(({ types }) => types.includes("object") || types.includes("array"));
    const literals = [values.choice(shapes, except), nests && withJsonKeys?.choice(shapes, except)];
    const choices = literals.filter((rule) => typeof rule === "string");
    if (!tags.python) choices.push(...pythonWords(shapes));
    return {
      bare: except && bareString(rules, tags, shapes),
      other: choices.length > 0 ? `${either(choices)} ${literal(tags.close)}` : undefined,
    };
  });
  const memberOf = (key: string | undefined, schemas: unknown[]): Required<Branch> | undefined => {
    const { bare, other } = spellingsOf(values.shapes.of(schemas));
    const open = fill(tags.open, { key });
    const [text = ""] = piecesOf(open);
    const after = (fields: PatternFields, value: string | undefined): string[] =>
      value ? [`${patternRule(fill(open.slice(text.length), fields))} ${value}`] : [];
    const choices = [
      ...after({ isString: "true", type: "string" }, bare),
      ...after({ isString: "false" }, other),
    ];
    if (choices.length === 0) return undefined;
    return { text, rest: rules.add(`${either(choices)} ${literal(tags.after ?? "")}`) };
  };
  return anyShapeRule(rules, argumentShapes(values.shapes, parameters), (shape) => {
    const { propertyNames, required } = shape;
    if (!values.canHold(propertyNames)) return undefined;
    const members = propertyNames.flatMap((name): Member[] => {
      const member = memberOf(name, shape.property(name));
      return member ? [{ ...member, required: required.has(name) }] : [];
    });
    const other = shape.takesOtherProperties && memberOf(undefined, shape.all("additionalProperties"));
    const extra = other ? oneOf(rules, [other]) : undefined;
    const some = inAnyOrder(rules, { members, extra, separator: literal(tags.separator ?? "") });
    // DeepSeek V4's template leaves an empty line where there are no arguments.
    return tags.after && required.size === 0 ? either([some, literal(tags.after)]) : some;
  });
}

/** Even templates that write lists as JSON may print a lone boolean or null as Python does. */
function pythonWords(shapes: readonly SchemaShape[]): string[] {
  const allows = (value: boolean | null): boolean =>
    shapes.some((shape) => shape.values?.includes(value) ?? shape.types.includes(typeOfValue(value)));
  return [...PYTHON_WORDS].flatMap(([word, value]) => (allows(value) ? literal(word) : []));
}

/** The rule for a string with its closing tag, if `shapes` allow one. */
function bareString(rules: Rules, tags: ArgumentTags, shapes: readonly SchemaShape[]): string | undefined {
  const wrappers = [{ open: "", close: "" }, ...(tags.escape ? [tags.escape] : [])];
  if (shapes.some((shape) => !shape.values && shape.types.includes("string"))) {
    return either(
      wrappers.map(({ open, close }) => `${literal(open)} ${textThrough(rules, close + tags.close.trim())}`),
    );
  }
  const listed = shapes.flatMap((shape) => shape.values ?? []).filter((value) => typeof value === "string");
  const branches = wrappers.flatMap(({ open, close }) =>
    listed.map((text) => ({ text: open + text + close })),
  );
  return listed.length > 0 ? `${oneOf(rules, branches)} ${literal(tags.close)}` : undefined;
}

function* readArguments(stream: JsonStream, tags: ArgumentTags, tail: string, types?: ValueTypes): Reading {
  const { cursor, emit } = stream;
  emit("{");
  for (let comma = ""; !(yield* cursor.look(tail)); comma = ", ") {
    if (comma !== "") yield* cursor.take(tags.separator ?? "");
    const fields = yield* cursor.take(tags.open);
    if (fields?.key === undefined) return;
    emit(`${comma}${JSON.stringify(fields.key)}: `);
    if (tags.open.endsWith("\n") && (yield* cursor.peek()) === "\n") cursor.advance(1);
    const allowed = narrowed(propertyTypes(types, fields.key).types, fields);
    if (tags.close === "") yield* readValue(stream);
    else if (tags.escape && allowed.includes("string") && (yield* cursor.take(tags.escape.open))) {
      yield* readBareString(stream, [tags.escape.close + tags.close.trim()]);
    } else yield* readBareValue(stream, [tags.close, tags.close.trim()], allowed);
  }
  emit("}");
}

/** The types that are left once the model has said whether the value is a string, if it says so. */
function narrowed(types: readonly JsonType[], { isString, type }: PatternFields): readonly JsonType[] {
  if (isString === "true" || type === "string") return ["string"];
  return (isString ?? type) ? types.filter((one) => one !== "string") : types;
}
