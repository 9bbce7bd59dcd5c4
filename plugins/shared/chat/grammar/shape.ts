import { BerthError, type JsonSchema } from "../../../../sdk/index.ts";

/** Objects and lists within one another. Real schemas stay under 30. */
const MAX_NESTING = 128;
/** Ways to satisfy one value; `allOf` over several `anyOf` multiplies them. */
const MAX_BRANCHES = 1024;
/** Subschemas handled for one schema, since references can repeat them without end. Past it, any value will do. */
const MAX_WORK = 250_000;

export const JSON_TYPES = ["object", "array", "string", "number", "integer", "boolean", "null"] as const;
export type JsonType = (typeof JSON_TYPES)[number];

const TYPE_HINTS: readonly [JsonType, string[]][] = [
  ["object", ["properties", "required", "additionalProperties", "patternProperties"]],
  ["array", ["items", "prefixItems", "minItems", "maxItems"]],
  ["string", ["pattern", "format", "minLength", "maxLength"]],
  ["number", ["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"]],
];

/** Keywords that leave nothing to hold once references and choices are followed. */
const SAYS_NOTHING = new Set(
  "$ref anyOf oneOf allOf $defs definitions $schema $id $anchor title description default examples".split(
    " ",
  ),
);

export function isRecord(value: unknown): value is Readonly<Record<string, unknown>> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function typeOfValue(value: unknown): JsonType {
  if (value === null) return "null";
  if (Array.isArray(value)) return "array";
  if (typeof value === "number") return Number.isInteger(value) ? "integer" : "number";
  if (typeof value === "string") return "string";
  return typeof value === "boolean" ? "boolean" : "object";
}

/** Ollama's Python client writes a list of types as one string with commas, and Google's in capitals. */
export function typeNamesOf(type: unknown): unknown[] {
  if (typeof type === "string") return type === "" ? [] : type.toLowerCase().split(/, ?/);
  return [type ?? []].flat();
}

export function checkNesting(value: unknown, subject: string, depth = 1): void {
  if (typeof value !== "object" || value === null) return;
  if (depth > MAX_NESTING) {
    throw new BerthError(
      "invalid_request",
      `${subject} is nested deeper than the limit of ${MAX_NESTING} levels. Flatten it; a schema can use $ref.`,
    );
  }
  for (const child of Object.values(value)) checkNesting(child, subject, depth + 1);
}

/** One way to satisfy a schema: subschemas that all apply, with references and choices already followed. */
export class SchemaShape {
  readonly parts: readonly JsonSchema[];
  #types: JsonType[] | undefined;

  constructor(parts: readonly JsonSchema[]) {
    this.parts = parts;
  }

  /** What each part says under `keyword`. */
  all(keyword: string): unknown[] {
    return this.parts.map((part) => part[keyword]).filter((value) => value !== undefined);
  }

  numbers(keyword: string): number[] {
    return this.all(keyword).filter((value): value is number => Number.isFinite(value));
  }

  /** The bounds set by a pair of keywords such as `minItems` and `maxItems`. */
  counts(noun: "Length" | "Items" | "Properties"): { min: number; max: number } {
    return {
      min: Math.ceil(Math.max(0, ...this.numbers(`min${noun}`))),
      max: Math.floor(Math.min(...this.numbers(`max${noun}`))),
    };
  }

  /** The types to generate. With no `type`, keywords such as `properties` say which was meant. */
  get types(): JsonType[] {
    this.#types ??= this.#findTypes();
    return this.#types;
  }

  #findTypes(): JsonType[] {
    const listed = this.values;
    if (listed !== undefined) return [...new Set(listed.map(typeOfValue))];
    const allowed = JSON_TYPES.filter((type) => this.#allows(type));
    if (allowed.length < JSON_TYPES.length) return allowed;
    const hinted = TYPE_HINTS.filter(([, keywords]) =>
      keywords.some((keyword) => this.all(keyword).length > 0),
    );
    return hinted.length > 0 ? hinted.map(([type]) => type) : allowed;
  }

