import { isRawNumber } from "../formats/exact-json.ts";
import { EMPTY, either, literal, type Rules } from "./rules.ts";
import { isRecord, type SchemaShape } from "./shape.ts";
import { stringContent, stringOtherThan } from "./strings.ts";

/** How values are spelled. `padding`, `comma` and `colon` hold GBNF. */
export interface Notation {
  name: string;
  /** Inside brackets. */
  padding: string;
  comma: string;
  colon: string;
  sortsKeys?: boolean;
  write(value: unknown): string;
  /** Other ways to write a boolean, null or a listed value. */
  alsoWritten?(value: unknown): string[];
  writeKey(name: string): string;
  string(rules: Rules, shape: SchemaShape): string | undefined;
  /** A key that meets `shape` and is none of the `declared` ones. */
  otherKey(rules: Rules, shape: SchemaShape, declared: readonly string[]): string | undefined;
}

/** Whitespace between JSON tokens. With no bound, a model that wants to say something else would pad for ever. */
export const SPACE = '(" " | "\\n"{1,2} [ \\t]{0,32})?';
const QUOTE = literal('"');

const quoted = (content: string | undefined): string | undefined => content && `${QUOTE} ${content} ${QUOTE}`;

export function writeValue(value: unknown, notation: Notation, comma: string, colon: string): string {
  if (Array.isArray(value)) return `[${value.map((item) => notation.write(item)).join(comma)}]`;
  if (!isRecord(value) || isRawNumber(value)) return JSON.stringify(value);
  const members = Object.entries(value).map(
    ([key, item]) => notation.writeKey(key) + colon + notation.write(item),
  );
  return `{${members.join(comma)}}`;
}

/** JSON as templates write it, so that a call sent back renders as it was generated and the cache holds. */
export const TEMPLATE_JSON: Notation = {
  name: "json",
  padding: EMPTY,
  comma: '", "',
  colon: '": "',
  write: (value) => writeValue(value, TEMPLATE_JSON, ", ", ": "),
  writeKey: (name) => JSON.stringify(name),
  string: (rules, shape) => quoted(stringContent(rules, shape)),
  otherKey: (rules, shape, declared) =>
    quoted(shape.parts.length > 0 ? stringContent(rules, shape) : stringOtherThan(rules, declared)),
};

/** JSON spaced as the model likes. */
export const FREE_JSON: Notation = {
  ...TEMPLATE_JSON,
  name: "free json",
  padding: SPACE,
  comma: `"," ${SPACE}`,
  colon: '":" " "?',
};

/** Templates that print values as Python does teach the model these spellings. */
export const PYTHON_WORDS: ReadonlyMap<string, boolean | null> = new Map([
  ["True", true],
  ["False", false],
  ["None", null],
]);

/** LFM2.5's template leaves a string's own apostrophes unescaped, so one ends it only in front of these. */
export const AFTER_PYTHON_STRING = ",:)]}";
const PYTHON_STRING = `"'" ([^'\\\\] | "\\\\" . | "'"+ ([^'\\\\,:)\\]}] | "\\\\" .))* "'"+`;

function inApostrophes(text: string): string {
  return `'${JSON.stringify(text).slice(1, -1).replaceAll('\\"', '"').replaceAll("'", "\\'")}'`;
}

/** Python's literals, mixed freely with JSON's. Only the keys of one value must all have the same quotes. */
function python(name: string, writeKey: Notation["writeKey"]): Notation {
  const notation: Notation = {
    ...TEMPLATE_JSON,
    name,
    write(value) {
      if (typeof value === "string") return inApostrophes(value);
      const [word] = [...PYTHON_WORDS].find(([, meaning]) => meaning === value) ?? [];
      return word ?? writeValue(value, notation, ", ", ": ");
    },
    alsoWritten: (value) => [TEMPLATE_JSON.write(value)],
    writeKey,
    string: (rules, shape) => eitherQuotes(rules, TEMPLATE_JSON.string(rules, shape)),
    otherKey: (rules, shape, declared) => eitherQuotes(rules, TEMPLATE_JSON.otherKey(rules, shape, declared)),
  };
  return notation;
}

const eitherQuotes = (rules: Rules, json: string | undefined): string | undefined =>
  json && either([json, rules.add(PYTHON_STRING)]);

export const PYTHON = python("python", inApostrophes);
export const PYTHON_WITH_JSON_KEYS = python("python with JSON keys", TEMPLATE_JSON.writeKey);
