import { BerthError } from "../../../spec/errors.ts";
import { parseAs } from "../../../spec/parse.ts";
import type { GenerateRequest } from "../../request.ts";
import type { FinishPart, Part } from "../../result.ts";
import { Chunk, type ToolDelta, tokenLogprobs } from "./chunks.ts";

/** Turns a server's chunks into parts. `start` waits for the first chunk, so a refusal comes before it. */
export async function* answerParts(
  name: string,
  events: AsyncIterable<unknown>,
  request: GenerateRequest,
  promptTokens: number | undefined,
): AsyncGenerator<Part> {
  const calls = new ToolCalls();
  const finish: FinishPart = {
    type: "finish",
    reason: "stop",
    usage: { promptTokens: promptTokens ?? 0, cachedTokens: 0, completionTokens: 0 },
  };
  let started = false;
  let reason: string | undefined;
  for await (const event of events) {
    const chunk = parseAs(Chunk, event, `answer from ${name}`, "engine_failed");
    if (!started) yield { type: "start", promptTokens };
    started = true;
    Object.assign(finish, closingFacts(chunk));
    const [choice] = chunk.choices;
    if (!choice) continue;
    reason = choice.finish_reason ?? reason;
    const reasoning = choice.delta?.reasoning_content || choice.delta?.reasoning;
    const text = choice.delta?.content || choice.text;
    if (request.logprobs && choice.logprobs) {
      yield { type: "logprobs", tokens: tokenLogprobs(choice.logprobs, request.logprobs.top) };
    }
    if (reasoning) yield { type: "reasoning", delta: reasoning };
    if (text) yield { type: "text", delta: text };
    for (const delta of choice.delta?.tool_calls ?? []) yield* calls.add(delta);
  }
  if (reason === undefined || reason === "abort" || reason === "error") {
    throw new BerthError(
      "engine_failed",
      `${name} gave up before the answer was complete. See \`berth logs\`.`,
    );
  }
  if (reason === "length") finish.reason = "length";
  else if (calls.count > 0) finish.reason = "tool-calls";
  yield* calls.endCall();
  yield finish;
}

function closingFacts({ usage, timings, choices, __verbose }: Chunk): Partial<FinishPart> {
  const stop = choices[0]?.stop_reason ?? __verbose?.stopping_word;
  return {
    ...(typeof stop === "string" && stop !== "" && { stopSequence: stop }),
    ...(usage && {
      usage: {
        promptTokens: usage.prompt_tokens,
        cachedTokens: usage.prompt_tokens_details?.cached_tokens ?? 0,
        completionTokens: usage.completion_tokens,
      },
    }),
    ...(timings && {
      timings: {
        promptMs: timings.prompt_ms ?? 0,
        completionMs: timings.predicted_ms ?? 0,
        draftTokens: timings.draft_n ?? undefined,
        acceptedDraftTokens: timings.draft_n_accepted ?? undefined,
      },
    }),
  };
}

/** Numbers calls from 0 whatever the server does, and gives a call with no arguments `{}`. */
class ToolCalls {
  count = 0;
  private current?: { index: ToolDelta["index"]; id: ToolDelta["id"]; hasArguments: boolean };

  *add({ index, id, function: call }: ToolDelta): Generator<Part> {
    const { current } = this;
    const continues =
      current && (index ?? current.index) === current.index && (id || current.id) === current.id;
    if (!continues) {
      if (!call?.name) throw new BerthError("engine_failed", "The engine sent a tool call with no name.");
      yield* this.endCall();
      this.current = { index, id, hasArguments: false };
      const callId = id || `call_${crypto.randomUUID().replaceAll("-", "").slice(0, 24)}`;
      yield { type: "tool-call", index: this.count++, id: callId, name: call.name };
    }
    if (!call?.arguments || !this.current) return;
    this.current.hasArguments = true;
    yield { type: "tool-arguments", index: this.count - 1, delta: call.arguments };
  }

  *endCall(): Generator<Part> {
    if (this.current?.hasArguments === false)
      yield { type: "tool-arguments", index: this.count - 1, delta: "{}" };
    this.current = undefined;
  }
}
