import { BerthError } from "../../spec/errors.ts";

/** The most that one request may have of each, on any API. */
const LIMITS = {
  /** A coding agent's longest sessions have a few thousand. */
  messages: 20_000,
  /** OpenAI takes 128, and an agent with many servers of tools brings several hundred. */
  tools: 2048,
  /** Each is looked for after every token. OpenAI takes 4. */
  "stop strings": 256,
  "characters in a stop string": 4096,
  /** OpenAI takes 2,048. */
  "inputs to embed": 10_000,
  "documents to rank": 10_000,
  /** Each is a step of the model. vLLM takes 64. */
  questions: 256,
} as const;

export function checkCount(what: keyof typeof LIMITS, count = 0): void {
  if (count <= LIMITS[what]) return;
  throw new BerthError(
    "invalid_request",
    `The request has ${count} ${what}, and the limit is ${LIMITS[what]}. Send fewer at a time.`,
  );
}
