import type { GenerateRequest, TokenLogprob, ToolCall } from "../../../sdk/index.ts";
import type { AnswerPart, TimedFinish } from "../../scheduler/types.ts";
import { blockEvents, collect, encodeLogprobs } from "../common/answer.ts";
import { nonEmpty } from "../common/fields.ts";
import type { RouteContext } from "../http/route.ts";
import { stringifyVerbatim, verbatimResponse } from "../http/verbatim-json.ts";
import { lineStream, nanoseconds } from "./dialect.ts";
import { type AnswerSettings, modelOf, targetOf } from "./settings.ts";

/** Some or all of an answer. Calls come whole, numbered from `firstCall`. */
export interface AnswerChunk {
  text?: string;
  reasoning?: string;
  toolCalls?: ToolCall[];
  firstCall?: number;
}

/** How chat and generate differ on the wire. */
interface PieceEncoder {
  piece(piece: AnswerChunk): object;
  /** More fields for the last line, given the whole text. */
  last?(text: string): object;
}

/** A request with no prompt loads the model, or with `keep_alive: 0` unloads it. */
export async function loadOrUnload(context: RouteContext, body: AnswerSettings, encoder: PieceEncoder) {
  const target = targetOf(body);
  const action = target.keepAliveMs === 0 ? "unload" : "load";
  await context.inference[action](target);
  return Response.json(line(body, encoder.piece({}), [], { done: true, done_reason: action }));
}

export async function answer(
  context: RouteContext,
  body: AnswerSettings,
  request: GenerateRequest,
  encoder: PieceEncoder,
): Promise<Response> {
  const startedAt = performance.now();
  const parts = context.inference.generate(targetOf(body), request);
  const end = (finish: TimedFinish, text: string): object => ({
    ...encodeFinish(finish, performance.now() - startedAt),
    ...encoder.last?.(text),
  });
  if (body.stream === false) {
    const whole = await collect(parts);
    return verbatimResponse(line(body, encoder.piece(whole), whole.logprobs, end(whole.finish, whole.text)));
  }
  const write = (piece: AnswerChunk, logprobs: TokenLogprob[] = [], tail?: object): string =>
    `${stringifyVerbatim(line(body, encoder.piece(piece), logprobs, tail))}\n`;
  return lineStream(lines(parts, write, end), context.signal, () => write({}), context.inference.queued);
}

async function* lines(
  parts: AsyncIterable<AnswerPart>,
  write: (piece: AnswerChunk, logprobs: TokenLogprob[], tail?: object) => string,
  end: (finish: TimedFinish, text: string) => object,
): AsyncGenerator<string> {
  const logprobs: TokenLogprob[] = [];
  let text = "";
  let calls = 0;
  for await (const event of blockEvents(parts)) {
    if (event.type === "start") yield "";
    else if (event.type === "logprobs") logprobs.push(...event.tokens);
    else if (event.type === "finish") yield write({}, logprobs, end(event, text));
    else if (event.type === "delta" && event.block.type !== "tool-call") {
      if (event.block.type === "text") text += event.delta;
      yield write({ [event.block.type]: event.delta }, logprobs.splice(0));
    } else if (event.type === "close" && event.block.type === "tool-call") {
      const { id, name, text: given } = event.block;
      yield write({ toolCalls: [{ id, name, arguments: given }], firstCall: calls++ }, logprobs.splice(0));
    }
  }
}

function line(body: AnswerSettings, piece: object, logprobs: TokenLogprob[], tail: object = { done: false }) {
  const head = { model: modelOf(body), created_at: new Date().toISOString() };
  return { ...head, ...piece, logprobs: nonEmpty(encodeLogprobs(logprobs)), ...tail };
}

function encodeFinish({ reason, usage, timings, loadMs }: TimedFinish, totalMs: number): object {
  return {
    done: true,
    done_reason: reason === "length" ? "length" : "stop",
    total_duration: nanoseconds(totalMs),
    load_duration: nanoseconds(loadMs),
    prompt_eval_count: usage.promptTokens,
    prompt_eval_cached_count: usage.cachedTokens,
    prompt_eval_duration: nanoseconds(timings.promptMs),
    eval_count: usage.completionTokens,
    eval_duration: nanoseconds(timings.completionMs),
  };
}
