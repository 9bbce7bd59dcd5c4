import * as v from "valibot";
import type { Truncation } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import { integer, maybe } from "./fields.ts";

/** How many inputs were cut, if any were. No dialect's answer has a field for it. */
const TRUNCATED_HEADER = "x-berth-truncated-inputs";

const word = <const Words extends string[]>(...words: Words) =>
  v.pipe(v.string(), v.toLowerCase(), v.picklist(words));

/** The ways in which clients of embedding and ranking servers ask for a long input to be cut. */
export const TruncationFields = v.object({
  /** A flag for Text Embeddings Inference and Jina; for Cohere and NVIDIA, the part to drop. */
  truncate: maybe(v.union([v.boolean(), word("none", "start", "end")])),
  truncation_direction: maybe(word("left", "right")),
  /** Voyage's. */
  truncation: maybe(v.boolean()),
  /** vLLM's, where -1 means as many as the model takes. */
  truncate_prompt_tokens: maybe(v.pipe(integer(-1), v.notValue(0))),
  truncation_side: maybe(word("left", "right")),
});

export function truncationOf(body: v.InferOutput<typeof TruncationFields>): Truncation {
  const { truncate = body.truncation, truncate_prompt_tokens: limit } = body;
  if (limit === undefined && (!truncate || truncate === "none")) return {};
  const keepEnd = truncate === "start" || (body.truncation_direction ?? body.truncation_side) === "left";
  return defined({
    truncate: true,
    maxTokens: limit === -1 ? undefined : limit,
    keepEnd: keepEnd || undefined,
  });
}

/** A JSON answer that says how many inputs were cut. */
export function withTruncatedCount(answer: unknown, truncatedInputs: number | undefined): Response {
  return Response.json(answer, {
    headers: truncatedInputs ? { [TRUNCATED_HEADER]: String(truncatedInputs) } : {},
  });
}
