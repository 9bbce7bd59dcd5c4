import { Template } from "@huggingface/jinja";

export type Identifier = { type: "Identifier"; value: string };
export type Call = { type: "CallExpression"; callee: Expression; args: Argument[] };
export type Member = {
  type: "MemberExpression";
  object: Expression;
  property: Expression | Slice;
  computed: boolean;
};
type Slice = { type: "SliceExpression"; start?: Expression; stop?: Expression; step?: Expression };
type Keyword = { type: "KeywordArgumentExpression"; key: Identifier; value: Expression };
export type Parameter = Identifier | Keyword;

export type Argument =
  | Expression
  | Keyword
  | { type: "SpreadExpression"; argument: Expression }
  | { type: "KeywordSpreadExpression"; argument: Expression };

export type Expression =
  | Identifier
  | Call
  | Member
  | { type: "StringLiteral" | "IntegerLiteral" | "FloatLiteral"; value: string | number }
  | { type: "ArrayLiteral" | "TupleLiteral"; value: Expression[] }
  | { type: "ObjectLiteral"; value: Map<Expression, Expression> }
  | { type: "BinaryExpression"; operator: { value: string }; left: Expression; right: Expression }
  | { type: "UnaryExpression"; operator: { value: string }; argument: Expression }
  | { type: "FilterExpression"; operand: Expression; filter: Identifier | Call }
  | { type: "TestExpression"; operand: Expression; negate: boolean; test: Identifier }
  | { type: "SelectExpression"; lhs: Expression; test: Expression }
  | { type: "Ternary"; condition: Expression; trueExpr: Expression; falseExpr: Expression };

export type Loop = {
  type: "For";
  loopvar: Expression;
  iterable: Expression;
  body: Statement[];
  defaultBlock: Statement[];
};

export type Statement =
  | Expression
  | Loop
  | { type: "If"; test: Expression; body: Statement[]; alternate: Statement[] }
  | { type: "Set"; assignee: Expression; value: Expression | null; body: Statement[] }
  | { type: "Macro"; name: Identifier; args: Parameter[]; body: Statement[] }
  | { type: "CallStatement"; call: Call; callerArgs: Parameter[] | null; body: Statement[] }
  | { type: "FilterStatement"; filter: Identifier | Call; body: Statement[] }
  | { type: "Break" }
  | { type: "Continue" }
  | { type: "Comment" };

/**
 * The library parses, and this folder evaluates. The library's own evaluator has no limits, cannot tell
 * a message's text from the template's, and departs from Python (`strip("\n")`, `True`, `list.append`).
 */
export function parseTemplate(source: string): Statement[] {
  // The library's nodes are classes with these fields, but it does not export their types.
  return new Template(source.toWellFormed()).parsed.body as Statement[];
}
