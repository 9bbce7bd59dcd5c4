import type { JsonSchema } from "../../../../sdk/index.ts";
import { JSON_TYPES, type JsonType, type SchemaShape, SchemaShapes } from "../grammar/shape.ts";

/** The types that a schema allows for a value and its members. A reader needs them to tell `5` from `"5"`. */
export interface ValueTypes {
  types: readonly JsonType[];
  properties?: ReadonlyMap<string, ValueTypes>;
  /** The names of the properties that must be there. */
  required?: readonly string[];
  otherProperty?: ValueTypes;
  item?: ValueTypes;
}

export const ANY_TYPES: ValueTypes = { types: JSON_TYPES };

/** The types in a tool's arguments, down to `depth` levels. A recursive schema gives a circular result. */
export function valueTypesOf(parameters: JsonSchema, depth: number): ValueTypes {
  const within = new SchemaShapes(parameters);
  const known = new Map<SchemaShape[], ValueTypes>();
  const typesOf = (choices: unknown[][], levels: number): ValueTypes => {
    const [only = [], ...more] = choices.map((schemas) => within.of(schemas));
    const shapes = more.length === 0 ? only : [...new Set([only, ...more].flat())];
    const found = known.get(shapes);
    if (found) return found;
    const result: ValueTypes = { types: [...new Set(shapes.flatMap((shape) => shape.types))] };
    if (levels === 0 || shapes.every(({ parts }) => parts.length === 0)) return result;
    known.set(shapes, result);
    const members = shapes.flatMap((shape) => shape.propertyNames.map((name) => ({ name, shape })));
    const inner = (schemas: unknown[][]): ValueTypes => typesOf(schemas, levels - 1);
    result.properties = new Map(
      [...Map.groupBy(members, ({ name }) => name)].map(([name, group]) => [
        name,
        inner(group.map(({ shape }) => shape.property(name))),
      ]),
    );
    result.required = shapes.length === 1 ? shapes.flatMap((shape) => [...shape.required]) : [];
    result.otherProperty = inner(shapes.map((shape) => shape.otherProperty));
    result.item = inner(shapes.flatMap(itemSchemas));
    return result;
  };
  return typesOf([[parameters]], depth);
}

/** The schemas for each place in a tuple, or for every item of another list. */
export function itemSchemas(shape: SchemaShape): unknown[][] {
  return Array.from({ length: Math.max(1, shape.tupleLength) }, (_, index) => shape.item(index));
}

export function propertyTypes(types: ValueTypes | undefined, key: string): ValueTypes {
  return types?.properties?.get(key) ?? types?.otherProperty ?? ANY_TYPES;
}
