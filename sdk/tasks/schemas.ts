import * as v from "valibot";

/** Makes the compiler ask for a schema for each field that the contract gains. */
export type Fields<Type> = Record<keyof Type, v.GenericSchema>;

export const count = v.pipe(v.number(), v.integer(), v.minValue(0));
export const finite = v.pipe(v.number(), v.finite());
export const text = v.string();
export const present = v.nonNullish(v.unknown());
export const list = v.custom(Array.isArray, "it must be a plain array");

export const tagged = <const Type extends string, Entries extends v.ObjectEntries>(
  type: Type,
  entries: Entries,
) => v.object({ type: v.literal(type), ...entries });

/** Any object, which must have the fields that are listed for its `type`. */
export function partsNeeding(needs: Readonly<Record<string, v.ObjectEntries>>): v.GenericSchema {
  const schemas = new Map(Object.entries(needs).map(([type, entries]) => [type, v.object(entries)]));
  const anyObject = v.object({});
  return v.lazy((part) => schemas.get((part as { type?: string } | undefined)?.type ?? "") ?? anyObject);
}
