import { expect, test } from "bun:test";
import fc from "fast-check";
import { SCHEMAS, validator } from "./schemas.ts";
import { allows, assistant, formatOf, matcher, prepare, user } from "./support.ts";
import { PLAIN } from "./templates.ts";

const format = formatOf(PLAIN);
const grammarOf = (schema) => matcher(prepare(format, [user("Go")], { schema }).parser.constraint.grammar);
const accepting = (schema) => {
  const matches = grammarOf(schema);
  return (value) => matches(JSON.stringify(value));
};

test.each(Object.entries(SCHEMAS))("%s", (_, [schema, good, bad]) => {
  const [matches, valid] = [grammarOf(schema), validator(schema)];
  for (const value of good) {
    expect([
      value,
      valid(value),
      matches(JSON.stringify(value)),
      matches(JSON.stringify(value, null, 2)),
    ]).toEqual([value, true, true, true]);
  }
  for (const value of bad)
    expect([value, valid(value), matches(JSON.stringify(value))]).toEqual([value, false, false]);
});

test("numeric bounds agree with arithmetic", () => {
  const amount = fc.oneof(
    fc.integer({ min: -1200, max: 1200 }),
    fc.integer({ min: -3000, max: 3000 }).map((n) => n / 100),
  );
  const property = fc.property(
    amount,
    amount,
    amount,
    fc.boolean(),
    fc.boolean(),
    (a, b, other, open, integer) => {
      const [low, high] = [Math.min(a, b), Math.max(a, b) + 2];
      const bounds = open
        ? { exclusiveMinimum: low, exclusiveMaximum: high }
        : { minimum: low, maximum: high };
      const accepts = accepting({ type: integer ? "integer" : "number", ...bounds });
      const near = [low, high].flatMap((bound) => [
        bound - 0.001,
        bound,
        bound + 0.001,
        Math.floor(bound),
        Math.ceil(bound),
      ]);
      for (const value of [other, ...near].map((number) => Number(number.toFixed(3)))) {
        const inside = open ? value > low && value < high : value >= low && value <= high;
        expect([value, accepts(value)]).toEqual([value, inside && (!integer || Number.isInteger(value))]);
      }
    },
  );
  fc.assert(property, { seed: 5, numRuns: 60 });
});

test("patterns agree with the runtime's own", () => {
  const atom = fc.constantFrom(
    "a",
    "b",
    ".",
    "\\d",
    "[^a]",
    "[a-c1]",
    "\\W",
    '"',
    "(ab|1)",
    "(?:a|b+)",
    "\\\\",
    "(a?b?)",
    "((a|ab|b?){3})",
  );
  const piece = fc
    .tuple(atom, fc.constantFrom("", "", "?", "*", "+", "{2}", "{1,2}?"))
    .map((pair) => pair.join(""));
  const pattern = fc.tuple(
    fc.constantFrom("^", ""),
    fc.array(piece, { maxLength: 3 }),
    fc.constantFrom("$", ""),
  );
  const texts = fc.array(fc.string({ unit: fc.constantFrom(...'ab1"\\\n'), maxLength: 4 }), {
    minLength: 10,
  });
  const property = fc.property(pattern, texts, (parts, candidates) => {
    const source = parts.flat().join("");
    const accepts = accepting({ type: "string", pattern: source });
    for (const text of candidates)
      expect([text, accepts(text)]).toEqual([text, new RegExp(source, "u").test(text)]);
  });
  fc.assert(property, { seed: 6, numRuns: 200 });
});

test("whitespace is bounded", () => {
  const matches = grammarOf({ type: "object" });
  expect(["{\n  }", `{${"\n".repeat(5)}}`, `{${" ".repeat(40)}}`, "{} "].map(matches)).toEqual([
    true,
    false,
    false,
    false,
  ]);
});

const range = (length) => Array.from({ length }, (_, index) => index);
const keyed = (length, schemaAt) =>
  Object.fromEntries(range(length).map((index) => [`p${index}`, schemaAt(index)]));

