// For each message, Gemma 4's and gpt-oss's templates loop over all the others, and go on looping after they
// have found what they want. That takes quadratic time, so this file finds loops that can be ended early.

import { argumentsOf, evaluateExpression, type JinjaScope } from "./expressions.ts";
import { GLOBALS, rangeOf } from "./globals.ts";
import { changeCount } from "./methods.ts";
import type { Expression, Loop, Statement } from "./syntax.ts";
import { isTrue, type JinjaValue, Namespace } from "./values.ts";

type If = Extract<Statement, { type: "If" }>;

interface Scan {
  /** Set if the loop's body is one `if` whose test does not depend on the item. */
  guard?: If;
  /** Set if the loop's body is one `if` that tests only the item, and does nothing but set flags. */
  search?: If;
}

const scans = new WeakMap<Loop, Scan>();
/** For each list, a stretch in which a search found nothing. */
const misses = new WeakMap<JinjaValue[], { search: If; from: number; to: number; changes: number }>();

/** The variables that an expression reads. Undefined if it might do more than read. */
function namesIn(node: Expression): string[] | undefined {
  const both = (left: Expression, right: Expression): string[] | undefined => {
    const [first, second] = [namesIn(left), namesIn(right)];
    return first && second && [...first, ...second];
  };
  if (node.type === "Identifier") return [node.value];
  if (node.type === "StringLiteral" || node.type === "IntegerLiteral") return [];
  if (node.type === "UnaryExpression") return namesIn(node.argument);
  if (node.type === "BinaryExpression") return both(node.left, node.right);
  if (node.type !== "MemberExpression" || node.property.type === "SliceExpression") return undefined;
  return node.computed ? both(node.object, node.property) : namesIn(node.object);
}

function raisesFlag(node: Statement, item: string): boolean {
  if (node.type !== "Set" || node.value?.type !== "Identifier" || node.value.value !== "true") return false;
  const { assignee } = node;
  return assignee.type === "MemberExpression" && namesIn(assignee)?.every((name) => name !== item) === true;
}

function classify({ loopvar, body, defaultBlock }: Loop): Scan {
  const [only, ...others] = body.filter(({ type }) => type !== "Comment");
  if (only?.type !== "If" || others.length + defaultBlock.length > 0 || loopvar.type !== "Identifier")
    return {};
  const names = namesIn(only.test);
  if (names?.every((name) => name !== loopvar.value && name !== "loop")) return { guard: only };
  const flags = only.alternate.length === 0 && only.body.every((node) => raisesFlag(node, loopvar.value));
  return flags && names?.every((name) => name === loopvar.value) ? { search: only } : {};
}

function scanOf(loop: Loop): Scan {
  const scan = scans.get(loop) ?? classify(loop);
  scans.set(loop, scan);
  return scan;
}

/** Whether this pass of the loop would do nothing, and therefore so would every later one. */
export function isSpent(loop: Loop, scope: JinjaScope): boolean {
  const { guard } = scanOf(loop);
  return (
    guard !== undefined &&
    (isTrue(evaluateExpression(guard.test, scope)) ? guard.body : guard.alternate).length === 0
  );
}

/** The numbers of a `range(…)` that is looped over, without making a list of them. */
export function lazyRange(loop: Loop, scope: JinjaScope): ReturnType<typeof rangeOf> | undefined {
  const { iterable } = loop;
  if (!scanOf(loop).guard || iterable.type !== "CallExpression" || iterable.callee.type !== "Identifier")
    return;
  if (scope.lookUp(iterable.callee.value) !== GLOBALS.get("range")) return undefined;
  return rangeOf(argumentsOf(iterable.args, scope));
}

/** For a search through `list[start:]`: the first item that passes, if any. Later ones would change nothing. */
export function foundBy(
  loop: Loop,
  scope: JinjaScope,
  scopeFor: (item: JinjaValue) => JinjaScope,
): JinjaValue[] | undefined {
  const { search } = scanOf(loop);
  const { iterable } = loop;
  if (!search || iterable.type !== "MemberExpression" || iterable.property.type !== "SliceExpression") return;
  const { start, stop, step } = iterable.property;
  if (!start || stop || step || !namesIn(start) || !namesIn(iterable.object)) return undefined;
  const [list, from] = [evaluateExpression(iterable.object, scope), evaluateExpression(start, scope)];
  if (!Array.isArray(list) || typeof from !== "number" || !Number.isInteger(from) || from < 0)
    return undefined;
  const known = misses.get(list);
  const holds = known?.search === search && known.changes === changeCount() && known.from <= from;
  let to = holds ? Math.max(from, known.to) : from;
  for (; to < list.length && !isTrue(evaluateExpression(search.test, scopeFor(list[to]))); to++) {
    if (list[to] instanceof Namespace) return undefined;
  }
  misses.set(list, { search, from, to, changes: changeCount() });
  return list.slice(to, to + 1);
}
