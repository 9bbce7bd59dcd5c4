import * as v from "valibot";
import { BerthError, type ErrorCode } from "./errors.ts";

const MAX_QUOTED_LENGTH = 200;

// Valibot's own words for these are "Invalid value: Expected <=2 but received 7".
v.setSpecificMessage(
  v.minValue,
  ({ requirement, received }) => `must be at least ${requirement}, not ${received}`,
);
v.setSpecificMessage(
  v.maxValue,
  ({ requirement, received }) => `must be at most ${requirement}, not ${received}`,
);
v.setSpecificMessage(
  v.gtValue,
  ({ requirement, received }) => `must be above ${requirement}, not ${received}`,
);
v.setSpecificMessage(v.integer, ({ received }) => `must be a whole number, not ${received}`);
v.setSpecificMessage(v.safeInteger, ({ received }) => `must be a whole number below 2^53, not ${received}`);

/** Words one schema issue as `path: what is wrong`. */
export function describeIssue(issue: v.BaseIssue<unknown>): string {
  const { path, leaf } = deepestIssue(issue, []);
  const field = abridged(path.join("."));
  const missing = leaf.received === "undefined" && field !== "";
  if (missing) return `${field} is required`;
  const message = leaf.message.replace(leaf.received, () => abridged(leaf.received));
  return field === "" ? message : `${field}: ${message}`;
}

/** Enough of a rejected value or key for its sender to know it by. */
function abridged(text: string): string {
  return text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}…` : text;
}

// A union reports one issue for each branch; the branch that got furthest is the one the sender meant.
function deepestIssue(
  issue: v.BaseIssue<unknown>,
  parents: readonly unknown[],
): { path: unknown[]; leaf: v.BaseIssue<unknown> } {
  const path = [...parents, ...(issue.path ?? []).map((item) => item.key)];
  let best = { path, leaf: issue };
  for (const branch of issue.issues ?? []) {
    const candidate = deepestIssue(branch, path);
    if (candidate.path.length > best.path.length) best = candidate;
  }
  return best;
}

/** Validates outside data; the error names `subject` and the field at fault. */
export function parseAs<Schema extends v.GenericSchema>(
  schema: Schema,
  value: unknown,
  subject: string,
  code: ErrorCode = "invalid_request",
): v.InferOutput<Schema> {
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  const field = abridged(deepestIssue(issue, []).path.join("."));
  throw new BerthError(code, `Invalid ${subject}: ${describeIssue(issue)}`, {
    details: field === "" ? {} : { field },
  });
}
