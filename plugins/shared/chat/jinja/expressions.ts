import type { RenderBudget } from "./budget.ts";
import { applyFilter } from "./filters.ts";
import { GLOBALS } from "./globals.ts";
import { entriesOf, methodOf } from "./methods.ts";
import { itemAt, OPERATORS, passesTest, slice } from "./operators.ts";
import type { Argument, CallExpression, Expression, Identifier, MemberExpression } from "./syntax.ts";
import { Arguments, type Callable, isTrue, itemsOf, type JinjaValue, numberOf } from "./values.ts";

export class JinjaScope {
  readonly variables = new Map<string, JinjaValue>();
  readonly budget: RenderBudget;
  readonly #parent: JinjaScope | undefined;

  constructor(budget: RenderBudget, parent?: JinjaScope) {
    this.budget = budget;
    this.#parent = parent;
  }

  child(): JinjaScope {
    return new JinjaScope(this.budget, this);
  }

  lookUp(name: string): JinjaValue {
    if (this.variables.has(name)) return this.variables.get(name);
    return this.#parent === undefined ? GLOBALS.get(name) : this.#parent.lookUp(name);
  }
}

export function evaluateExpression(node: Expression, scope: JinjaScope): JinjaValue {
  scope.budget.items(1);
  switch (node.type) {
    case "Identifier":
      return scope.lookUp(node.value);
    case "StringLiteral":
    case "IntegerLiteral":
    case "FloatLiteral":
      return node.value;
    case "ArrayLiteral":
    case "TupleLiteral":
      return node.value.map((item) => evaluateExpression(item, scope));
    case "ObjectLiteral":
      return new Map(
        [...node.value].map(([key, item]) => [
          evaluateExpression(key, scope),
          evaluateExpression(item, scope),
        ]),
      );
    case "MemberExpression":
      return member(node, scope);
    case "CallExpression":
      return calleeOf(node, scope)(argumentsOf(node.args, scope));
    case "BinaryExpression":
      return binary(node.operator.value, evaluateExpression(node.left, scope), node.right, scope);
    case "UnaryExpression": {
      const value = evaluateExpression(node.argument, scope);
      if (node.operator.value === "not") return !isTrue(value);
      return node.operator.value === "-" ? -numberOf(value) : numberOf(value);
    }
    case "FilterExpression":
      return filter(node.filter, evaluateExpression(node.operand, scope), scope);
    case "TestExpression":
      return (
        passesTest(node.test.value, evaluateExpression(node.operand, scope), undefined, scope.budget) !==
        node.negate
      );
    case "SelectExpression":
      return isTrue(evaluateExpression(node.test, scope)) ? evaluateExpression(node.lhs, scope) : undefined;
    case "Ternary":
      return evaluateExpression(
        isTrue(evaluateExpression(node.condition, scope)) ? node.trueExpr : node.falseExpr,
        scope,
      );
  }
}

function binary(name: string, left: JinjaValue, right: Expression, scope: JinjaScope): JinjaValue {
  if (name === "and") return isTrue(left) ? evaluateExpression(right, scope) : left;
  if (name === "or") return isTrue(left) ? left : evaluateExpression(right, scope);
  const operator = OPERATORS.get(name);
  if (operator) return operator(left, evaluateExpression(right, scope), scope.budget);
  // `syntax.ts` makes an operator of each test that has an argument.
  const [, negated, test] = /^is (not )?(.+)/.exec(name) ?? [];
  if (test === undefined) throw new Error(`unknown operator "${name}"`);
  return passesTest(test, left, evaluateExpression(right, scope), scope.budget) === !negated;
}

function member({ object, property, computed }: MemberExpression, scope: JinjaScope): JinjaValue {
  const container = evaluateExpression(object, scope);
  if (property.type === "SliceExpression") {
    const bounds = [property.start, property.stop, property.step];
    return slice(
      container,
      bounds.map((bound) => bound && evaluateExpression(bound, scope)),
      scope.budget,
    );
  }
  const key =
    !computed && property.type === "Identifier" ? property.value : evaluateExpression(property, scope);
  return itemAt(container, key, scope.budget);
}

// Methods are looked for only in a call, since schemas have keys called `items` and `values`.
export function calleeOf({ callee }: CallExpression, scope: JinjaScope): Callable {
  if (callee.type === "MemberExpression" && !callee.computed && callee.property.type === "Identifier") {
    const [self, name] = [evaluateExpression(callee.object, scope), callee.property.value];
    return callable(methodOf(self, name) ?? itemAt(self, name, scope.budget), name);
  }
  return callable(
    evaluateExpression(callee, scope),
    callee.type === "Identifier" ? callee.value : "the value",
  );
}

function callable(value: JinjaValue, name: string): Callable {
  if (typeof value !== "function") throw new Error(`${name} is not a function`);
  return value;
}

export function argumentsOf(nodes: Argument[], scope: JinjaScope): Arguments {
  const call = new Arguments(scope.budget);
  for (const node of nodes) {
    if (node.type === "KeywordArgumentExpression")
      call.named.set(node.key.value, evaluateExpression(node.value, scope));
    else if (node.type === "SpreadExpression") {
      for (const item of itemsOf(evaluateExpression(node.argument, scope), scope.budget))
        call.positional.push(item);
    } else if (node.type === "KeywordSpreadExpression") {
      for (const [key, item] of entriesOf(evaluateExpression(node.argument, scope), scope.budget))
        call.named.set(key, item);
    } else call.positional.push(evaluateExpression(node, scope));
  }
  return call;
}

export function filter(node: Identifier | CallExpression, value: JinjaValue, scope: JinjaScope): JinjaValue {
  const [name, args] = node.type === "Identifier" ? [node, []] : [node.callee, node.args];
  if (name.type !== "Identifier") throw new Error("a filter needs a name");
  return applyFilter(name.value, value, argumentsOf(args, scope));
}
