import type { JsonSchema } from "../../../../sdk/index.ts";
import { Alternatives, type Container, spareAfter, type ValueKind } from "./alternatives.ts";
import { cached } from "./cached.ts";
import { inAnyOrder, inOrder, type MemberList, someInOrder } from "./members.ts";
import type { Notation } from "./notations.ts";
import { numberRule } from "./numbers.ts";
import { type Items, listOutlook, objectOutlook, type Property } from "./remainders.ts";
import { EMPTY, either, type Rules } from "./rules.ts";
import { ANY, isRecord, type JsonType, SchemaShape, SchemaShapes, typeOfValue } from "./shape.ts";
import { oneOf } from "./trie.ts";

/** Past this many rules, values not yet reached are held only to being well formed. */
const MAX_RULES = 50_000;
/** An object that lists more properties than this is held only to being well formed. */
const MAX_PROPERTIES = 2000;
/**
 * Alternatives that cannot be merged are followed side by side. Along one path into a value, their
 * number may double this often. What is left of that allowance is passed down as `spare`.
 */
const MAX_SPARE = 4;

const ANYTHING: readonly SchemaShape[] = [ANY];

/** Turns the values that one schema allows into rules. */
export class ValueRules {
  readonly shapes: SchemaShapes;
  readonly #rules: Rules;
  readonly #notation: Notation;
  readonly #names = new Map<string, string>();
  readonly #pending: (() => void)[] = [];
  readonly #objects: Alternatives;
  readonly #lists: Alternatives;
  #shapeCount = 0;
  #draining = false;

