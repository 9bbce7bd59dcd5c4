import { BerthError, type GenerateRequest } from "../../../sdk/index.ts";
import type { Constraint } from "../../shared/chat/types.ts";

/** llama.cpp reads a grammar by recursion, over its brackets and along its rules. */
const LIMITS = { length: 256 * 1024, depth: 200 };
const LITERALS = /"(?:\\.|[^"\\])*"|\[(?:\\.|[^\]\\])*\]|#.*/g;

/** The GBNF grammar that a request brings, checked for what would crash llama.cpp or contradict the request. */
export function ownGrammarOf({ grammar, responseFormat, input }: GenerateRequest): Constraint | undefined {
  if (!grammar) return undefined;
  const refuse = (reason: string): BerthError => new BerthError("invalid_request", `The grammar ${reason}.`);
  if (responseFormat || (input.type === "chat" && input.tools?.length && input.toolChoice !== "none")) {
    throw refuse("cannot be combined with tools or a response format, which bring their own. Send only one");
  }
  if (grammar.length > LIMITS.length) throw refuse(`is over ${LIMITS.length} characters long. Shorten it`);
  if (grammar.includes("\0")) throw refuse("holds a NUL character. Write it as \\x00");
  let depth = 0;
  for (const letter of grammar.replace(LITERALS, "")) {
    depth += letter === "(" ? 1 : letter === ")" ? -1 : 0;
    if (depth > LIMITS.depth)
      throw refuse(`nests brackets over ${LIMITS.depth} deep. Name the inner parts as rules`);
  }
  return { grammar, consumed: "" };
}
