import * as v from "valibot";
import type { GenerateRequest, TextInput, TokenLogprob } from "../../../../sdk/index.ts";
import { defined, isJsonObject } from "../../../../spec/objects.ts";
import type { TimedFinish } from "../../../scheduler/types.ts";
import { encodeLogprobs } from "../../common/answer.ts";
import { withModel } from "../../common/default-model.ts";
import { agreed, between, integer, maybe } from "../../common/fields.ts";
import { targetFor } from "../../common/target.ts";
import type { RouteContext } from "../../http/route.ts";
import { sseFrame } from "../../http/stream.ts";
import { choiceParts, collectChoices, totals, withLogprobsJoined } from "../choices.ts";
import { Prompts, promptsOf } from "../completions.ts";
import { eventStream } from "../dialect.ts";
import { CompletionSettings, decodeSettings } from "../settings.ts";
import { withinLineLimits } from "./line-limits.ts";
import { withOnlySamplers } from "./samplers.ts";

export const TextSettings = v.looseObject({
  ...CompletionSettings.entries,
  n_cmpl: CompletionSettings.entries.n,
  samplers: maybe(v.array(v.string())),
  n_indent: maybe(integer(0, 1000)),
  t_max_predict_ms: maybe(between(-1, Number.MAX_SAFE_INTEGER)),
  response_fields: maybe(v.array(v.string())),
});
type TextSettings = v.InferOutput<typeof TextSettings> & { model: string };

export const completion = withModel(
  "generate",
  v.looseObject({ ...TextSettings.entries, prompt: Prompts }),
  (context, body) => {
    const prompts = promptsOf(body.prompt, body.n_cmpl ?? body.n ?? 1);
    return answerTexts(
      context,
      body,
      prompts.map((prompt) => ({ type: "text", prompt })),
      false,
    );
  },
);

/** `truncated` says that the prompt was shortened to fit. */
export async function answerTexts(
  context: RouteContext,
  body: TextSettings,
  inputs: readonly TextInput[],
  truncated: boolean,
): Promise<Response> {
  const { sampling = {}, ...settings } = decodeSettings(body);
  const requests = inputs.map(
    (input): GenerateRequest =>
      defined({
        ...settings,
        input,
        sampling: body.samplers ? withOnlySamplers(sampling, body.samplers) : sampling,
        logprobs: body.n_probs ? { top: body.n_probs } : undefined,
      }),
  );
  const limits = { indent: body.n_indent ?? 0, ms: body.t_max_predict_ms ?? 0 };
  const n = agreed({ n: body.n, n_cmpl: body.n_cmpl }) ?? 1;
  const sources = choiceParts(context, targetFor(context, body.model), requests, n).map(
    (source) => () => withinLineLimits(source(), limits),
  );
  const piece = (index: number, content: string, logprobs: readonly TokenLogprob[]): object => ({
    ...{ index, content, stop: false },
    completion_probabilities: logprobs.length > 0 ? encodeLogprobs(logprobs) : undefined,
  });
  const last = (fields: object, finish: TimedFinish): object =>
    onlyFields({ ...fields, model: body.model, truncated, ...endingOf(finish) }, body.response_fields);

  async function* frames(): AsyncGenerator<string> {
    for await (const [index, part, logprobs] of withLogprobsJoined(sources)) {
      if (part.type === "finish") yield sseFrame(last(piece(index, "", logprobs), part));
      else yield part.type === "text" ? sseFrame(piece(index, part.delta, logprobs)) : "";
    }
  }
  if (body.stream) return eventStream(frames(), context);
  const results = (await collectChoices(sources)).map(({ text, logprobs, finish }, index) =>
    last(piece(index, text, logprobs), finish),
  );
  return Response.json(results.length === 1 ? results[0] : results);
}

function endingOf(finish: TimedFinish): object {
  const { reason, stopSequence, usage } = finish;
  return {
    stop: true,
    stop_type: reason === "length" ? "limit" : stopSequence === undefined ? "eos" : "word",
    stopping_word: stopSequence ?? "",
    tokens_evaluated: usage.promptTokens,
    tokens_predicted: usage.completionTokens,
    tokens_cached: usage.promptTokens + usage.completionTokens,
    timings: totals([finish], 1).timings,
  };
}

/** `timings/prompt_n` picks a nested field, and is also its name in the result. */
function onlyFields(result: object, paths: readonly string[] | undefined): object {
  if (!paths?.length) return result;
  const step = (value: unknown, key: string): unknown =>
    isJsonObject(value) && Object.hasOwn(value, key) ? value[key] : undefined;
  return Object.fromEntries(paths.map((path) => [path, path.split("/").reduce(step, result)]));
}
