import * as v from "valibot";
import type { RerankRequest } from "../../../sdk/index.ts";
import { checkCount } from "../../../sdk/tasks/limits.ts";
import { newId, unixSeconds } from "../common/answer.ts";
import { OptionalModel, withModel } from "../common/default-model.ts";
import { integer, invalid, maybe } from "../common/fields.ts";
import { TruncationFields, truncationOf, withTruncatedCount } from "../common/truncation.ts";

const Document = v.union([
  v.string(),
  v.pipe(
    v.object({ text: v.string() }),
    v.transform(({ text }) => text),
  ),
]);
const Documents = v.pipe(v.array(Document), v.nonEmpty("must not be an empty list"));

const Limits = v.object({ ...TruncationFields.entries, max_tokens_per_doc: maybe(integer(0)) });

/** Cohere's limit on a document asks for it to be cut, also where the model takes less than that. */
function limitsOf(body: v.InferOutput<typeof Limits>): Omit<RerankRequest, "query" | "documents"> {
  const { max_tokens_per_doc: maxDocumentTokens } = body;
  return { ...truncationOf(body), ...(maxDocumentTokens && { truncate: true, maxDocumentTokens }) };
}

const RerankBody = v.object({
  ...Limits.entries,
  model: OptionalModel,
  query: v.string(),
  documents: maybe(Documents),
  texts: maybe(Documents),
  top_n: maybe(integer(0)),
  return_documents: maybe(v.boolean()),
  return_text: maybe(v.boolean()),
});

/** Jina's and Cohere's form; with `texts` for `documents`, that of Text Embeddings Inference. */
export const rerank = withModel("rerank", RerankBody, async (context, body) => {
  const { model, query } = body;
  const documents = body.documents ?? body.texts;
  if (!documents) throw invalid("documents", "is required");
  const request = { query, documents, ...limitsOf(body) };
  const { scores, promptTokens, truncatedInputs } = await context.inference.rerank({ model }, request);
  const ranked = scores
    .map((score, index) => ({ index, score, text: documents[index] }))
    .sort((a, b) => b.score - a.score)
    .slice(0, body.top_n || undefined);
  if (!body.documents) {
    return withTruncatedCount(
      ranked.map((entry) => (body.return_text ? entry : { ...entry, text: undefined })),
      truncatedInputs,
    );
  }
  const results = ranked.map(({ index, score, text }) => ({
    index,
    relevance_score: score,
    document: body.return_documents === false ? undefined : { text },
  }));
  const answer = { id: newId("rerank-"), object: "list", model, results, usage: usageOf(promptTokens) };
  return withTruncatedCount(answer, truncatedInputs);
});

const Texts = v.pipe(
  v.union([v.string(), Documents]),
  v.transform((texts) => [texts].flat()),
);
const ScoreBody = v.object({
  ...Limits.entries,
  model: OptionalModel,
  text_1: maybe(Texts),
  text_2: maybe(Texts),
  queries: maybe(Texts),
  documents: maybe(Texts),
});

/** vLLM's form: one text against many, or two lists pair by pair. */
export const score = withModel("rerank", ScoreBody, async (context, body) => {
  const queries = body.text_1 ?? body.queries;
  const texts = body.text_2 ?? body.documents;
  if (!queries || !texts) throw invalid(queries ? "text_2" : "text_1", "is required");
  if (queries.length !== 1 && queries.length !== texts.length) {
    throw invalid("text_1", "must be one text, or as many as text_2");
  }
  checkCount("documents to rank", texts.length);
  const results = [];
  for (const [index, query] of queries.entries()) {
    const documents = queries.length === 1 ? texts : texts.slice(index, index + 1);
    results.push(
      await context.inference.rerank({ model: body.model }, { query, documents, ...limitsOf(body) }),
    );
  }
  const answer = {
    id: newId("score-"),
    object: "list",
    created: unixSeconds(),
    model: body.model,
    data: results.flatMap(({ scores }) => scores).map((score, index) => ({ index, object: "score", score })),
    usage: usageOf(results.reduce((total, { promptTokens }) => total + promptTokens, 0)),
  };
  return withTruncatedCount(
    answer,
    results.reduce((total, { truncatedInputs = 0 }) => total + truncatedInputs, 0),
  );
});

function usageOf(tokens: number): object {
  return { prompt_tokens: tokens, total_tokens: tokens };
}
