import * as v from "valibot";
import { defined } from "../../../spec/objects.ts";
import { OptionalModel, withModel } from "../common/default-model.ts";
import { integer, invalid, maybe, TokenIds, unsupported } from "../common/fields.ts";
import { shortened } from "../common/vectors.ts";

const Body = v.object({
  model: OptionalModel,
  input: v.union([v.string(), v.array(v.union([v.string(), v.number(), TokenIds]))]),
  encoding_format: maybe(v.picklist(["float", "base64"])),
  dimensions: maybe(integer(1)),
});

export const embeddings = withModel(
  "embed",
  Body,
  async (context, { model, input, encoding_format, dimensions }) => {
    const inputs = [input].flat();
    if (inputs.length === 0) throw invalid("input", "must not be an empty list");
    // Clients that send IDs took them from OpenAI's tokenizer. In this model's vocabulary they mean nonsense.
    if (!inputs.every((item) => typeof item === "string")) {
      throw unsupported(
        "token IDs as embedding input",
        "Send text. In LangChain, set check_embedding_ctx_length=False.",
      );
    }
    const { vectors, promptTokens } = await context.inference.embed({ model }, { inputs });
    const data = shortened(vectors, dimensions).map((vector, index) => ({
      object: "embedding",
      index,
      embedding:
        encoding_format === "base64"
          ? Buffer.from(new Float32Array(vector).buffer).toString("base64")
          : vector,
    }));
    const usage = { prompt_tokens: promptTokens, total_tokens: promptTokens };
    return Response.json({ object: "list", model, data, usage });
  },
);

const PlainBody = v.object({
  model: OptionalModel,
  inputs: v.union([v.string(), v.pipe(v.array(v.string()), v.nonEmpty("must not be an empty list"))]),
  truncate: maybe(v.boolean()),
  dimensions: Body.entries.dimensions,
  normalize: maybe(v.literal(true, "must be true, since every vector has unit length")),
  truncation_direction: maybe(v.picklist(["Right", "right"], "must be right")),
  prompt_name: maybe(v.never("is not supported; put the prompt in the text")),
});

/** The form of Text Embeddings Inference: just the vectors. */
export const embedPlainly = withModel(
  "embed",
  PlainBody,
  async (context, { model, inputs, truncate, dimensions }) => {
    const { vectors } = await context.inference.embed(
      { model },
      defined({ inputs: [inputs].flat(), truncate }),
    );
    return Response.json(shortened(vectors, dimensions));
  },
);