  constructor(rules: Rules, root: JsonSchema, notation: Notation) {
    this.#rules = rules;
    this.shapes = new SchemaShapes(root);
    this.#notation = notation;
    const shared = {
      rules,
      notation,
      idOf: this.#idOf,
      kindsOf: this.#kindsOf,
      value: (kinds, spare) => this.#value(kinds, spare),
      later: (key, build) => this.#later(key, build),
    } satisfies Partial<Container>;
    this.#objects = new Alternatives("object", {
      ...shared,
      outlook: (remainder) => objectOutlook(remainder, this.#propertiesOf(remainder.shape) ?? []),
      alone: ({ shape, at }, spare) => this.#tailsOf(shape)(spare)[at],
      extras: (shapes, spare) => [...new Set(shapes.flatMap((shape) => this.#extrasOf(shape)(spare) ?? []))],
    });
    this.#lists = new Alternatives("list", {
      ...shared,
      outlook: (remainder) => listOutlook(remainder, this.#itemsOf(remainder.shape)),
      alone: ({ shape, at }, spare) => this.#someItems(shape, at, spare),
      extras: () => [],
    });
  }

  /** A value of one of `shapes`, leaving out the type `except`. Undefined when it is plain that there is none. */
  choice(shapes: readonly SchemaShape[], except?: JsonType): string | undefined {
    const kinds = this.#kindsOf(shapes).filter(({ type }) => type !== except);
    return this.#choice(kinds, MAX_SPARE);
  }

  /** An object whose properties come in any order. */
  inAnyOrder(shape: SchemaShape): string | undefined {
    return this.#object(shape, inAnyOrder, MAX_SPARE);
  }

  /** Whether the grammar has room for an object with these properties. */
  canHold(names: readonly string[]): boolean {
    return names.length <= (this.#rules.size > MAX_RULES ? 0 : MAX_PROPERTIES);
  }

  readonly #idOf = cached<SchemaShape, number>(() => this.#shapeCount++);

  readonly #kindsOf = cached((shapes: readonly SchemaShape[]): ValueKind[] => {
    const listed = shapes.flatMap((shape) => shape.values ?? []).flatMap((value) => this.#spellings(value));
    const open = shapes.filter((shape) => shape.values === undefined);
    const scalars = open.flatMap((shape) => shape.types.flatMap((type) => this.#scalars(type, shape)));
    const containers = (["object", "array"] as const).flatMap((type) => {
      const ofType = open.filter((shape) => shape.types.includes(type));
      return ofType.length > 0 ? { type, key: `${type} ${ofType.map(this.#idOf)}`, shapes: ofType } : [];
    });
    return [...listed, ...scalars, ...containers];
  });

  /** One kind for each way to write a value. */
  #spellings(value: unknown): ValueKind[] {
    const type = typeOfValue(value).replace("integer", "number");
    const texts = new Set([this.#notation.write(value), ...(this.#notation.alsoWritten?.(value) ?? [])]);
    return [...texts].map((text) => ({ type, key: `=${text}`, text, shapes: [] }));
  }

  /** For a string or a number, the kind's key is the name of its rule. */
  #scalars(type: JsonType, shape: SchemaShape): ValueKind[] {
    if (type === "null") return this.#spellings(null);
    if (type === "boolean") return [...this.#spellings(true), ...this.#spellings(false)];
    if (type === "object" || type === "array" || (type === "integer" && shape.types.includes("number")))
      return [];
    const rule =
      type === "string"
        ? this.#notation.string(this.#rules, shape)
        : numberRule(this.#rules, shape, type === "integer");
    return rule
      ? [{ type: type === "string" ? type : "number", key: this.#rules.add(rule), shapes: [] }]
      : [];
  }

  /** As `#choice`, but as a rule of its own, so that it may recur. */
  #value(kinds: readonly ValueKind[], spare: number): string | undefined {
    if (kinds.length === 0) return undefined;
    if (kinds.every(({ shapes }) => shapes.length === 0)) return this.#choice(kinds, spare);
    if (this.#rules.size > MAX_RULES || kinds === this.#kindsOf(ANYTHING)) return this.#anyValue();
    const key = [...new Set(kinds.map((kind) => kind.key))].join("\n");
    return this.#later(`value ${spare} ${key}`, () => this.#choice(kinds, spare));
  }

  #valueOf(shapes: readonly SchemaShape[], spare: number): string | undefined {
    return this.#valuesOf(shapes.includes(ANY) ? ANYTHING : shapes)(spare);
  }

  readonly #valuesOf = cached((shapes: readonly SchemaShape[]) =>
    cached((spare: number) => this.#value(this.#kindsOf(shapes), spare)),
  );

  #anyValue(): string {
    return this.#rules.once(`any value ${this.#notation.name}`, () => this.choice(ANYTHING) ?? EMPTY);
  }

  #choice(kinds: readonly ValueKind[], spare: number): string | undefined {
    const listed = kinds.flatMap(({ text }) => (text === undefined ? [] : { text }));
    const shapesOf = (type: string): SchemaShape[] => [
      ...new Set(kinds.flatMap((kind) => (kind.type === type ? kind.shapes : []))),
    ];
    const choices = [
      listed.length > 0 ? oneOf(this.#rules, listed) : undefined,
      ...kinds.map(({ key, text, shapes }) => (text === undefined && shapes.length === 0 ? key : undefined)),
      this.#anyObject(shapesOf("object"), spare),
      this.#anyList(shapesOf("array"), spare),
    ].filter((choice) => choice !== undefined);
    return choices.length > 0 ? this.#rules.add([...new Set(choices)].join(" | ")) : undefined;
  }

  #bracketed(open: string, body: string | undefined, close: string): string | undefined {
    const padding = this.#rules.add(this.#notation.padding);
    return body === undefined ? undefined : `"${open}" ${padding} ${body} ${padding} "${close}"`;
  }

  #anyObject(all: readonly SchemaShape[], spare: number): string | undefined {
    if (all.some((shape) => !this.canHold(shape.propertyNames))) return this.#object(ANY, inOrder, spare);
    const shapes = all.filter((shape) => this.#propertiesOf(shape));
    if (shapes.length <= 1) return shapes[0] && this.#object(shapes[0], inOrder, spare);
    const { merged = [], apart = [] } = Object.groupBy(shapes, (shape) =>
      this.#merges(shape) ? "merged" : "apart",
    );
    const ways = apart.length + Math.min(1, merged.length);
    if (ways > 1 && spare === 0) return this.#object(ANY, inOrder, spare);
    const left = spareAfter(spare, ways);
    const remainders = merged.map((shape) => ({ shape, at: 0 }));
    const together =
      merged.length > 0 ? this.#bracketed("{", this.#objects.rest(remainders, "", left), "}") : undefined;
    const choices = [together, ...apart.map((shape) => this.#object(shape, inOrder, left))].filter(
      (choice) => choice !== undefined,
    );
    return choices.length > 0 ? either(choices) : undefined;
  }

  /** Whether it can be merged with other objects. Not if its properties are counted, or a key fits several schemas. */
  #merges(shape: SchemaShape): boolean {
    const { min, max } = shape.counts("Properties");
    return (
      this.#readingsOfKey(shape) === 1 && (shape.propertyNames.length > 0 || (min === 0 && max === Infinity))
    );
  }

  #object(
    shape: SchemaShape,
    order: (rules: Rules, list: MemberList) => string,
    spare: number,
  ): string | undefined {
    if (!this.canHold(shape.propertyNames)) return this.#object(ANY, order, spare);
    if (!this.#propertiesOf(shape)) return undefined;
    const readings = this.#readingsOfKey(shape);
    if (readings > 1 && spare === 0) return this.#object(ANY, order, spare);
    const list = this.#members(shape, spareAfter(spare, readings));
    if (list.members.length > 0 || !list.extra) return this.#bracketed("{", order(this.#rules, list), "}");
    const { min, max } = shape.counts("Properties");
    const body = max === 0 ? EMPTY : `(${this.#sequence([], list.extra, min, max)})${min === 0 ? "?" : ""}`;
    return min > max ? undefined : this.#bracketed("{", body, "}");
  }

  /** The properties that can have a value. Undefined if a required one cannot. */
  readonly #propertiesOf = cached((shape: SchemaShape): Property[] | undefined => {
    const { propertyNames, required } = shape;
    const all = (this.#notation.sortsKeys ? propertyNames.toSorted() : propertyNames).map((name) => ({
      name,
      values: this.#possible(shape.property(name)),
      required: required.has(name),
    }));
    const impossible = all.some((property) => property.required && property.values.length === 0);
    return impossible ? undefined : all.filter(({ values }) => values.length > 0);
  });

