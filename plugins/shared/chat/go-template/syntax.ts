import { isFunction } from "./functions.ts";
import { type GoToken, goTokensOf } from "./tokens.ts";

export type Term =
  | { type: "constant"; value: string | number | boolean | null }
  | { type: "dot" }
  | { type: "variable" | "function"; name: string }
  | { type: "member"; of: Term; name: string }
  | Pipeline;

/** A command is a function and its arguments, or one value. Its result is the next command's last argument. */
export interface Pipeline {
  type: "pipeline";
  commands: [Term, ...Term[]][];
  variables: string[];
  /** Whether the variables are new (`:=`), or exist and are assigned to (`=`). */
  declares: boolean;
}

export type GoNode =
  | { type: "text"; text: string }
  | { type: "break" | "continue" }
  | { type: "action"; pipeline: Pipeline }
  | { type: "template"; name: string; pipeline?: Pipeline }
  | { type: "if" | "with" | "range"; pipeline: Pipeline; body: GoNode[]; otherwise: GoNode[] };

export interface GoProgram {
  nodes: GoNode[];
  definitions: ReadonlyMap<string, GoNode[]>;
  /** Every field that it names, in lower case. */
  names: ReadonlySet<string>;
}

/** Real templates nest a dozen deep, and a long chain of `else if` counts too. */
const MAX_DEPTH = 200;
const CONSTANTS = new Map([
  ["true", true],
  ["false", false],
  ["nil", null],
]);

export function parseProgram(source: string): GoProgram {
  const parser = new Parser(goTokensOf(source));
  const nodes = parser.nodes();
  if (!parser.done) throw parser.unexpected();
  return { nodes, definitions: parser.definitions, names: parser.names };
}

class Parser {
  readonly definitions = new Map<string, GoNode[]>();
  readonly names = new Set<string>();
  readonly #tokens: readonly GoToken[];
  #at = 0;
  #depth = 0;

  constructor(tokens: readonly GoToken[]) {
    this.#tokens = tokens;
  }

  get done(): boolean {
    return this.#at >= this.#tokens.length;
  }

  unexpected(): Error {
    const token = this.#tokens[this.#at];
    return new Error(token ? `unexpected ${token.text.slice(0, 40)}` : "an {{ end }} is missing");
  }

  /** Reads up to an `else`, an `end`, or the end of the source. */
  nodes(): GoNode[] {
    const nodes: GoNode[] = [];
    while (!this.done && !this.#sees("else") && !this.#sees("end")) nodes.push(...this.#node());
    return nodes;
  }

  #node(): GoNode[] {
    const text = this.#takeAny("text");
    if (text !== undefined) return [{ type: "text", text }];
    for (const type of ["if", "with", "range"] as const) if (this.#take(type)) return [this.#branch(type)];
    for (const type of ["break", "continue"] as const) {
      if (this.#take(type) && this.#expect("}}")) return [{ type }];
    }
    const keyword = ["define", "block", "template"].find((word) => this.#take(word));
    if (!keyword) return [{ type: "action", pipeline: this.#pipeline("}}") }];

    const name = this.#takeAny("string");
    if (name === undefined) throw this.unexpected();
    const pipeline = this.#take("}}") ? undefined : this.#pipeline("}}");
    if (keyword !== "template") {
      this.definitions.set(
        name,
        this.#nested(() => this.nodes()),
      );
      this.#expect("end", "}}");
    }
    return keyword === "define" ? [] : [{ type: "template", name, pipeline }];
  }

  #branch(type: "if" | "with" | "range"): GoNode {
    return this.#nested(() => {
      const node = { type, pipeline: this.#pipeline("}}"), body: this.nodes() };
      const hasElse = this.#take("else");
      // A chain of `else if` shares one `end`.
      if (hasElse && type !== "range" && this.#take(type))
        return { ...node, otherwise: [this.#branch(type)] };
      const otherwise = hasElse && this.#expect("}}") ? this.nodes() : [];
      this.#expect("end", "}}");
      return { ...node, otherwise };
    });
  }

  #pipeline(closing: string): Pipeline {
    const variables: string[] = [];
    let declares = false;
    while (
      this.#tokens[this.#at]?.type === "variable" &&
      [",", ":=", "="].some((sign) => this.#sees(sign, 1))
    ) {
      variables.push(this.#takeAny("variable") ?? "");
      declares = this.#takeAny("sign") === ":=";
    }
    const commands: Pipeline["commands"] = [];
    do {
      const command: [Term, ...Term[]] = [this.#operand()];
      while (!this.#sees("|") && !this.#sees(closing)) command.push(this.#operand());
      commands.push(command);
    } while (this.#take("|"));
    this.#expect(closing);
    return { type: "pipeline", commands, variables, declares };
  }

  #operand(): Term {
    let term: Term = this.#tokens[this.#at]?.type === "field" ? this.#member({ type: "dot" }) : this.#term();
    for (let depth = 0; ; depth++) {
      const next = this.#tokens[this.#at];
      if (next?.type !== "field" || next.spaced) return term;
      if (depth > MAX_DEPTH) throw this.unexpected();
      term = this.#member(term);
    }
  }

  #member(of: Term): Term {
    const name = this.#takeAny("field")?.slice(1) ?? "";
    this.names.add(name.toLowerCase());
    return { type: "member", of, name };
  }

  #term(): Term {
    if (this.#take(".")) return { type: "dot" };
    if (this.#take("(")) return this.#nested(() => this.#pipeline(")"));
    const token = this.#tokens[this.#at];
    if (!token || token.type === "sign") throw this.unexpected();
    this.#at++;
    const { type, text } = token;
    if (type === "variable") return { type, name: text };
    if (type !== "word") return { type: "constant", value: type === "number" ? Number(text) : text };
    const value = CONSTANTS.get(text);
    if (value !== undefined) return { type: "constant", value };
    if (isFunction(text)) return { type: "function", name: text };
    throw new Error(`there is no function ${text.slice(0, 40)}`);
  }

  #nested<Result>(read: () => Result): Result {
    if (++this.#depth > MAX_DEPTH) throw new Error(`it nests deeper than ${MAX_DEPTH} levels`);
    const result = read();
    this.#depth--;
    return result;
  }

  #sees(wordOrSign: string, ahead = 0): boolean {
    const token = this.#tokens[this.#at + ahead];
    return token?.text === wordOrSign && (token.type === "word" || token.type === "sign");
  }

  #take(wordOrSign: string): boolean {
    const seen = this.#sees(wordOrSign);
    if (seen) this.#at++;
    return seen;
  }

  #takeAny(type: GoToken["type"]): string | undefined {
    return this.#tokens[this.#at]?.type === type ? this.#tokens[this.#at++]?.text : undefined;
  }

  #expect(...sequence: string[]): true {
    for (const wordOrSign of sequence) if (!this.#take(wordOrSign)) throw this.unexpected();
    return true;
  }
}