test.each([
  ["a huge maxLength", { type: "string", maxLength: 500_000 }, "a".repeat(5000)],
  ["huge item counts", { type: "array", minItems: 1, maxItems: 1e9 }, [1]],
  [
    "many large bounds",
    { properties: keyed(300, (index) => ({ type: "string", maxLength: 1500 + index })) },
    { p299: "a" },
  ],
  ["thousands of properties", { properties: keyed(5000, () => ({ type: "null" })) }, { p1: null }],
  ["a lookahead", { type: "string", pattern: "^(?=.*\\d)\\w{2}$" }, "a1"],
  ["a backreference", { type: "string", pattern: "^(a)\\1$" }, "aa"],
  ["a Unicode class", { type: "string", pattern: "^\\p{L}+$" }, "é"],
  ["a pattern with Python's flags", { type: "string", pattern: "(?i)^a$" }, "A"],
  ["nested counts", { type: "string", pattern: "^((a{1,999}){1,999}){1,999}$" }, "a"],
  ["bounds beyond a double's integers", { type: "number", minimum: -1.7e308, maximum: 1.7e308 }, 1.5],
  ["a reference to elsewhere", { properties: { a: { $ref: "other.json" } } }, { a: 1 }],
  ["a schema that is its own alternative", { anyOf: [{ $ref: "#" }, { type: "null" }] }, null],
  [
    "a long chain of references",
    {
      $ref: "#/$defs/p0",
      $defs: keyed(2000, (index) => ({ properties: { a: { $ref: `#/$defs/p${(index + 1) % 2000}` } } })),
    },
    { a: {} },
  ],
  [
    "choices that multiply",
    {
      allOf: range(40).map((index) => ({ anyOf: [{ minimum: -index }, { maximum: index }] })),
      type: "integer",
    },
    0,
  ],
  [
    "references that multiply",
    {
      $ref: "#/$defs/p0",
      $defs: {
        ...keyed(60, (index) => ({ anyOf: range(2).map(() => ({ $ref: `#/$defs/p${index + 1}` })) })),
        p60: {},
      },
    },
    1,
  ],
  ["a keyword that is null, or from draft 3", { type: "", properties: [], required: true, enum: null }, {}],
  [
    "keywords that no grammar holds",
    { type: "array", uniqueItems: true, not: { const: [] }, contains: { const: 1 } },
    [1],
  ],
])(
  "%s is loosened and does not fail",
  (_, schema, value) => expect(accepting(schema)(value)).toBe(true),
  30_000,
);

test.each([
  [{ type: "strnig" }, 'type is "strnig". Make it one of object, array, string'],
  [{ items: { type: ["string", "nul"] } }, 'items.type is ["string","nul"]'],
  [{ properties: { a: { anyOf: [{ type: 5 }] } } }, "properties.a.anyOf.0.type is 5"],
  [{ properties: { a: "string" } }, "an object of schemas"],
  [{ required: "a" }, "a list of names"],
  [{ anyOf: { type: "null" } }, "a list of schemas"],
  [{ enum: "a" }, 'enum is "a"'],
  [{ maxLength: "5" }, "a whole number"],
  [{ minItems: -1 }, "a whole number"],
  [{ minimum: "0" }, "a number"],
])("%j is refused", (schema, message) => {
  expect(() => grammarOf(schema)).toThrow(message);
  const tools = [{ name: "f", parameters: schema }];
  expect(() => prepare(format, [user("Go")], { tools })).toThrow('The schema of the tool "f" is not valid');
});

test.each([
  [{ pattern: "([" }, "a regular expression"],
  [{ $ref: "#/$defs/gone" }, "point to a part of the schema"],
])("%j is refused, but not in a tool", (schema, message) => {
  expect(() => grammarOf(schema)).toThrow(message);
  const tools = [{ name: "f", parameters: { properties: { a: schema } } }];
  const { parser } = prepare(format, [user("Go")], { tools, toolChoice: "required" });
  expect(allows(parser, ['<tool_call>\n{"name": "f", "arguments": {"a": "b"}}\n</tool_call>'])).toBe(true);
});

