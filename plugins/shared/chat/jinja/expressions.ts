import type { Budget } from "./budget.ts";
import { applyFilter } from "./filters.ts";
import { GLOBALS } from "./globals.ts";
import { entriesOf, methodOf } from "./methods.ts";
import { itemAt, OPERATORS, passesTest, slice } from "./operators.ts";
import type { Argument, Call, Expression, Identifier, Member } from "./syntax.ts";
import { Arguments, type Callable, isTrue, itemsOf, numberOf, type Value } from "./values.ts";

export class Scope {
  readonly variables = new Map<string, Value>();
  readonly budget: Budget;
  readonly #parent: Scope | undefined;

  constructor(budget: Budget, parent?: Scope) {
    this.budget = budget;
    this.#parent = parent;
  }

  child(): Scope {
    return new Scope(this.budget, this);
  }

  lookUp(name: string): Value {
    if (this.variables.has(name)) return this.variables.get(name);
    return this.#parent === undefined ? GLOBALS.get(name) : this.#parent.lookUp(name);
  }
}

export function evaluate(node: Expression, scope: Scope): Value {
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
      return node.value.map((item) => evaluate(item, scope));
    case "ObjectLiteral":
      return new Map([...node.value].map(([key, item]) => [evaluate(key, scope), evaluate(item, scope)]));
    case "MemberExpression":
      return member(node, scope);
    case "CallExpression":
      return calleeOf(node, scope)(argumentsOf(node.args, scope));
    case "BinaryExpression":
      return binary(node.operator.value, evaluate(node.left, scope), node.right, scope);
    case "UnaryExpression": {
      const value = evaluate(node.argument, scope);
      if (node.operator.value === "not") return !isTrue(value);
      return node.operator.value === "-" ? -numberOf(value) : numberOf(value);
    }
    case "FilterExpression":
      return filter(node.filter, evaluate(node.operand, scope), scope);
    case "TestExpression":
      return (
        passesTest(node.test.value, evaluate(node.operand, scope), undefined, scope.budget) !== node.negate
      );
    case "SelectExpression":
      return isTrue(evaluate(node.test, scope)) ? evaluate(node.lhs, scope) : undefined;
    case "Ternary":
      return evaluate(isTrue(evaluate(node.condition, scope)) ? node.trueExpr : node.falseExpr, scope);
  }
}

function binary(name: string, left: Value, right: Expression, scope: Scope): Value {
  if (name === "and") return isTrue(left) ? evaluate(right, scope) : left;
  if (name === "or") return isTrue(left) ? left : evaluate(right, scope);
  const [, negated, test] = /^is (not )?(.+)/.exec(name) ?? [];
  if (test) return passesTest(test, left, evaluate(right, scope), scope.budget) === !negated;
  const operator = OPERATORS.get(name);
  if (operator === undefined) throw new Error(`unknown operator "${name}"`);
  return operator(left, evaluate(right, scope), scope.budget);
}

function member({ object, property, computed }: Member, scope: Scope): Value {
  const container = evaluate(object, scope);
  if (property.type === "SliceExpression") {
    const bounds = [property.start, property.stop, property.step];
    return slice(
      container,
      bounds.map((bound) => bound && evaluate(bound, scope)),
      scope.budget,
    );
  }
  const key = !computed && property.type === "Identifier" ? property.value : evaluate(property, scope);
  return itemAt(container, key, scope.budget);
}

// Methods are looked for only in a call, since schemas have keys called `items` and `values`.
export function calleeOf({ callee }: Call, scope: Scope): Callable {
  if (callee.type === "MemberExpression" && !callee.computed && callee.property.type === "Identifier") {
    const [self, name] = [evaluate(callee.object, scope), callee.property.value];
    return callable(methodOf(self, name) ?? itemAt(self, name, scope.budget), name);
  }
  return callable(evaluate(callee, scope), callee.type === "Identifier" ? callee.value : "the value");
}

function callable(value: Value, name: string): Callable {
  if (typeof value !== "function") throw new Error(`${name} is not a function`);
  return value;
}

export function argumentsOf(nodes: Argument[], scope: Scope): Arguments {
  const call = new Arguments(scope.budget);
  for (const node of nodes) {
    if (node.type === "KeywordArgumentExpression")
      call.named.set(node.key.value, evaluate(node.value, scope));
    else if (node.type === "SpreadExpression") {
      for (const item of itemsOf(evaluate(node.argument, scope), scope.budget)) call.positional.push(item);
    } else if (node.type === "KeywordSpreadExpression") {
      for (const [key, item] of entriesOf(evaluate(node.argument, scope), scope.budget))
        call.named.set(key, item);
    } else call.positional.push(evaluate(node, scope));
  }
  return call;
}

export function filter(node: Identifier | Call, value: Value, scope: Scope): Value {
  const [name, args] = node.type === "Identifier" ? [node, []] : [node.callee, node.args];
  if (name.type !== "Identifier") throw new Error("a filter needs a name");
  return applyFilter(name.value, value, argumentsOf(args, scope));
}
