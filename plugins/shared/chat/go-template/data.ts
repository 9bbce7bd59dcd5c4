// A conversation in the types that Ollama gives its templates, which decide how each value prints.

import type { Tool } from "../../../../sdk/index.ts";
import { isRawNumber } from "../formats/exact-json.ts";
import { isRecord } from "../grammar/shape.ts";
import type { ChatTurn } from "../prompt/turns.ts";
import { Digits, GoFields, GoList, type GoValue, isTrueInGo, mapOf } from "./values.ts";

type Mark = (text: string) => string;
type Schema = Readonly<Record<string, unknown>>;

/** A field's name, its value, and its name in JSON if that differs. A `?` leaves an empty value out there. */
type Field = readonly [name: string, value: GoValue, jsonName?: string];

function struct(fields: readonly Field[], printing?: "json"): GoFields {
  const inJson = fields.flatMap(([name, value, jsonName = name]): [string, GoValue][] =>
    jsonName.endsWith("?") && !isTrueInGo(value) && !(value instanceof GoFields)
      ? []
      : [[jsonName.replace("?", ""), value]],
  );
  return new GoFields(
    "struct",
    new Map(fields.map(([name, value]) => [name, value])),
    printing,
    new Map(inJson),
  );
}

function fromJson(value: unknown, mark: Mark, printing?: "json"): GoValue {
  if (typeof value === "string") return mark(value);
  if (typeof value === "number" || typeof value === "boolean") return value;
  if (Array.isArray(value)) return new GoList(value.map((item) => fromJson(item, mark)));
  if (isRawNumber(value)) return new Digits(value.rawJSON);
  if (!isRecord(value)) return null;
  const entries = Object.entries(value).map(([key, member]) => [mark(key), fromJson(member, mark)] as const);
  return mapOf(entries, printing);
}

export function goMessageOf(
  { role, text, reasoning = "", calls = [], answers }: ChatTurn,
  mark: Mark,
): GoValue {
  const toolCalls = calls.map(({ id, name, arguments: given }, index) => {
    const called = struct([
      ["Index", index],
      ["Name", mark(name)],
      ["Arguments", fromJson(given, mark, "json")],
    ]);
    return struct([
      ["ID", mark(id)],
      ["Function", called],
    ]);
  });
  return struct([
    ["Role", role],
    ["Content", text],
    ["Thinking", mark(reasoning)],
    ["Images", new GoList([])],
    ["ToolCalls", new GoList(toolCalls)],
    ["ToolName", mark(answers?.name ?? "")],
    ["ToolCallID", mark(answers?.id ?? "")],
  ]);
}

export function goToolOf({ name, description = "", parameters }: Tool, mark: Mark): GoValue {
  const schema = struct(
    [
      ["Type", typeof parameters.type === "string" ? mark(parameters.type) : "", "type"],
      ["Defs", fromJson(parameters.$defs, mark), "$defs?"],
      ["Items", fromJson(parameters.items, mark), "items?"],
      ["Required", fromJson(listOf(parameters.required), mark), "required?"],
      ["Properties", mapOf(propertiesOf(parameters, mark), "json"), "properties"],
    ],
    "json",
  );
  // Ollama's library writes `{{ .Function }}` for its JSON, though some releases of Ollama print a Go struct.
  const definition = struct(
    [
      ["Name", mark(name), "name"],
      ["Description", mark(description), "description"],
      ["Parameters", schema, "parameters"],
    ],
    "json",
  );
  return struct(
    [
      ["Type", "function", "type"],
      ["Items", null, "items?"],
      ["Function", definition, "function"],
    ],
    "json",
  );
}

function listOf(value: unknown): unknown[] {
  return [value ?? []].flat();
}

function propertiesOf({ properties }: Schema, mark: Mark): [string, GoValue][] {
  const entries = isRecord(properties) ? Object.entries(properties) : [];
  return entries.map(([name, schema]) => [mark(name), propertyOf(schema, mark)]);
}

function propertyOf(given: unknown, mark: Mark): GoValue {
  const schema: Schema = isRecord(given) ? given : {};
  const types = listOf(schema.type).map((type) => fromJson(type, mark));
  // Unlike a tool's own properties, those inside one keep their order.
  const properties = isRecord(schema.properties)
    ? new GoFields("map", new Map(propertiesOf(schema, mark)))
    : null;
  return struct([
    ["AnyOf", new GoList(listOf(schema.anyOf).map((choice) => propertyOf(choice, mark))), "anyOf?"],
    ["Type", new GoList(types, "types"), "type?"],
    ["Items", fromJson(schema.items, mark), "items?"],
    ["Description", typeof schema.description === "string" ? mark(schema.description) : "", "description?"],
    ["Enum", fromJson(listOf(schema.enum), mark), "enum?"],
    ["Properties", properties, "properties?"],
    ["Required", fromJson(listOf(schema.required), mark), "required?"],
  ]);
}