  /** The values that `enum` and `const` leave, if either is used. */
  get values(): unknown[] | undefined {
    const [first, ...others] = [...this.all("const").map((value) => [value]), ...this.all("enum")].filter(
      (list) => Array.isArray(list),
    );
    const sets = others.map((list) => new Set(list.map((value) => JSON.stringify(value))));
    const allowed = first && JSON_TYPES.filter((type) => this.#allows(type));
    return first?.filter(
      (value) => allowed?.includes(typeOfValue(value)) && sets.every((set) => set.has(JSON.stringify(value))),
    );
  }

  #allows(type: JsonType): boolean {
    return this.parts.every((part) => {
      const named = typeNamesOf(part.type);
      if (named.length === 0 || named.includes(type)) return true;
      return type === "integer" ? named.includes("number") : type === "null" && part.nullable === true;
    });
  }

  get propertyNames(): string[] {
    const declared = this.all("properties").filter(isRecord).flatMap(Object.keys);
    return [...new Set([...declared, ...this.required])];
  }

  /** A schema that lists its properties gets no others unless it asks for them. */
  get takesOtherProperties(): boolean {
    return this.all("additionalProperties").length > 0 || this.all("properties").length === 0;
  }

  get required(): Set<string> {
    return new Set(
      this.all("required")
        .flat()
        .filter((name) => typeof name === "string"),
    );
  }

  /** The schemas that the value of one property must meet. */
  property(name: string): unknown[] {
    return this.parts.map((part) => {
      if (isRecord(part.properties) && Object.hasOwn(part.properties, name)) return part.properties[name];
      return otherPropertyOf(part);
    });
  }

  /** The same for a property that no part lists. */
  get otherProperty(): unknown[] {
    return this.parts.map(otherPropertyOf);
  }

  get tupleLength(): number {
    return Math.max(0, ...this.parts.map((part) => tupleOf(part).length));
  }

  item(index: number): unknown[] {
    return this.parts.map(
      (part) => tupleOf(part)[index] ?? (Array.isArray(part.items) ? part.additionalItems : part.items),
    );
  }
}

/** Any value at all. */
export const ANY = new SchemaShape([]);

function saysSomething(part: JsonSchema): boolean {
  return Object.keys(part).some((keyword) => !SAYS_NOTHING.has(keyword));
}

function otherPropertyOf(part: JsonSchema): unknown {
  return part.patternProperties === undefined ? part.additionalProperties : undefined;
}

function tupleOf(part: JsonSchema): unknown[] {
  return [part.prefixItems, part.items].find((list) => Array.isArray(list)) ?? [];
}

/** Follows references and choices within one schema. */
export class SchemaShapes {
  readonly #root: JsonSchema;
  readonly #known = new Map<string, SchemaShape[]>();
  readonly #byParts = new Map<string, SchemaShape>();
  readonly #idsByValue = new Map<object, number>();
  readonly #idsByText = new Map<string, number>();
  #work = 0;

  constructor(root: JsonSchema) {
    this.#root = root;
  }

