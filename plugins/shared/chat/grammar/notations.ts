import { isRawNumber } from "../formats/exact-json.ts";
import { textThrough } from "./free-text.ts";
import { EMPTY, literal, type Rules } from "./rules.ts";
import { isRecord, type Shape } from "./shape.ts";
import { stringContent, stringOtherThan } from "./strings.ts";

/** How values are spelled. The fields that are strings hold GBNF. */
export interface Notation {
  /** Inside brackets. */
  padding: string;
  comma: string;
  colon: string;
  sortsKeys?: boolean;
  write(value: unknown): string;
  writeKey(name: string): string;
  string(rules: Rules, shape: Shape): string | undefined;
  /** A key that meets `shape` and is none of the `declared` ones. */
  otherKey(rules: Rules, shape: Shape, declared: readonly string[]): string | undefined;
}

/** Bounded, or a model that wants to say something else pads for ever. */
export const SPACE = '(" " | "\\n"{1,2} [ \\t]{0,32})?';
const QUOTE = literal('"');

const quoted = (content: string | undefined): string | undefined => content && `${QUOTE} ${content} ${QUOTE}`;

function writeValue(value: unknown, notation: Notation, comma: string, colon: string): string {
  if (Array.isArray(value)) return `[${value.map((item) => notation.write(item)).join(comma)}]`;
  if (!isRecord(value) || isRawNumber(value)) return JSON.stringify(value);
  const members = Object.entries(value).map(
    ([key, item]) => notation.writeKey(key) + colon + notation.write(item),
  );
  return `{${members.join(comma)}}`;
}

/** JSON as templates write it, so that a call sent back renders as it was generated and the cache holds. */
export const TEMPLATE_JSON: Notation = {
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
  padding: SPACE,
  comma: `"," ${SPACE}`,
  colon: '":" " "?',
};

export const GEMMA_QUOTE = '<|"|>';

/** Gemma's: bare keys in sorted order, and strings unescaped between two quote tokens. */
export const GEMMA: Notation = {
  padding: EMPTY,
  comma: '","',
  colon: '":"',
  sortsKeys: true,
  write: (value) =>
    typeof value === "string" ? GEMMA_QUOTE + value + GEMMA_QUOTE : writeValue(value, GEMMA, ",", ":"),
  writeKey: (name) => name,
  string: (rules) => `${literal(GEMMA_QUOTE)} ${textThrough(rules, GEMMA_QUOTE)}`,
  otherKey: () => "[^:{}<,\\x00-\\x20] [^:{}<,\\x00-\\x1f]*",
};

export const NOTATIONS = { json: TEMPLATE_JSON, "free-json": FREE_JSON, gemma: GEMMA } as const;
export type NotationName = keyof typeof NOTATIONS;
