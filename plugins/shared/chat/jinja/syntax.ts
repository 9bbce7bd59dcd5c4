import { parse, tokenize } from "@huggingface/jinja";

export type Identifier = { type: "Identifier"; value: string };
export type CallExpression = { type: "CallExpression"; callee: Expression; args: Argument[] };
export type MemberExpression = {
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
  | CallExpression
  | MemberExpression
  | { type: "StringLiteral" | "IntegerLiteral" | "FloatLiteral"; value: string | number }
  | { type: "ArrayLiteral" | "TupleLiteral"; value: Expression[] }
  | { type: "ObjectLiteral"; value: Map<Expression, Expression> }
  | { type: "BinaryExpression"; operator: { value: string }; left: Expression; right: Expression }
  | { type: "UnaryExpression"; operator: { value: string }; argument: Expression }
  | { type: "FilterExpression"; operand: Expression; filter: Identifier | CallExpression }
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
  | { type: "CallStatement"; call: CallExpression; callerArgs: Parameter[] | null; body: Statement[] }
  | { type: "FilterStatement"; filter: Identifier | CallExpression; body: Statement[] }
  | { type: "Break" }
  | { type: "Continue" }
  | { type: "Comment" };

/**
 * The library parses, and this folder evaluates. The library's own evaluator has no limits, cannot tell
 * a message's text from the template's, and departs from Python (`strip("\n")`, `True`, `list.append`).
 */
export function parseTemplate(source: string): Statement[] {
  // These tags only matter in training. The library deletes them, and so lets a `{%-` after one strip too much.
  const plain = source.toWellFormed().replace(/\{%(-?)\s*(?:end)?generation\s*(-?)%\}/g, "{#$1 $2#}");
  const tokens = tokenize(plain, { lstrip_blocks: true, trim_blocks: true });
  // The library's nodes are classes with these fields, but it does not export their types.
  return parse(withTestsAsOperators(tokens)).body as Statement[];
}

type Token = ReturnType<typeof tokenize>[number];

const TAKES_ARGUMENT = new Set([
  "sameas",
  "equalto",
  "eq",
  "ne",
  "lt",
  "le",
  "gt",
  "ge",
  "in",
  "divisibleby",
]);

/**
 * The library cannot parse a test that has an argument, as in `x is not sameas true`. So the words
 * of such a test are joined into one operator, which it parses like `==`.
 */
function withTestsAsOperators(tokens: readonly Token[]): Token[] {
  const wordAt = (at: number): string => (tokens[at]?.type === "Identifier" ? tokens[at].value : "");
  const joined: Token[] = [];
  for (let at = 0; at < tokens.length; at++) {
    const name = at + (wordAt(at + 1) === "not" ? 2 : 1);
    if (wordAt(at) === "is" && TAKES_ARGUMENT.has(wordAt(name))) {
      const words = tokens.slice(at, name + 1).map(({ value }) => value);
      joined.push({ type: "ComparisonBinaryOperator", value: words.join(" ") });
      at = name;
    } else joined.push(tokens[at] as Token);
  }
  return joined;
}
