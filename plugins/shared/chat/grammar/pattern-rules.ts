import { piecesOf } from "../formats/patterns.ts";
import type { CallIdStyle } from "../prompt/turns.ts";
import { EMPTY, literal } from "./rules.ts";
import type { Branch } from "./trie.ts";

const FIELD_RULES: Readonly<Record<string, string>> = {
  id: "[a-zA-Z0-9_-]{1,40}",
  index: "[0-9]{1,4}",
  key: "[a-zA-Z_] [a-zA-Z0-9_.-]{0,63}",
  type: '("number" | "integer" | "boolean" | "null" | "object" | "array")',
};

/** The GBNF for a pattern. */
export function patternRule(pattern: string, ids?: CallIdStyle): string {
  const rules = piecesOf(pattern).map((piece, index) => {
    if (index % 2 === 0) return literal(piece);
    if (piece.startsWith("?")) return `(${patternRule(piece.slice(1), ids)})?`;
    return piece === "id" && ids === "nine-characters" ? "[a-zA-Z0-9]{9}" : (FIELD_RULES[piece] ?? EMPTY);
  });
  return rules.filter((rule) => rule !== EMPTY).join(" ") || EMPTY;
}

/** A pattern as its fixed beginning, and the rule for the rest of it followed by `after`. */
export function branchOf(pattern: string, after: string, ids?: CallIdStyle): Required<Branch> {
  const [text = ""] = piecesOf(pattern);
  return {
    text,
    rest: text === pattern ? after : `${patternRule(pattern.slice(text.length), ids)} ${after}`,
  };
}
