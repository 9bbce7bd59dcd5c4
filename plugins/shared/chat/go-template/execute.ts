import { GO_FUNCTIONS, typeScriptType } from "./functions.ts";
import type { GoNode, GoProgram, Pipeline, Term } from "./syntax.ts";
import {
  GoFields,
  GoList,
  type GoValue,
  isTrueInGo,
  memberOf,
  printed,
  type Surroundings,
} from "./values.ts";

/** How deep one definition may call another. With the parser's limit, this prevents a stack overflow. */
const MAX_CALL_DEPTH = 16;

type Jump = "break" | "continue" | undefined;

/** Runs a program any number of times, and gathers all that it writes. */
export class Execution {
  output = "";
  readonly #definitions: GoProgram["definitions"];
  readonly #around: Surroundings;
  /** The innermost are last. */
  #variables: { name: string; value: GoValue }[] = [];
  #callDepth = 0;

  constructor({ definitions }: GoProgram, around: Surroundings) {
    this.#definitions = definitions;
    this.#around = around;
  }

  run(nodes: readonly GoNode[], data: GoValue): void {
    if (++this.#callDepth > MAX_CALL_DEPTH)
      throw new Error(`templates call each other ${MAX_CALL_DEPTH} deep`);
    const outer = this.#variables;
    this.#variables = [{ name: "$", value: data }];
    this.#block(nodes, data);
    this.#variables = outer;
    this.#callDepth--;
  }

  #block(nodes: readonly GoNode[], dot: GoValue): Jump {
    const known = this.#variables.length;
    let jump: Jump;
    for (const node of nodes) {
      jump = this.#node(node, dot);
      if (jump) break;
    }
    this.#variables.length = known;
    return jump;
  }

  #node(node: GoNode, dot: GoValue): Jump {
    this.#around.budget.items(1);
    switch (node.type) {
      case "break":
      case "continue":
        return node.type;
      case "text":
        return this.#write(node.text);
      case "action": {
        const value = this.#pipeline(node.pipeline, dot);
        if (node.pipeline.variables.length > 0) return undefined;
        return this.#write(value === null ? "<no value>" : printed(value, this.#around));
      }
      case "template": {
        const nodes = this.#definitions.get(node.name);
        if (!nodes) throw new Error(`there is no template "${node.name}"`);
        this.run(nodes, node.pipeline ? this.#pipeline(node.pipeline, dot) : null);
        return undefined;
      }
      default:
        return this.#branch(node, dot);
    }
  }

  #write(text: string): undefined {
    this.#around.budget.fits(this.output.length + text.length);
    this.output += text;
  }

  #branch({ type, pipeline, body, otherwise }: Extract<GoNode, { body: GoNode[] }>, dot: GoValue): Jump {
    const known = this.#variables.length;
    const value = this.#pipeline(pipeline, dot);
    let jump: Jump;
    if (!isTrueInGo(value)) jump = this.#block(otherwise, dot);
    else if (type !== "range") jump = this.#block(body, type === "with" ? value : dot);
    else {
      const { variables } = pipeline;
      for (const [key, item] of entriesOf(value)) {
        this.#around.budget.items(1);
        for (const [index, name] of variables.entries()) {
          this.#variable(name).value = index < variables.length - 1 ? key : item;
        }
        if (this.#block(body, item) === "break") break;
      }
    }
    this.#variables.length = known;
    return jump;
  }

  #variable(name: string): { value: GoValue } {
    this.#around.budget.text(this.#variables.length);
    const variable = this.#variables.findLast((one) => one.name === name);
    if (!variable) throw new Error(`there is no variable ${name}`);
    return variable;
  }

  #pipeline({ commands, variables, declares }: Pipeline, dot: GoValue): GoValue {
    let value: GoValue = null;
    for (const [index, [head, ...args]] of commands.entries()) {
      const piped: GoValue[] = index > 0 ? [value] : [];
      if (head.type === "function") value = this.#call(head.name, args, piped, dot);
      else if (args.length + piped.length === 0) value = this.#term(head, dot);
      else throw new Error("only a function takes arguments");
    }
    for (const name of variables) {
      if (declares) this.#variables.push({ name, value });
      else this.#variable(name).value = value;
    }
    return value;
  }

  #call(name: string, args: readonly Term[], piped: GoValue[], dot: GoValue): GoValue {
    const goFunction = GO_FUNCTIONS.get(name);
    if (goFunction) {
      const values = [...args.map((term) => this.#term(term, dot)), ...piped];
      for (const value of values) if (typeof value === "string") this.#around.budget.text(value.length);
      return goFunction(values, this.#around);
    }
    let value: GoValue = null;
    for (const term of args) {
      value = this.#term(term, dot);
      if (isTrueInGo(value) === (name === "or")) return value;
    }
    return piped.length > 0 ? (piped[0] ?? null) : value;
  }

  #term(term: Term, dot: GoValue): GoValue {
    this.#around.budget.items(1);
    switch (term.type) {
      case "constant":
        return term.value;
      case "dot":
        return dot;
      case "variable":
        return this.#variable(term.name).value;
      case "function":
        return this.#call(term.name, [], [], dot);
      case "pipeline":
        return this.#pipeline(term, dot);
      case "member": {
        const owner = this.#term(term.of, dot);
        // The two methods of Ollama's types.
        if (term.name === "ToTypeScriptType") return typeScriptType(owner);
        return term.name === "String" ? printed(owner, this.#around) : memberOf(owner, term.name);
      }
    }
  }
}

function* entriesOf(value: GoValue): Generator<readonly [GoValue, GoValue]> {
  if (value instanceof GoFields && value.kind === "map") yield* value.members;
  else if (value instanceof GoList)
    for (let at = 0; at < value.length; at++) yield [at, value.at(at) ?? null];
  else if (typeof value === "number") for (let at = 0; at < value; at++) yield [at, at];
  else throw new Error("only a list, a map or a number can be ranged over");
}