  /** The shapes for a member. If its bounds contradict each other it may be anything, but `false` allows nothing. */
  #possible(schemas: readonly unknown[]): readonly SchemaShape[] {
    const shapes = this.shapes.of(schemas);
    return shapes.length > 0 && this.#kindsOf(shapes).length === 0 ? ANYTHING : shapes;
  }

  #members(shape: SchemaShape, spare: number): MemberList {
    const { comma, colon, writeKey } = this.#notation;
    const members = (this.#propertiesOf(shape) ?? []).map(({ name, values, required }) => ({
      text: writeKey(name),
      rest: `${colon} ${this.#valueOf(values, spare)}`,
      required,
    }));
    return { members, extra: this.#extraMember(shape, spare), separator: this.#rules.add(comma) };
  }

  readonly #tailsOf = cached((shape: SchemaShape) =>
    cached((spare: number) => someInOrder(this.#rules, this.#members(shape, spare))),
  );

  readonly #extrasOf = cached((shape: SchemaShape) =>
    cached((spare: number) => {
      const separator = this.#rules.add(this.#notation.comma);
      return someInOrder(this.#rules, { members: [], extra: this.#extraMember(shape, spare), separator })[0];
    }),
  );

  /** How many ways one key may be read: it may fit several patterns, and be a declared one too. */
  #readingsOfKey(shape: SchemaShape): number {
    const patterns = shape.all("patternProperties").filter(isRecord).flatMap(Object.keys).length;
    const open = shape.takesOtherProperties && !shape.all("additionalProperties").includes(false);
    const unchecked = open && (this.#notation.sortsKeys || shape.all("propertyNames").length > 0);
    return Math.max(1, (patterns || Number(unchecked)) + Math.min(1, shape.propertyNames.length));
  }

  #extraMember(shape: SchemaShape, spare: number): string | undefined {
    const declared = shape.propertyNames;
    const kinds = shape
      .all("patternProperties")
      .filter(isRecord)
      .flatMap(Object.entries)
      .map(([pattern, schema]): [JsonSchema[], unknown[]] => [[{ pattern }], [schema]]);
    if (kinds.length === 0 && shape.takesOtherProperties) {
      const naming = this.shapes.of(shape.all("propertyNames")).flatMap(({ parts }) => parts);
      kinds.push([naming, shape.all("additionalProperties")]);
    }
    const choices = kinds.flatMap(([naming, schemas]) => {
      const value = this.#valueOf(this.#possible(schemas), spare);
      const key = value && this.#otherKey(new SchemaShape(naming), declared);
      return key ? `${key} ${this.#notation.colon} ${value}` : [];
    });
    return choices.length > 0 ? this.#rules.add(either(choices)) : undefined;
  }

  #otherKey(naming: SchemaShape, declared: string[]): string | undefined {
    const taken = new Set(declared);
    const listed = naming.values?.map(String).filter((name) => !taken.has(name));
    if (listed === undefined) return this.#notation.otherKey(this.#rules, naming, declared);
    const keys = listed.map((name) => ({ text: this.#notation.writeKey(name) }));
    return keys.length > 0 ? oneOf(this.#rules, keys) : undefined;
  }

  #anyList(all: readonly SchemaShape[], spare: number): string | undefined {
    const remainders = all.flatMap((shape) => {
      const { tuple, rest, min, max } = this.#itemsOf(shape);
      return min <= max && (rest.length > 0 || min <= tuple.length) ? { shape, at: 0 } : [];
    });
    return remainders.length > 0
      ? this.#bracketed("[", this.#lists.rest(remainders, "", spare), "]")
      : undefined;
  }

  readonly #itemsOf = cached((shape: SchemaShape): Items => {
    const { min, max } = shape.counts("Items");
    const length = Math.min(shape.tupleLength, max, MAX_PROPERTIES);
    const tuple: Items["tuple"] = [];
    let rest = this.#possible(shape.item(0));
    while (rest.length > 0 && tuple.length < length) {
      tuple.push(rest);
      rest = this.#possible(shape.item(tuple.length));
    }
    // No items follow a tuple, unless the schema describes them or its `minItems` needs them.
    const open = length === 0 || min > length || shape.item(length).some((schema) => schema !== undefined);
    return { tuple, rest: open ? rest : [], min, max };
  });

  #someItems(shape: SchemaShape, from: number, spare: number): string {
    const { tuple, rest, min, max } = this.#itemsOf(shape);
    const fixed = tuple.slice(from).flatMap((values) => this.#valueOf(values, spare) ?? []);
    return this.#sequence(fixed, this.#valueOf(rest, spare), min - from, max - from);
  }

  /** At least one item. */
  #sequence(fixed: string[], rest: string | undefined, min: number, max: number): string {
    const comma = this.#rules.add(this.#notation.comma);
    const first = fixed.length === 0 && rest ? [rest] : fixed;
    const more = rest
      ? this.#rules.repeat(`${comma} ${rest}`, Math.max(0, min - first.length), max - first.length)
      : "";
    return `${first.join(` ${comma} `)} ${more}`;
  }

  /**
   * Names the rule for `key` now, and builds it after the rule that is being built. This is a queue in place
   * of recursion, since references can chain far deeper than the stack goes.
   */
  #later(key: string, build: () => string | undefined): string {
    const known = this.#names.get(key);
    if (known !== undefined) return known;
    const name = this.#rules.reserve();
    this.#names.set(key, name);
    this.#pending.push(() => this.#rules.define(name, build() ?? this.#anyValue()));
    if (this.#draining) return name;
    this.#draining = true;
    for (const next of this.#pending) next();
    this.#pending.length = 0;
    this.#draining = false;
    return name;
  }
}
