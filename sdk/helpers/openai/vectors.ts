import * as v from "valibot";
import { BerthError } from "../../../spec/errors.ts";
import { parseAs } from "../../../spec/parse.ts";
import type { EmbedRequest, RerankRequest } from "../../request.ts";
import type { EmbedResult, RerankResult } from "../../result.ts";
import type { Server } from "../server/types.ts";
import type { OpenAiEngineOptions } from "./types.ts";

/** More than any tokenizer puts around a text. */
const SPECIAL_TOKEN_ALLOWANCE = 8;

const SPLIT_OR_CUT = 'Split it, or send "truncate": true to have it cut.';

const Usage = v.nullish(
  v.object({ prompt_tokens: v.optional(v.number()), total_tokens: v.optional(v.number()) }),
);
const Embeddings = v.object({
  data: v.array(v.object({ index: v.number(), embedding: v.array(v.number()) })),
  usage: Usage,
});
const Ranking = v.object({
  results: v.array(v.object({ index: v.number(), relevance_score: v.number() })),
  usage: Usage,
});

export function tooLong(
  what: string,
  promptTokens: number,
  contextSize: number,
  advice = "Shorten it, or raise the context size.",
): BerthError {
  return new BerthError(
    "context_length_exceeded",
    `The ${what} has ${promptTokens} tokens, but the context holds ${contextSize}. ${advice}`,
    { details: { promptTokens, contextSize } },
  );
}

export async function embed(
  server: Server,
  options: OpenAiEngineOptions,
  request: EmbedRequest,
  signal: AbortSignal,
): Promise<EmbedResult> {
  const { input, truncatedInputs } = await fitted(options, request, signal);
  const body = { model: options.model, input, encoding_format: "float" };
  const answer = await server.json("/v1/embeddings", body, signal);
  const { data, usage } = parseAs(Embeddings, answer, `embeddings from ${server.name}`, "engine_failed");
  const vectors = inOrder(server, data, request.inputs.length).map(({ embedding }) => unit(embedding));
  return { vectors, promptTokens: usage?.prompt_tokens ?? usage?.total_tokens ?? 0, truncatedInputs };
}

export async function rerank(
  server: Server,
  options: OpenAiEngineOptions,
  request: RerankRequest,
  signal: AbortSignal,
): Promise<RerankResult> {
  const { query } = request;
  const documents: string[] = [];
  const cut = await documentCutter(options, request, signal);
  for (const document of request.documents) documents.push(await cut(document));
  const truncatedInputs = documents.filter((text, index) => text !== request.documents[index]).length;
  const answer = await server.json("/v1/rerank", { model: options.model, query, documents }, signal);
  const { results, usage } = parseAs(Ranking, answer, `ranking from ${server.name}`, "engine_failed");
  const scores = inOrder(server, results, documents.length).map((result) => result.relevance_score);
  const promptTokens = usage?.prompt_tokens ?? usage?.total_tokens ?? 0;
  return { scores, promptTokens, ...(truncatedInputs > 0 && { truncatedInputs }) };
}

/** A ranking server takes only text, so a document is cut as tokens and spelled again. */
async function documentCutter(
  { tokenize, detokenize, contextSize }: OpenAiEngineOptions,
  { query, truncate, keepEnd, maxTokens = contextSize, maxDocumentTokens = contextSize }: RerankRequest,
  signal: AbortSignal,
): Promise<(document: string) => Promise<string>> {
  if (!truncate || !tokenize || !detokenize) return async (document) => document;
  const limit = Math.min(maxTokens, contextSize);
  const taken = (await tokenize({ text: query }, signal)).length + SPECIAL_TOKEN_ALLOWANCE;
  if (taken >= limit) throw tooLong("query", taken, limit, "Shorten it.");
  const room = Math.min(maxDocumentTokens, limit - taken);
  return async (document) => {
    const tokens = await tokenize({ text: document }, signal);
    if (tokens.length <= room) return document;
    return detokenize({ tokens: keepEnd ? tokens.slice(-room) : tokens.slice(0, room) }, signal);
  };
}

/** The inputs as they are, or as token IDs if one had to be cut. */
async function fitted(
  { tokenize, contextSize }: OpenAiEngineOptions,
  { inputs, truncate, keepEnd, maxTokens = contextSize }: EmbedRequest,
  signal: AbortSignal,
): Promise<{ input: string[] | number[][]; truncatedInputs?: number }> {
  if (!tokenize) return { input: inputs };
  const limit = Math.min(maxTokens, contextSize);
  const whole = { input: inputs, truncatedInputs: 0 };
  if (inputs.every((text) => Buffer.byteLength(text) + SPECIAL_TOKEN_ALLOWANCE < limit)) return whole;
  const tokenized: number[][] = [];
  for (const text of inputs) tokenized.push(await tokenize({ text, addSpecial: true }, signal));
  const [long, ...others] = tokenized.filter((tokens) => tokens.length > limit);
  if (!long) return whole;
  const special = await tokenize({ text: "", addSpecial: true }, signal);
  if (!truncate || limit <= special.length) throw tooLong("input", long.length, limit, SPLIT_OR_CUT);

  // Many models read the vector off a closing token, which must survive the cut.
  const closing = special.at(-1);
  const kept = closing !== undefined && closing === long.at(-1) ? [closing] : [];
  // A causal model's server wants one place free.
  const room = Math.min(limit, contextSize - 1) - kept.length;
  const opening = special.slice(0, special.length - kept.length);
  const cut = (tokens: number[]): number[] =>
    keepEnd
      ? [...opening, ...tokens.slice(tokens.length - (room + kept.length - opening.length))]
      : [...tokens.slice(0, room), ...kept];
  const input = tokenized.map((tokens) => (tokens.length > limit ? cut(tokens) : tokens));
  return { input, truncatedInputs: others.length + 1 };
}

function inOrder<Item extends { index: number }>(server: Server, items: Item[], expected: number): Item[] {
  if (items.length === expected) return items.toSorted((a, b) => a.index - b.index);
  throw new BerthError(
    "engine_failed",
    `${server.name} gave ${items.length} results for ${expected} inputs.`,
  );
}

function unit(vector: number[]): number[] {
  const length = Math.sqrt(vector.reduce((sum, value) => sum + value * value, 0)) || 1;
  return vector.map((value) => value / length);
}
