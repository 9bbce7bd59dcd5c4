import { expect, test } from "bun:test";
import { widthOf } from "./stacks.ts";
import { formatOf, matcher, prepare, user } from "./support.ts";
import { PLAIN, TOOL_TEMPLATES } from "./templates.ts";

const grammarOf = (input, template = PLAIN) =>
  prepare(formatOf(template), [user("Go")], input).parser.constraint.grammar;
const range = (length) => Array.from({ length }, (_, index) => index);
const nested = (depth, wrap, leaf = 1) => range(depth).reduce(wrap, leaf);
const self = () => ({ $ref: "#" });
const object = (properties, more) => ({
  type: "object",
  properties,
  required: Object.keys(properties),
  ...more,
});
const OPERATORS = ["+", "-", "*", "/"];
const expression = (branch) => ({ anyOf: [...OPERATORS.map(branch), { type: "integer" }] });
const operation = (op, more) => object({ left: self(), right: self(), op: { const: op } }, more);
const DEEP = nested(20, (left) => ({ left, right: 2, op: "/" }));
const name = (index) => `item_${(index * 7919).toString(36)}`;

test("the count sees alternatives multiply", () => {
  const grammar = 'root ::= "(" root ")" "a" | "(" root ")" "b" | [0-9]';
  expect(widthOf(grammar, "(((1)a)b)a")).toBe(24);
  expect(widthOf(grammar, "(1)c")).toBe(0);
});

test.each([
  ["operations told apart by their last key", expression((op) => operation(op)), DEEP, 20],
  [
    "the same with other keys allowed",
    expression((op) => operation(op, { additionalProperties: self() })),
    DEEP,
    20,
  ],
  ["the same with optional keys", expression((op) => operation(op, { required: [] })), DEEP, 20],
  [
    "operations as tuples",
    expression((op) => ({ type: "array", prefixItems: [self(), self(), { const: op }] })),
    nested(20, (left) => [left, 2, "/"]),
    20,
  ],
  [
    "operands that are described or nullable",
    expression((op, index) =>
      object({
        left: index < 2 ? { ...self(), description: op } : { anyOf: [self(), { type: "null" }] },
        right: self(),
        op: { const: op },
      }),
    ),
    DEEP,
    20,
  ],
  [
    "alternatives whose first values overlap",
    expression((op, index) =>
      object({ tag: { type: "string", maxLength: 5 + index }, left: self(), op: { const: op } }),
    ),
    nested(20, (left) => ({ tag: "a", left, op: "/" })),
    400,
  ],
  [
    "lists of different lengths",
    expression((_, index) => ({ type: "array", items: self(), maxItems: 2 + index })),
    nested(20, (item) => [item]),
    20,
  ],
  [
    "maps beside objects",
    {
      anyOf: [
        operation("/"),
        { type: "object", additionalProperties: self() },
        { type: ["integer", "string"] },
      ],
    },
    DEEP,
    400,
  ],
  [
    "patterns of keys that overlap",
    {
      type: ["object", "integer"],
      properties: { a: self() },
      patternProperties: { "^a": self(), a$: self() },
    },
    nested(20, (a) => ({ a })),
    400,
  ],
  ["an enum of 25,000", { enum: range(25_000).map(name) }, name(24_999), 40],
  [
    "a choice of 2,000 constants",
    { anyOf: range(2000).map((index) => ({ const: name(index) })) },
    name(7),
    40,
  ],
  [
    "a choice of 500 objects",
    { oneOf: range(500).map((index) => object({ kind: { const: name(index) }, n: { type: "integer" } })) },
    { kind: name(499), n: 1 },
    40,
  ],
  [
    "2,000 optional properties",
    { properties: Object.fromEntries(range(2000).map((index) => [name(index), { type: "null" }])) },
    { [name(1)]: null, [name(1999)]: null },
    200,
  ],
  ["a? 200 times", { pattern: `^${"a?".repeat(200)}$` }, "a".repeat(150), 5],
  ["the same with no anchors", { pattern: "a?".repeat(200) + "a".repeat(200) }, "a".repeat(250), 20],
  ["two optional letters in turn", { pattern: `^${"a?b?".repeat(100)}$` }, "ab".repeat(50), 5],
  ["repeats that overlap", { pattern: "^(a|aa){1,100}(a*)*$" }, "a".repeat(150), 5],
])(
  "%s",
  (_, schema, value, most) => {
    const grammar = grammarOf({ schema });
    const width = widthOf(grammar, JSON.stringify(value));
    expect(width).toBeGreaterThan(0);
    expect(width).toBeLessThanOrEqual(most);
    expect(matcher(grammar)(JSON.stringify(value))).toBe(true);
  },
  60_000,
);

test("merged operations are still held at any depth", () => {
  const matches = matcher(grammarOf({ schema: expression((op) => operation(op)) }));
  const around = (leaf) => JSON.stringify(nested(20, (left) => ({ left, right: 2, op: "+" }), leaf));
  expect(matches(around({ left: 1, right: 2, op: "*" }))).toBe(true);
  expect(matches(around({ left: 1, right: 2, op: "%" }))).toBe(false);
  expect(matches(around({ left: 1, op: "*" }))).toBe(false);
});

test.each([
  ["Hermes", `<tool_call>\n{"name": "${name(9)}", "arguments": {"${name(3)}": "${name(5)}"}}\n</tool_call>`],
  [
    "Qwen XML",
    `<tool_call>\n<function=${name(9)}>\n<parameter=${name(3)}>\n${name(5)}\n</parameter>\n</function>\n</tool_call>`,
  ],
  ["Harmony", ` to=functions.${name(9)}<|channel|>commentary json<|message|>{"${name(3)}": "${name(5)}"}`],
])("hundreds of tools, arguments and values (%s)", (format, text) => {
  const choice = { enum: range(300).map(name) };
  const properties = Object.fromEntries(
    range(300).map((index) => [name(index), index === 3 ? choice : { type: "null" }]),
  );
  const tools = range(300).map((index) => ({
    name: name(index),
    parameters: index === 9 ? { properties } : {},
  }));
  const width = widthOf(grammarOf({ tools, toolChoice: "required" }, TOOL_TEMPLATES[format]), text);
  expect(width).toBeGreaterThan(0);
  expect(width).toBeLessThanOrEqual(40);
});
