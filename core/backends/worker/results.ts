import { inspect } from "node:util";
import * as v from "valibot";
import { TASKS, type TaskName } from "../../../sdk/tasks/index.ts";
import { BerthError } from "../../../spec/errors.ts";

import { describeIssue } from "../../../spec/parse.ts";

export function checkEngineResult(method: TaskName, value: unknown, isStrict: boolean): void {
  checked(TASKS[method][isStrict ? "contract" : "needed"], value, method, isStrict);
}

export async function* checkedStream(
  method: TaskName,
  stream: unknown,
  isStrict: boolean,
): AsyncGenerator<unknown> {
  if (typeof stream !== "object" || stream === null || !(Symbol.asyncIterator in stream)) {
    throw new BerthError(
      "engine_failed",
      `${method} must give an async iterable. Write it as "async *${method}".`,
    );
  }
  for await (const item of stream as AsyncIterable<unknown>) {
    checkEngineResult(method, item, isStrict);
    yield item;
  }
}

/** A hook's result, parsed. When strict, a field that the schema would drop is an error too. */
export function checked<Schema extends v.GenericSchema>(
  schema: Schema,
  value: unknown,
  hook: string,
  isStrict: boolean,
): v.InferOutput<Schema> {
  const result = v.safeParse(schema, value, { abortEarly: true });
  const [stray] = result.success && isStrict ? strayFields(value, result.output) : [];
  if (result.success && stray === undefined) return result.output;
  const problem = result.issues ? describeIssue(result.issues[0]) : `${stray} is not in the contract`;
  const shown = inspect(value, {
    breakLength: Number.POSITIVE_INFINITY,
    maxArrayLength: 3,
    maxStringLength: 40,
  });
  const advice = isStrict ? "" : ' "berth plugin test" checks a plugin against the contract.';
  throw new BerthError("engine_failed", `${hook} gave ${shown.slice(0, 300)}, but ${problem}.${advice}`);
}

/** The paths of what `given` has and `parsed` has not. */
export function strayFields(given: unknown, parsed: unknown, prefix = ""): string[] {
  if (given === parsed || typeof given !== "object" || given === null) return [];
  return Object.entries(given).flatMap(([key, value]) => {
    if (value === undefined) return [];
    const kept = (parsed as Record<string, unknown>)[key];
    return kept === undefined ? [prefix + key] : strayFields(value, kept, `${prefix}${key}.`);
  });
}