test("data that looks like a schema is not checked as one", () => {
  const schema = { properties: { type: { examples: [{ type: "cat" }], default: { type: "dog" } } } };
  expect(accepting(schema)({ type: { type: "cat" } })).toBe(true);
  expect([1, null, "a"].map(accepting({ type: "INTEGER, null" }))).toEqual([true, true, false]);
});

test("long numbers can be written in full", () => {
  expect(grammarOf({ type: "integer", minimum: 0 })("18446744073709551615")).toBe(true);
  expect(grammarOf({ type: "number" })("123456789012345678901234.12345678901234567890")).toBe(true);
});

test("alternatives allow what each of them allows, and nothing else", () => {
  const leaf = fc.constantFrom(
    { type: "integer" },
    { type: "number", minimum: 1 },
    { type: "string" },
    { type: "string", maxLength: 1 },
    { const: 1 },
    { enum: ["a", "ab", null] },
    { type: "boolean" },
    {},
  );
  const keys = fc.shuffledSubarray(["a", "ab", "b"]);
  const tree = (depth) => {
    if (depth === 0) return leaf;
    const child = tree(depth - 1);
    const children = fc.array(child, { minLength: 3, maxLength: 3 });
    const object = fc.tuple(keys, keys, children, fc.boolean()).map(([names, needed, values, open]) => ({
      type: "object",
      properties: Object.fromEntries(names.toSorted().map((name, index) => [name, values[index]])),
      required: names.filter((name) => needed.includes(name)),
      additionalProperties: open && { type: "integer" },
    }));
    const list = fc.tuple(children, fc.nat(2), fc.nat(2), fc.nat(3)).map(([values, fixed, min, more]) => ({
      type: "array",
      prefixItems: values.slice(0, fixed),
      items: values[2],
      minItems: min,
      ...(more < 3 && { maxItems: min + more }),
    }));
    return fc.oneof(leaf, object, object, list);
  };
  const valueTree = (depth) => {
    const scalar = fc.constantFrom(0, 1, 1.5, "a", "ab", "abc", null, true);
    if (depth === 0) return scalar;
    const child = valueTree(depth - 1);
    const object = fc.record({ a: child, ab: child, b: child, z: child }, { requiredKeys: [] });
    return fc.oneof(scalar, object, fc.array(child, { maxLength: 3 }));
  };
  const values = fc.sample(fc.oneof(valueTree(1), valueTree(2)), { seed: 7, numRuns: 150 });
  const property = fc.property(fc.array(tree(2), { minLength: 2, maxLength: 4 }), (anyOf) => {
    const [merged, ...apart] = [{ anyOf }, ...anyOf].map(accepting);
    expect(values.filter((value) => merged(value) !== apart.some((accepts) => accepts(value)))).toEqual([]);
  });
  fc.assert(property, { seed: 8, numRuns: 25 });
});

test("a contradiction and too deep a nesting are refused by name", () => {
  expect(() => grammarOf({ type: "integer", minimum: 2, maximum: 1 })).toThrow("No value can meet");
  const nested = (depth) => range(depth).reduce((items) => ({ type: "array", items }), {});
  expect(accepting(nested(127))([[[]]])).toBe(true);
  expect(() => grammarOf(nested(128))).toThrow("limit of 128 levels");
});

test("a prefill counts as the start of the value", () => {
  const parser = () =>
    prepare(format, [user("Go"), assistant('{"n":')], { prefill: true, schema: SCHEMAS.integer[0] }).parser;
  expect(allows(parser(), [" 4}"])).toBe(true);
  expect(allows(parser(), ['{"n": 4}'])).toBe(false);
});
