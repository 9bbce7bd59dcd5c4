import { BerthError } from "../../../sdk/index.ts";

/** Clients shorten a prompt by the count in the error, so counting goes on well past the context's end. */
export function countingLimit(contextSize: number): number {
  return Math.max(2 * contextSize, 32_768);
}

/** With an `estimate`, counting stopped at `counted`. */
export function contextExceeded(
  what: string,
  counted: number,
  contextSize: number,
  estimate?: number,
  advice = "Shorten it, or raise the model's context size.",
): BerthError {
  const promptTokens = Math.max(counted, estimate ?? 0);
  const count = `${estimate === undefined ? "" : "about "}${promptTokens}`;
  const message = `${what} has ${count} tokens, and the context holds ${contextSize}.`;
  return new BerthError("context_length_exceeded", `${message} ${advice}`, {
    details: { promptTokens, contextSize },
  });
}
