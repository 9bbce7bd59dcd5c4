import * as v from "valibot";
import { embedChecks, rerankChecks } from "../conformance/vectors.ts";
import type { EmbedResult } from "../result.ts";
import { checkCount } from "./limits.ts";
import { count, type Fields, finite, list } from "./schemas.ts";
import type { TaskFor } from "./task.ts";

export const embedTask: TaskFor<"embed"> = {
  capability: "embed",
  verb: "make embeddings",
  mode: "embedding",
  settings: { truncation: ({ keepEnd }) => keepEnd },
  streams: false,
  contract: v.object({
    vectors: v.array(v.array(finite)),
    promptTokens: count,
    truncatedInputs: v.optional(count),
  } satisfies Fields<EmbedResult>),
  needed: v.object({ vectors: v.array(list) }),
  checkRequest: ({ inputs }) => checkCount("inputs to embed", inputs.length),
  findFault: (result, { inputs }, model) =>
    faultIn(result?.vectors, inputs.length, "embedding", isVector, model),
  tally: ({ promptTokens, truncatedInputs }) => ({ promptTokens, truncatedInputs }),
  checks: embedChecks,
};

export const rerankTask: TaskFor<"rerank"> = {
  capability: "rerank",
  verb: "rerank",
  mode: "reranking",
  settings: { truncation: (request) => request.keepEnd || request.maxTokens || request.maxDocumentTokens },
  streams: false,
  contract: v.object({ scores: v.array(finite), promptTokens: count, truncatedInputs: v.optional(count) }),
  needed: v.object({ scores: list }),
  checkRequest: ({ documents }) => checkCount("documents to rank", documents.length),
  findFault: (result, { documents }, model) =>
    faultIn(result?.scores, documents.length, "score", isFloat, model),
  tally: ({ promptTokens, truncatedInputs }) => ({ promptTokens, truncatedInputs }),
  checks: rerankChecks,
};

/**
 * Clients may ask for 32-bit floats, where a larger number would become infinite. An engine's NaN or infinity
 * arrives as null, since it has travelled as JSON.
 */
function isFloat(value: unknown): boolean {
  return typeof value === "number" && Number.isFinite(Math.fround(value));
}

function isVector(value: unknown): boolean {
  return Array.isArray(value) && value.length > 0 && value.every(isFloat);
}

function faultIn(
  results: unknown,
  expected: number,
  kind: string,
  isValid: (result: unknown) => boolean,
  model: string,
): string | undefined {
  const given: unknown[] = Array.isArray(results) ? results : [];
  if (given.length !== expected) return `${given.length} ${kind}s for ${expected} inputs. See "berth logs".`;
  const index = given.findIndex((result) => !isValid(result));
  if (index < 0) return undefined;
  return (
    `NaN, infinity or nothing as the ${kind} of input ${index}. Its weights may be damaged or may overflow: ` +
    `try "berth validate ${model}", or another quantization.`
  );
}
