import type { Usage } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import type { AnswerPart, TimedFinish } from "../../scheduler/types.ts";
import { type Block, type BlockEvent, blockEvents, collect, HEARTBEAT_MS, newId } from "../common/answer.ts";
import { argumentsObject } from "../common/conversation.ts";
import { targetFor } from "../common/target.ts";
import { withBody } from "../http/route.ts";
import { sseFrame, streamResponse } from "../http/stream.ts";
import { verbatimResponse } from "../http/verbatim-json.ts";
import { encodeError } from "./dialect.ts";
import { decodeRequest, MessagesBody } from "./request.ts";

/** Some clients drop a thinking block that has no signature. Berth checks none. */
const SIGNATURE = "YmVydGg=";

export const createMessage = withBody(MessagesBody, async (context, body) => {
  const request = await decodeRequest(context, body);
  const parts = context.inference.generate(targetFor(context, body.model), request);
  const head = { id: newId("msg_"), type: "message", role: "assistant", model: body.model };
  if (body.stream) {
    return streamResponse(frames(parts, head), {
      contentType: "text/event-stream",
      signal: context.signal,
      queued: context.inference.queued,
      onError: (error) => sseFrame(encodeError(BerthError.from(error)), "error"),
      heartbeat: { everyMs: HEARTBEAT_MS, frame: () => frame("ping") },
    });
  }
  const { blocks, finish } = await collect(parts);
  const content = blocks.map((block) => encodeBlock(block, SIGNATURE));
  return verbatimResponse({ ...head, content, ...encodeStop(finish), usage: encodeUsage(finish.usage) });
});

export const countTokens = withBody(MessagesBody, async (context, body) => {
  const request = await decodeRequest(context, body);
  return Response.json({
    input_tokens: await context.inference.countTokens(targetFor(context, body.model), request),
  });
});

function frame(type: string, fields: object = {}): string {
  return sseFrame({ type, ...fields }, type);
}

async function* frames(parts: AsyncIterable<AnswerPart>, head: object): AsyncGenerator<string> {
  for await (const event of blockEvents(parts)) yield encodeEvent(event, head);
}

function encodeEvent(event: BlockEvent, head: object): string {
  switch (event.type) {
    case "start": {
      const { promptTokens = 0, cachedTokens = 0 } = event;
      const usage = encodeUsage({ promptTokens, cachedTokens, completionTokens: 0 });
      const message = { ...head, content: [], stop_reason: null, stop_sequence: null, usage };
      return frame("message_start", { message });
    }
    case "open":
      return frame("content_block_start", {
        index: event.index,
        content_block: encodeBlock(event.block, ""),
      });
    case "delta":
      return frame("content_block_delta", {
        index: event.index,
        delta: encodeDelta(event.block, event.delta),
      });
    case "close": {
      const { index, block } = event;
      const delta = { type: "signature_delta", signature: SIGNATURE };
      const signature = block.type === "reasoning" ? frame("content_block_delta", { index, delta }) : "";
      return signature + frame("content_block_stop", { index });
    }
    case "finish": {
      const last = frame("message_delta", { delta: encodeStop(event), usage: encodeUsage(event.usage) });
      return last + frame("message_stop");
    }
    case "logprobs":
    case "prompt-logprobs":
      return "";
  }
}

function encodeBlock(block: Block, signature: string): object {
  if (block.type === "tool-call") {
    return { type: "tool_use", id: block.id, name: block.name, input: argumentsObject(block.text) ?? {} };
  }
  return block.type === "text"
    ? { type: "text", text: block.text }
    : { type: "thinking", thinking: block.text, signature };
}

function encodeDelta(block: Block, delta: string): object {
  if (block.type === "tool-call") return { type: "input_json_delta", partial_json: delta };
  return block.type === "text"
    ? { type: "text_delta", text: delta }
    : { type: "thinking_delta", thinking: delta };
}

function encodeStop({ reason, stopSequence }: TimedFinish): object {
  if (reason === "stop" && stopSequence) return { stop_reason: "stop_sequence", stop_sequence: stopSequence };
  const reasons = { stop: "end_turn", length: "max_tokens", "tool-calls": "tool_use" };
  return { stop_reason: reasons[reason], stop_sequence: null };
}

/** Clients add the three input counts up, so a cached token is in only one of them. */
function encodeUsage({ promptTokens, cachedTokens, completionTokens }: Usage): object {
  return {
    input_tokens: promptTokens - cachedTokens,
    cache_read_input_tokens: cachedTokens,
    cache_creation_input_tokens: 0,
    output_tokens: completionTokens,
  };
}
