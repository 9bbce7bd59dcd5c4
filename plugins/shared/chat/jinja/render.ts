import { RenderBudget } from "./budget.ts";
import { argumentsOf, calleeOf, evaluateExpression, filter, JinjaScope } from "./expressions.ts";
import { pythonStr } from "./print.ts";
import { foundBy, isSpent, lazyRange } from "./scans.ts";
import type { Expression, Loop, Parameter, Statement } from "./syntax.ts";
import { type Callable, isTrue, itemsOf, type JinjaValue, Namespace } from "./values.ts";

type Output = { text: string };
type Jump = "Break" | "Continue" | undefined;

export function render(program: Statement[], variables: Iterable<[string, JinjaValue]>): string {
  const scope = new JinjaScope(new RenderBudget());
  for (const [name, value] of variables) scope.variables.set(name, value);
  return capture(program, scope);
}

function capture(body: Statement[], scope: JinjaScope): string {
  const output = { text: "" };
  runBlock(body, scope, output);
  return output.text;
}

function runBlock(body: Statement[], scope: JinjaScope, output: Output): Jump {
  for (const statement of body) {
    scope.budget.items(1);
    const jump = run(statement, scope, output);
    if (jump !== undefined) return jump;
  }
  return undefined;
}

function run(node: Statement, scope: JinjaScope, output: Output): Jump {
  switch (node.type) {
    case "Break":
    case "Continue":
      return node.type;
    case "If":
      return runBlock(
        isTrue(evaluateExpression(node.test, scope)) ? node.body : node.alternate,
        scope,
        output,
      );
    case "For":
      runLoop(node, scope, output);
      break;
    case "Set":
      assign(
        node.assignee,
        node.value ? evaluateExpression(node.value, scope) : capture(node.body, scope),
        scope,
      );
      break;
    case "Macro":
      scope.variables.set(node.name.value, macro(node.args, node.body, scope));
      break;
    case "CallStatement": {
      const call = argumentsOf(node.call.args, scope);
      call.named.set("caller", macro(node.callerArgs ?? [], node.body, scope));
      write(calleeOf(node.call, scope)(call), scope, output);
      break;
    }
    case "FilterStatement":
      write(filter(node.filter, capture(node.body, scope), scope), scope, output);
      break;
    case "Comment":
      break;
    default:
      write(evaluateExpression(node, scope), scope, output);
  }
  return undefined;
}

function write(value: JinjaValue, { budget }: JinjaScope, output: Output): void {
  const text = pythonStr(value, budget);
  budget.fits(output.text.length + text.length);
  output.text += text;
}

function assign(target: Expression, value: JinjaValue, scope: JinjaScope): void {
  if (target.type === "Identifier") {
    scope.variables.set(target.value, value);
  } else if (target.type === "TupleLiteral") {
    const items = itemsOf(value, scope.budget);
    for (const [index, name] of target.value.entries()) assign(name, items[index], scope);
  } else if (target.type === "MemberExpression" && target.property.type === "Identifier") {
    const namespace = evaluateExpression(target.object, scope);
    if (!(namespace instanceof Namespace)) throw new Error("only a namespace takes attributes");
    namespace.set(target.property.value, value);
  } else throw new Error("cannot assign to an expression");
}

function runLoop(node: Loop, scope: JinjaScope, output: Output): void {
  const { loopvar, iterable, body, defaultBlock } = node;
  const scopeFor = (item: JinjaValue): JinjaScope => {
    const inner = scope.child();
    assign(loopvar, item, inner);
    return inner;
  };
  const items =
    iterable.type === "SelectExpression"
      ? itemsOf(evaluateExpression(iterable.lhs, scope), scope.budget).filter((item) =>
          isTrue(evaluateExpression(iterable.test, scopeFor(item))),
        )
      : (lazyRange(node, scope) ??
        foundBy(node, scope, scopeFor) ??
        itemsOf(evaluateExpression(iterable, scope), scope.budget));
  if (items.length === 0) runBlock(defaultBlock, scope, output);
  const loop = new Map<JinjaValue, JinjaValue>([["length", items.length]]);
  for (let index = 0; index < items.length && !isSpent(node, scope); index++) {
    scope.budget.items(1);
    const left = items.length - index;
    loop.set("index0", index).set("index", index + 1);
    loop.set("revindex0", left - 1).set("revindex", left);
    loop.set("first", index === 0).set("last", left === 1);
    loop.set("previtem", index > 0 ? items.at(index - 1) : undefined).set("nextitem", items.at(index + 1));
    const inner = scopeFor(items.at(index));
    inner.variables.set("loop", loop);
    if (runBlock(body, inner, output) === "Break") break;
  }
}

function macro(parameters: Parameter[], body: Statement[], scope: JinjaScope): Callable {
  return (call) => {
    const inner = scope.child();
    inner.variables.set("caller", call.named.get("caller"));
    inner.variables.set("varargs", call.positional.slice(parameters.length)).set("kwargs", call.named);
    for (const [position, parameter] of parameters.entries()) {
      scope.budget.items(1);
      const name = parameter.type === "Identifier" ? parameter.value : parameter.key.value;
      const given =
        position < call.positional.length || call.named.has(name) || parameter.type === "Identifier";
      inner.variables.set(
        name,
        given ? call.get(position, name) : evaluateExpression(parameter.value, inner),
      );
    }
    return capture(body, inner);
  };
}
