import type { FinishReason, GenerateRequest, TokenLogprob } from "../../../sdk/index.ts";
import type { AnswerPart, Target, TimedFinish } from "../../scheduler/types.ts";
import { VERSION } from "../../version.ts";
import { type CollectedAnswer, collect, newId, unixSeconds } from "../common/answer.ts";
import { interleave } from "../common/interleave.ts";
import { targetFor } from "../common/target.ts";
import type { RouteContext } from "../http/route.ts";
import { sseFrame } from "../http/stream.ts";
import { eventStream } from "./dialect.ts";
import type { CompletionSettings } from "./settings.ts";

/** A model's default slots: enough to share decode batches, without one request filling the queue. */
const CHOICES_AT_ONCE = 4;

const FINISH_REASONS: Readonly<Record<FinishReason, string>> = {
  stop: "stop",
  length: "length",
  "tool-calls": "tool_calls",
};

/** How chat completions and text completions differ on the wire. */
export interface ChoiceEncoder {
  idPrefix: string;
  object: string;
  chunkObject: string;
  whole(answer: CollectedAnswer, index: number): object;
  /** More fields beside the choices, when they are not streamed. */
  beside?(first: CollectedAnswer): object;
  /** Undefined when the part gives the client nothing to see. */
  piece(part: AnswerPart, index: number, logprobs: readonly TokenLogprob[]): object | undefined;
}

/** Answers each request `n` times, as one completion or one stream of chunks. */
export async function answerChoices(
  context: RouteContext,
  body: CompletionSettings & { model: string },
  requests: readonly GenerateRequest[],
  encoder: ChoiceEncoder,
): Promise<Response> {
  const n = body.n ?? 1;
  const target = {
    ...targetFor(context, body.model),
    ...(body.continue_final_message === true && { mustContinue: true }),
  };
  const sources = choiceParts(context, target, requests, n);
  const head = {
    id: newId(encoder.idPrefix),
    created: unixSeconds(),
    model: body.model,
    system_fingerprint: `berth-${VERSION}`,
  };
  if (body.stream) return eventStream(chunks(sources, head, body, encoder), context);

  const answers = await collectChoices(sources);
  const choices = answers.map((answer, index) => ({
    index,
    ...encoder.whole(answer, index),
    finish_reason: FINISH_REASONS[answer.finish.reason],
  }));
  const finishes = answers.map((answer) => answer.finish);
  return Response.json({
    ...head,
    object: encoder.object,
    choices,
    ...(answers[0] && encoder.beside?.(answers[0])),
    ...totals(finishes, n),
  });
}

type ChoiceSource = () => AsyncIterable<AnswerPart>;

/** For each request, `n` functions that each start one answer. */
export function choiceParts(
  context: RouteContext,
  target: Target,
  requests: readonly GenerateRequest[],
  n: number,
): ChoiceSource[] {
  return requests.flatMap((request) =>
    Array.from({ length: n }, (_, copy) => () => {
      return context.inference.generate(
        { ...target, ...(copy > 0 && { repeatsPrompt: true }) },
        reseeded(request, copy),
      );
    }),
  );
}

export async function collectChoices(sources: readonly ChoiceSource[]): Promise<CollectedAnswer[]> {
  const parts = sources.map((): AnswerPart[] => []);
  for await (const [index, part] of interleave(sources, CHOICES_AT_ONCE)) parts[index]?.push(part);
  return Promise.all(parts.map(collect));
}

/** The parts of all choices as they come, each with the log probabilities of the tokens that it is made of. */
export async function* withLogprobsJoined(
  sources: readonly ChoiceSource[],
): AsyncGenerator<[index: number, part: AnswerPart, logprobs: TokenLogprob[]]> {
  const waiting = sources.map((): TokenLogprob[] => []);
  for await (const [index, part] of interleave(sources, CHOICES_AT_ONCE)) {
    if (part.type === "logprobs") waiting[index]?.push(...part.tokens);
    else yield [index, part, waiting[index]?.splice(0) ?? []];
  }
}

// With one seed, every choice would be the same.
function reseeded(request: GenerateRequest, copy: number): GenerateRequest {
  const seed = request.sampling?.seed;
  if (seed === undefined) return request;
  return { ...request, sampling: { ...request.sampling, seed: (seed + copy) >>> 0 } };
}

async function* chunks(
  sources: readonly ChoiceSource[],
  head: object,
  body: CompletionSettings,
  encoder: ChoiceEncoder,
): AsyncGenerator<string> {
  const frame = (fields: object): string => sseFrame({ ...head, object: encoder.chunkObject, ...fields });
  const finishes: TimedFinish[] = [];
  let unfinished = sources.length;
  for await (const [index, part, logprobs] of withLogprobsJoined(sources)) {
    const piece = encoder.piece(part, index, logprobs);
    if (part.type !== "finish") {
      yield piece ? frame({ choices: [{ index, ...piece, finish_reason: null }] }) : "";
      continue;
    }
    finishes[index] = part;
    const choices = [{ index, ...piece, finish_reason: FINISH_REASONS[part.reason] }];
    if (--unfinished > 0) {
      yield frame({ choices });
      continue;
    }
    const { usage, timings } = totals(finishes, body.n ?? 1);
    const wanted = body.stream_options?.include_usage;
    // Docker's CLI reads usage without asking for it, so it rides on the last choice unless declined.
    if (wanted) yield frame({ choices }) + frame({ choices: [], usage, timings });
    else yield frame({ choices, usage: wanted === false ? undefined : usage, timings });
  }
  yield "data: [DONE]\n\n";
}

/** OpenAI's `usage` and llama-server's `timings`. The `n` choices of one prompt count it once. */
export function totals(finishes: readonly TimedFinish[], n: number) {
  const prompts = finishes.filter((_, index) => index % n === 0);
  const sum = (list: readonly TimedFinish[], pick: (finish: TimedFinish) => number | undefined): number =>
    list.reduce((total, finish) => total + (pick(finish) ?? 0), 0);
  const prompt = sum(prompts, ({ usage }) => usage.promptTokens);
  const cached = sum(prompts, ({ usage }) => usage.cachedTokens);
  const completion = sum(finishes, ({ usage }) => usage.completionTokens);
  const promptMs = sum(prompts, ({ timings }) => timings.promptMs);
  const completionMs = sum(finishes, ({ timings }) => timings.completionMs);
  const drafted = sum(finishes, ({ timings }) => timings.draftTokens);
  const accepted = sum(finishes, ({ timings }) => timings.acceptedDraftTokens);
  return {
    usage: {
      prompt_tokens: prompt,
      completion_tokens: completion,
      total_tokens: prompt + completion,
      prompt_tokens_details: { cached_tokens: cached },
    },
    timings: {
      cache_n: cached,
      ...rates("prompt", prompt - cached, promptMs),
      ...rates("predicted", completion, completionMs),
      ...(drafted > 0 && { draft_n: drafted, draft_n_accepted: accepted }),
    },
  };
}

function rates(phase: string, tokens: number, ms: number): Record<string, number> {
  return {
    [`${phase}_n`]: tokens,
    [`${phase}_ms`]: ms,
    [`${phase}_per_token_ms`]: tokens > 0 ? ms / tokens : 0,
    [`${phase}_per_second`]: ms > 0 ? (tokens * 1000) / ms : 0,
  };
}
