import { MAX_REPEAT } from "./rules.ts";
import type { SchemaShape } from "./shape.ts";

/** A declared property that a value can be found for. */
export interface Property {
  name: string;
  values: readonly SchemaShape[];
  required: boolean;
}

/** What is left of one alternative object or list, after its first `at` declared properties or items. */
export interface Remainder {
  shape: SchemaShape;
  at: number;
}

/** A property or an item that may come next. An item has no name. */
export interface MemberStep {
  name?: string;
  values: readonly SchemaShape[];
  next: Remainder;
}

/** Whether a remainder may end here, and what may come next in it. */
export interface Outlook {
  steps(): MemberStep[];
  goesOn: boolean;
  mayEnd: boolean;
}

export function objectOutlook({ shape, at }: Remainder, properties: readonly Property[]): Outlook {
  const required = properties.findIndex((property, index) => index >= at && property.required);
  const steps = (): MemberStep[] =>
    properties
      .slice(at, required < 0 ? undefined : required + 1)
      .map(({ name, values }, skipped) => ({ name, values, next: { shape, at: at + skipped + 1 } }));
  return { steps, goesOn: at < properties.length, mayEnd: required < 0 };
}

/** A list's items: those of its tuple, which is written whole, and then any number within the bounds. */
export interface Items {
  tuple: (readonly SchemaShape[])[];
  /** Empty if nothing may follow the tuple. */
  rest: readonly SchemaShape[];
  min: number;
  max: number;
}

export function listOutlook({ shape, at }: Remainder, { tuple, rest, min, max }: Items): Outlook {
  const least = Math.max(tuple.length, Math.min(min, MAX_REPEAT));
  const values = at < max ? (tuple[at] ?? rest) : [];
  const goesOn = values.length > 0;
  // With no upper bound to hold, there is no need to go on counting.
  const next = { shape, at: max > MAX_REPEAT && at >= least ? at : at + 1 };
  return { steps: () => (goesOn ? [{ values, next }] : []), goesOn, mayEnd: at >= least };
}
