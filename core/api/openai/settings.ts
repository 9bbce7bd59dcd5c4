import * as v from "valibot";
import type { GenerateRequest } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import { OptionalModel } from "../common/default-model.ts";
import {
  AnyObject,
  agreed,
  between,
  integer,
  invalid,
  maybe,
  type Refusals,
  refuseSettings,
  SamplingFields,
  Stop,
  samplingOf,
  TopLogprobs,
} from "../common/fields.ts";

/** OpenAI's own limit on `n`. */
const MAX_CHOICES = 128;

/** -1 is llama-server's "no limit". */
const MaxTokens = v.pipe(
  integer(-1),
  v.transform((limit) => (limit === -1 ? undefined : limit)),
);

// llama-server also takes a list of pairs, and `false` to ban a token.
const Bias = v.union([
  between(-100, 100),
  v.pipe(
    v.literal(false),
    v.transform(() => -100),
  ),
]);
const LogitBias = v.pipe(
  v.union([
    v.pipe(
      v.array(v.tuple([integer(0), Bias])),
      v.transform((pairs) => Object.fromEntries(pairs)),
    ),
    v.record(v.pipe(v.string(), v.regex(/^\d{1,9}$/, "keys must be token IDs")), Bias),
  ]),
  v.transform((bias) => (Object.keys(bias).length > 0 ? bias : undefined)),
);

const ResponseFormat = v.object({
  type: v.picklist(["text", "json_object", "json_schema"]),
  json_schema: maybe(v.object({ schema: maybe(AnyObject) })),
  schema: maybe(AnyObject),
});

/** What chat completions and text completions share. */
export const CompletionSettings = v.looseObject({
  model: OptionalModel,
  stream: maybe(v.boolean()),
  stream_options: maybe(v.object({ include_usage: maybe(v.boolean()) })),
  n: maybe(integer(1, MAX_CHOICES)),
  max_tokens: maybe(MaxTokens),
  max_completion_tokens: maybe(MaxTokens),
  n_predict: maybe(MaxTokens),
  stop: maybe(Stop),
  ...SamplingFields.entries,
  repetition_penalty: SamplingFields.entries.repeat_penalty,
  logit_bias: maybe(LogitBias),
  ignore_eos: maybe(v.boolean()),
  response_format: maybe(ResponseFormat),
  json_schema: maybe(AnyObject),
  grammar: maybe(v.string()),
  n_probs: maybe(TopLogprobs),
  prompt_logprobs: maybe(TopLogprobs),
  cache_prompt: maybe(v.boolean()),
});
export type CompletionSettings = v.InferOutput<typeof CompletionSettings>;

/** Samplers and constraints of llama-server and vLLM. */
const REFUSED: Refusals = {
  tfs_z: [1],
  lora: [[]],
  min_tokens: [0],
  stop_token_ids: [[]],
  use_beam_search: [false],
  guided_json: [],
  guided_regex: [],
  guided_choice: [],
  guided_grammar: [],
  structured_outputs: [],
};

export function decodeSettings(body: CompletionSettings): Omit<GenerateRequest, "input"> {
  refuseSettings(body, REFUSED);
  const { repeat_penalty, repetition_penalty } = body;
  return defined({
    sampling: defined({
      ...samplingOf({ ...body, repeat_penalty: agreed({ repeat_penalty, repetition_penalty }) }),
      logitBias: body.logit_bias,
      ignoreEos: body.ignore_eos || undefined,
    }),
    maxTokens: body.max_completion_tokens ?? body.max_tokens ?? body.n_predict,
    stop: body.stop,
    responseFormat: decodeFormat(body),
    grammar: body.grammar || undefined,
    cachePrompt: body.cache_prompt,
  });
}

function decodeFormat(body: CompletionSettings): GenerateRequest["responseFormat"] {
  const format = body.response_format;
  const schema = agreed({
    "response_format.json_schema": format?.json_schema?.schema,
    "response_format.schema": format?.schema,
    json_schema: body.json_schema,
  });
  if (schema && format?.type === "text") throw invalid("response_format", "is text, but a schema is given");
  const wanted = body.json_schema !== undefined || (format !== undefined && format.type !== "text");
  return wanted ? defined({ type: "json", schema }) : undefined;
}
