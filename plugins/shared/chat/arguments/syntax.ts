import type { JsonSchema } from "../../../../sdk/index.ts";
import type { Notation } from "../grammar/notations.ts";
import { EMPTY, either, type Rules } from "../grammar/rules.ts";
import { ANY, type SchemaShape, type SchemaShapes } from "../grammar/shape.ts";
import { ValueRules } from "../grammar/values.ts";
import type { Reading, TextCursor } from "../output/cursor.ts";
import type { ValueTypes } from "./value-types.ts";

/** Where a reader takes the model's text from, and where it puts the JSON that it makes of it. */
export interface JsonStream {
  cursor: TextCursor;
  emit(json: string): void;
}

/** One way to write a call's arguments. */
export interface ArgumentSyntax {
  /** Writes them as the model would. `mark` must be applied to all text that came from the request. */
  write(values: Readonly<Record<string, unknown>>, mark: (text: string) => string): string;
  /** Adds the rule for the arguments that a schema allows, and returns its name. */
  rule(rules: Rules, parameters: JsonSchema): string;
  /** What `read` needs of the schema, where the text does not show a value's type. */
  types?(parameters: JsonSchema): ValueTypes;
  /**
   * Streams them as a JSON object, and stops in front of the call's `tail`.
   * If the text ends first, the object stays unclosed, so that it cannot pass for whole.
   */
  read(stream: JsonStream, tail: string, types: ValueTypes | undefined): Reading;
}

/** The ways in which an object can meet a tool's schema. If there are none, any object will do. */
export function argumentShapes(within: SchemaShapes, parameters: JsonSchema): SchemaShape[] {
  const shapes = within.of([parameters]).filter((shape) => shape.types.includes("object"));
  return shapes.length > 0 ? shapes : [ANY];
}

/** The rule for any of `shapes`, or for any arguments if the grammar can hold none of them. */
export function anyShapeRule(
  rules: Rules,
  shapes: readonly SchemaShape[],
  ruleOf: (shape: SchemaShape) => string | undefined,
): string {
  const choices = shapes.flatMap((shape) => ruleOf(shape) ?? []);
  return rules.add(choices.length > 0 ? either(choices) : (ruleOf(ANY) ?? EMPTY));
}

/** Arguments that are written as one object in braces. */
export function objectSyntax(notation: Notation, read: (stream: JsonStream) => Reading): ArgumentSyntax {
  return {
    write: (values, mark) => mark(notation.write(values)),
    rule(rules, parameters) {
      const values = new ValueRules(rules, parameters, notation);
      return anyShapeRule(rules, argumentShapes(values.shapes, parameters), (shape) =>
        values.inAnyOrder(shape),
      );
    },
    *read(stream) {
      yield* stream.cursor.skipSpace();
      const first = yield* stream.cursor.peek();
      if (first === "{") yield* read(stream);
      else if (first !== "") stream.emit("{}");
    },
  };
}
