import * as v from "valibot";
import type { EmbedRequest } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import { defined } from "../../../spec/objects.ts";
import { integer, maybe, unsupported } from "../common/fields.ts";
import { withTruncatedCount } from "../common/truncation.ts";
import { shortened } from "../common/vectors.ts";
import { type RouteContext, withBody } from "../http/route.ts";
import { nanoseconds } from "./dialect.ts";
import { Loading, modelOf, targetOf } from "./settings.ts";

const Embedding = v.object({
  ...Loading.entries,
  // Here Ollama takes a `num_ctx` of 0 at its word.
  options: maybe(v.looseObject({ num_ctx: maybe(integer(-2)) })),
});

const EmbedBody = v.object({
  ...Embedding.entries,
  input: maybe(v.union([v.string(), v.array(v.string())])),
  truncate: maybe(v.boolean()),
  dimensions: maybe(integer(0)),
});

export const embed = withBody(EmbedBody, async (context, body) => {
  const startedAt = performance.now();
  const request = { inputs: [body.input || []].flat(), truncate: body.truncate ?? true };
  const result = await embedOrLoad(context, body, request);
  const answer = {
    model: modelOf(body),
    embeddings: shortened(result.vectors, body.dimensions || undefined),
    total_duration: nanoseconds(performance.now() - startedAt),
    load_duration: nanoseconds(result.loadMs),
    prompt_eval_count: result.promptTokens,
  };
  return withTruncatedCount(answer, result.truncatedInputs);
});

const EmbeddingsBody = v.object({ ...Embedding.entries, prompt: maybe(v.string()) });

export const embeddings = withBody(EmbeddingsBody, async (context, body) => {
  const { vectors } = await embedOrLoad(context, body, {
    inputs: body.prompt ? [body.prompt] : [],
    truncate: false,
  });
  return Response.json({ embedding: vectors[0] ?? [] });
});

async function embedOrLoad(
  { inference }: RouteContext,
  body: v.InferOutput<typeof Embedding>,
  request: EmbedRequest,
): ReturnType<RouteContext["inference"]["embed"]> {
  const { num_ctx: bound = -1 } = body.options ?? {};
  const target = targetOf({ ...body, options: { num_ctx: bound > 0 ? bound : undefined } });
  if (request.inputs.length === 0) {
    const startedAt = performance.now();
    await inference[target.keepAliveMs === 0 ? "unload" : "load"](target);
    return { vectors: [], promptTokens: 0, loadMs: performance.now() - startedAt };
  }
  const maxTokens = bound < 0 ? undefined : bound;
  const result = await inference.embed(target, defined({ ...request, maxTokens })).catch((error: unknown) => {
    if (!BerthError.is(error, "context_length_exceeded")) throw error;
    // Ollama's clients look for these words.
    const words = request.truncate
      ? "the input after truncation exceeds maximum context length"
      : "the input length exceeds the context length";
    throw new BerthError(error.code, `${words}. ${error.message}`, error);
  });
  // A backend from before `maxTokens` takes no notice of it.
  if (result.promptTokens > request.inputs.length * (maxTokens ?? Infinity)) {
    throw unsupported("num_ctx as a limit on this backend's inputs", "Leave it out, or shorten the input.");
  }
  return result;
}
