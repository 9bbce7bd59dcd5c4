import * as v from "valibot";
import { OptionalModel, withModel } from "../common/default-model.ts";
import { integer, invalid, maybe, TokenIds, unsupported } from "../common/fields.ts";
import { TruncationFields, truncationOf, withTruncatedCount } from "../common/truncation.ts";
import { shortened } from "../common/vectors.ts";

const Body = v.object({
  ...TruncationFields.entries,
  model: OptionalModel,
  input: v.union([v.string(), v.array(v.union([v.string(), v.number(), TokenIds]))]),
  encoding_format: maybe(v.picklist(["float", "base64"])),
  dimensions: maybe(integer(1)),
});

export const embeddings = withModel("embed", Body, async (context, body) => {
  const { model, input, encoding_format, dimensions } = body;
  const inputs = [input].flat();
  if (inputs.length === 0) throw invalid("input", "must not be an empty list");
  // Clients that send IDs took them from OpenAI's tokenizer. In this model's vocabulary they mean nonsense.
  if (!inputs.every((item) => typeof item === "string")) {
    throw unsupported(
      "token IDs as embedding input",
      "Send text. In LangChain, set check_embedding_ctx_length=False.",
    );
  }
  const { vectors, promptTokens, truncatedInputs } = await context.inference.embed(
    { model },
    { inputs, ...truncationOf(body) },
  );
  const data = shortened(vectors, dimensions).map((vector, index) => ({
    object: "embedding",
    index,
    embedding:
      encoding_format === "base64" ? Buffer.from(new Float32Array(vector).buffer).toString("base64") : vector,
  }));
  const usage = { prompt_tokens: promptTokens, total_tokens: promptTokens };
  return withTruncatedCount({ object: "list", model, data, usage }, truncatedInputs);
});

const PlainBody = v.object({
  ...TruncationFields.entries,
  model: OptionalModel,
  inputs: v.union([v.string(), v.pipe(v.array(v.string()), v.nonEmpty("must not be an empty list"))]),
  dimensions: Body.entries.dimensions,
  normalize: maybe(v.literal(true, "must be true, since every vector has unit length")),
  prompt_name: maybe(v.never("is not supported; put the prompt in the text")),
});

/** The form of Text Embeddings Inference: just the vectors. */
export const embedPlainly = withModel("embed", PlainBody, async (context, body) => {
  const request = { inputs: [body.inputs].flat(), ...truncationOf(body) };
  const { vectors, truncatedInputs } = await context.inference.embed({ model: body.model }, request);
  return withTruncatedCount(shortened(vectors, body.dimensions), truncatedInputs);
});