  /** The ways to meet all of `schemas` at once. None means that nothing can. Equal results are one object. */
  of(schemas: readonly unknown[]): SchemaShape[] {
    const key = schemas.map((schema) => this.#idOf(schema)).join();
    const shapes = this.#known.get(key) ?? this.#find(schemas);
    this.#known.set(key, shapes);
    return shapes;
  }

  #find(schemas: readonly unknown[]): SchemaShape[] {
    const branches = this.#combine(schemas.map((schema) => this.#expand(schema, [])));
    if (this.#work > MAX_WORK) return [ANY];
    const binding = branches.map((parts) => parts.filter(saysSomething));
    const keys = binding.map((parts) => parts.map((part) => this.#idOf(part)).join());
    const shapes = binding.map((parts, index) => this.#shapeOf(keys[index] ?? "", parts));
    const key = `${keys.length}=${keys.join(";")}`;
    const list = this.#known.get(key) ?? [...new Set(shapes)].filter(({ types }) => types.length > 0);
    this.#known.set(key, list);
    return list;
  }

  #shapeOf(key: string, parts: JsonSchema[]): SchemaShape {
    const shape = this.#byParts.get(key) ?? (parts.length > 0 ? new SchemaShape(parts) : ANY);
    this.#byParts.set(key, shape);
    return shape;
  }

  /** The same for values that are alike, wherever they stand in the schema. */
  #idOf(value: unknown): string {
    if (typeof value !== "object" || value === null) return String(JSON.stringify(value));
    let id = this.#idsByValue.get(value);
    if (id === undefined) {
      const text = Array.isArray(value)
        ? `[${value.map((item) => this.#idOf(item))}`
        : Object.entries(value)
            .map(([key, item]) => JSON.stringify(key) + this.#idOf(item))
            .join();
      id = this.#idsByText.get(text) ?? this.#idsByText.size;
      this.#idsByText.set(text, id);
      this.#idsByValue.set(value, id);
    }
    return `#${id}`;
  }

  #expand(schema: unknown, path: readonly unknown[]): JsonSchema[][] {
    // A schema that is its own alternative adds nothing to the others.
    if (schema === false || path.includes(schema)) return [];
    if (!isRecord(schema) || path.length > MAX_NESTING || this.#work > MAX_WORK) return [[]];
    this.#work += path.length;
    const inner = (child: unknown): JsonSchema[][] => this.#expand(child, [...path, schema]);
    const lists = (...values: unknown[]): unknown[][] => values.filter((value) => Array.isArray(value));
    return this.#combine([
      ...(typeof schema.$ref === "string" ? [inner(resolve(schema.$ref, this.#root))] : []),
      [[schema]],
      ...lists(schema.allOf).flat().map(inner),
      ...lists(schema.anyOf, schema.oneOf).map((choices) => choices.flatMap(inner)),
    ]);
  }

  #combine(factors: JsonSchema[][][]): JsonSchema[][] {
    let branches: JsonSchema[][] = [[]];
    for (const factor of factors) {
      if (this.#work > MAX_WORK) return [[]];
      if (branches.length > 1 && factor.length > 1 && branches.length * factor.length > MAX_BRANCHES)
        continue;
      branches = branches.flatMap((parts) => factor.map((more) => [...new Set([...parts, ...more])]));
      this.#work += branches.reduce((sum, parts) => sum + parts.length, 0);
    }
    return branches;
  }
}

/** Follows a reference within the schema. Any other is never fetched, and allows any value. */
export function resolve(reference: string, root: JsonSchema): unknown {
  if (reference === "#" || reference === root.$id) return root;
  if (!reference.startsWith("#/")) return namedIn(root).get(reference);
  let target: unknown = root;
  for (const step of reference.slice(2).split("/")) {
    const key = percentDecoded(step).replaceAll("~1", "/").replaceAll("~0", "~");
    if (typeof target !== "object" || target === null || !Object.hasOwn(target, key)) return undefined;
    target = Reflect.get(target, key);
  }
  return target;
}

const namedByRoot = new WeakMap<JsonSchema, Map<unknown, unknown>>();

/** The definitions that have an `$id` or an `$anchor`. */
function namedIn(root: JsonSchema): Map<unknown, unknown> {
  const known = namedByRoot.get(root);
  if (known) return known;
  const definitions = [root.$defs, root.definitions].filter(isRecord).flatMap(Object.values).filter(isRecord);
  const byName = new Map(
    definitions.flatMap((one) => [one.$id, `#${one.$anchor}`].map((name) => [name, one] as const)),
  );
  namedByRoot.set(root, byName);
  return byName;
}

function percentDecoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
