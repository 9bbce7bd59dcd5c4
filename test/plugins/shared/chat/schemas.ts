import Ajv from "ajv";
import Ajv2020 from "ajv/dist/2020.js";
import addFormats from "ajv-formats";

export function validator(schema) {
  const Validator = JSON.stringify(schema).includes('"items":[') ? Ajv : Ajv2020;
  return addFormats(new Validator({ strict: false })).compile(schema);
}

const word = { type: "string", maxLength: 12 };
const digit = { type: "integer", minimum: 0, maximum: 9 };
const object = (properties, more = {}) => ({
  type: "object",
  properties,
  required: Object.keys(properties),
  ...more,
});
const text = (more) => ({ type: "string", ...more });
const list = (items, more) => ({ type: "array", items, maxItems: 3, ...more });

/** A schema, values that its grammar must allow, and values that it must not. */
export const SCHEMAS = {
  boolean: [{ type: "boolean" }, [true, false], [1, "true"]],
  null: [{ type: "null" }, [null], [0]],
  integer: [object({ n: { type: "integer" } }), [{ n: -12 }], [{ n: 1.5 }]],
  number: [object({ n: { type: "number" } }), [{ n: -1.5 }, { n: 1e21 }], [{ n: "1" }]],
  "integer range": [{ type: "integer", minimum: -15, maximum: 230 }, [-15, 0, 99, 230], [-16, 231, 1000]],
  "exclusive range": [{ type: "integer", exclusiveMinimum: 4, exclusiveMaximum: 7 }, [5, 6], [4, 7]],
  "lower bound": [
    object({ n: { type: "integer", minimum: 1900 } }),
    [{ n: 1900 }, { n: 123456 }],
    [{ n: 1899 }],
  ],
  negative: [{ type: "integer", maximum: -3, minimum: -40 }, [-3, -40], [-2, 0, -41]],
  probability: [{ type: "number", minimum: 0, maximum: 1 }, [0, 0.25, 1], [1.01, -0.1]],
  "open interval": [
    { type: "number", exclusiveMinimum: -2.5, exclusiveMaximum: 0.125 },
    [-2.49, 0, 0.12],
    [-2.5, 0.125],
  ],
  multiples: [{ type: "integer", minimum: 1, maximum: 100, multipleOf: 25 }, [25, 100], [0, 30]],
  "string length": [text({ minLength: 2, maxLength: 4 }), ["ab", '😀"\n\\'], ["a", "abcde"]],
  enum: [{ enum: ["red", 'a "b"', 3, null, { a: [1] }] }, ["red", 'a "b"', 3, null], ["blue"]],
  "typed enum": [{ type: "string", enum: ["a", 1] }, ["a"], [1]],
  const: [object({ kind: { const: "café" } }), [{ kind: "café" }], [{ kind: "cafe" }]],
  "type list": [{ type: ["boolean", "null"] }, [true, null], [0]],
  optional: [
    object({ a: digit, b: digit, c: digit }, { required: ["b"] }),
    [{ b: 1 }, { a: 1, b: 1 }, { b: 1, c: 1 }],
    [{}, { a: 1, c: 1 }],
  ],
  "all optional": [object({ a: digit, b: word }, { required: [] }), [{}, { b: "x" }], [{ b: 1 }]],
  closed: [object({ a: digit }, { additionalProperties: false }), [{ a: 1 }], [{ a: 1, b: 1 }]],
  additional: [
    object({ id: word }, { additionalProperties: digit }),
    [{ id: "x", i: 1, idx: 2 }],
    [{ id: "x", b: "y" }],
  ],
  map: [
    { type: "object", additionalProperties: digit, minProperties: 1, maxProperties: 2 },
    [{ a: 1, b: 2 }],
    [{}, { a: 1, b: 2, c: 3 }],
  ],
  "named keys": [
    { type: "object", propertyNames: { enum: ["x", "y"] }, additionalProperties: digit, maxProperties: 2 },
    [{ x: 1 }],
    [{ z: 1 }],
  ],
  "key pattern": [
    { type: "object", patternProperties: { "^k\\d$": digit }, additionalProperties: false, maxProperties: 2 },
    [{ k1: 1 }],
    [{ k: 1 }],
  ],
  "odd keys": [
    object({ 'a"b': digit, "ключ 1": digit, constructor: digit }),
    [{ 'a"b': 1, "ключ 1": 2, constructor: 3 }],
    [{}],
  ],
  "forbidden key": [object({ a: digit, b: false }, { required: ["a"] }), [{ a: 1 }], [{ a: 1, b: 1 }]],
  nested: [
    object({ who: object({ name: word, pets: list(word) }) }),
    [{ who: { name: "A", pets: [] } }],
    [{ who: {} }],
  ],
  "item bounds": [
    list(digit, { minItems: 2 }),
    [
      [1, 2],
      [1, 2, 3],
    ],
    [[1], [1, 2, 3, 4]],
  ],
  "no items": [list(digit, { maxItems: 0 }), [[]], [[1]]],
  matrix: [list(list(digit, { minItems: 2, maxItems: 2 }), { minItems: 1 }), [[[1, 2]]], [[[1]]]],
  objects: [list(object({ ok: { type: "boolean" } }), { minItems: 1 }), [[{ ok: true }]], [[{}]]],
  tuple: [
    { type: "array", prefixItems: [word, digit], items: false },
    [["a", 1]],
    [
      [1, "a"],
      ["a", 1, 2],
    ],
  ],
  "tuple and rest": [
    list(digit, { prefixItems: [word] }),
    [["a"], ["a", 1, 2]],
    [
      ["a", "b"],
      ["a", 1, 2, 3],
    ],
  ],
  "draft 7 tuple": [{ type: "array", items: [digit, { type: "boolean" }] }, [[1, true]], [[true, 1]]],
  anyOf: [
    object({ v: { anyOf: [digit, word, { type: "null" }] } }),
    [{ v: 1 }, { v: "a" }, { v: null }],
    [{ v: true }],
  ],
  oneOf: [
    { oneOf: [object({ is: { const: "a" }, n: digit }), object({ is: { const: "b" }, s: word })] },
    [{ is: "b", s: "" }],
    [{ is: "a", s: "" }],
  ],
  allOf: [
    { allOf: [object({ a: digit }), object({ a: { minimum: 5 }, b: word })] },
    [{ a: 5, b: "" }],
    [{ a: 4, b: "" }, { a: 5 }],
  ],
  "anyOf beside properties": [
    object({ a: digit, b: digit }, { required: [], anyOf: [{ required: ["a"] }, { required: ["b"] }] }),
    [{ a: 1 }, { b: 1 }],
    [{}],
  ],
  $ref: [
    object({ a: { $ref: "#/$defs/a~1b" }, b: { $ref: "#/properties/a" } }, { $defs: { "a/b": digit } }),
    [{ a: 1, b: 2 }],
    [{ a: 1, b: 10 }],
  ],
  "linked list": [
    object({ v: digit, next: { anyOf: [{ type: "null" }, { $ref: "#" }] } }),
    [{ v: 1, next: { v: 2, next: null } }],
    [{ v: 1, next: {} }],
  ],
  tree: [
    {
      $ref: "#/definitions/node",
      definitions: { node: object({ kids: list({ $ref: "#/definitions/node" }) }, { required: [] }) },
    },
    [{ kids: [{ kids: [{}] }] }],
    [{ kids: [1] }],
  ],
  phone: [text({ pattern: "^\\(\\d{3}\\) \\d{3}-\\d{4}$" }), ["(555) 123-4567"], ["555 123-4567"]],
  alternatives: [text({ pattern: "^(?:cat|dog)s?$|^#[0-9a-f]{6}$" }), ["cats", "#00ff00"], ["cow", "#00ff0"]],
  "pattern and length": [
    text({ pattern: "^[A-Z][a-z]+$", minLength: 3, maxLength: 5 }),
    ["Abc", "Abcde"],
    ["Ab", "Abcdef"],
  ],
  "open pattern": [text({ pattern: "^id-", maxLength: 8 }), ["id-", "id-12345"], ["x", "id-123456"]],
  "pattern with escapes": [text({ pattern: '^"[^a-z\\s]\\\\.$' }), ['"A\\x', '""\\"'], ['"a\\x']],
  date: [text({ format: "date" }), ["2024-02-29", "1999-12-31"], ["2023-02-29", "1900-02-29", "2024-04-31"]],
  "date-time": [text({ format: "date-time" }), ["2024-01-02T03:04:05.6+01:00"], ["2024-01-02T24:00:00Z"]],
  time: [text({ format: "time" }), ["23:59:59Z"], ["23:60:00Z"]],
  duration: [text({ format: "duration" }), ["P1DT2H", "P3W"], ["P", "PT"]],
  uuid: [text({ format: "uuid" }), ["123e4567-e89b-12d3-a456-426614174000"], ["123e4567"]],
  email: [text({ format: "email" }), ["a.b+c@mail.example.org"], ["a@", "a..b@example.org"]],
  ipv4: [text({ format: "ipv4" }), ["192.0.2.255"], ["192.0.2.256"]],
  ipv6: [text({ format: "ipv6" }), ["2001:db8::1", "::"], ["1::2::3"]],
  hostname: [text({ format: "hostname" }), ["a-b.example"], ["-a.example"]],
  uri: [text({ format: "uri" }), ["https://example.org:8/a%20b?c=d#e", "urn:isbn:1"], ["a b"]],
  "price in steps": [{ type: "number", minimum: 0.5, maximum: 3, multipleOf: 0.5 }, [0.5, 3], [0.75]],
  "list of choices": [list({ enum: ["up", "down"] }, { minItems: 1 }), [["up", "up"]], [[], ["left"]]],
  "ref beside bounds": [{ $ref: "#/$defs/digit", minimum: 7, $defs: { digit } }, [7], [6, 10]],
  nullable: [object({ a: { type: "boolean", nullable: true } }), [{ a: null }, { a: true }], [{ a: 1 }]],
  "version pattern": [text({ pattern: "^v\\d{1,2}(\\.\\d){2}$" }), ["v10.2.3"], ["v1.2"]],
  "shared enums": [{ allOf: [{ enum: [1, 2, 3] }, { enum: [3, 4] }] }, [3], [1, 4]],
  "any object": [{ type: "object" }, [{}, { a: [1, { b: null }] }], [[]]],
};
