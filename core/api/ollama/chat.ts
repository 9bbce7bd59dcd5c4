import * as v from "valibot";
import type { Message, ToolCall } from "../../../sdk/index.ts";
import {
  argumentsObject,
  chatInput,
  endsInOpenAnswer,
  FunctionTool,
  PastCalls,
  pastToolCall,
  textContent,
  toolOf,
} from "../common/conversation.ts";
import { maybe, nonEmpty } from "../common/fields.ts";
import { imageContent, noteUnseenImages } from "../common/images.ts";
import { withBody } from "../http/route.ts";
import { type AnswerChunk, answer, loadOrUnload } from "./answer.ts";
import { AnswerSettings, decodeSettings, decodeThink, targetOf } from "./settings.ts";

const ChatMessage = v.object({
  role: v.pipe(v.string(), v.toLowerCase(), v.picklist(["system", "developer", "user", "assistant", "tool"])),
  content: maybe(v.string()),
  thinking: maybe(v.string()),
  images: maybe(v.array(v.string())),
  tool_calls: maybe(PastCalls),
  tool_name: maybe(v.string()),
  tool_call_id: maybe(v.string()),
});

const Body = v.object({
  ...AnswerSettings.entries,
  messages: maybe(v.array(ChatMessage)),
  tools: maybe(v.array(v.object({ function: FunctionTool }))),
});

export const chat = withBody(Body, async (context, body) => {
  const encoder = { piece: encodePiece };
  if (!body.messages?.length) return loadOrUnload(context, body, encoder);
  const messages = await noteUnseenImages(decodeMessages(body.messages), context.inference, targetOf(body));
  const input = chatInput({
    messages,
    tools: body.tools?.map((tool) => toolOf(tool.function)),
    reasoning: decodeThink(body),
    prefill: endsInOpenAnswer(messages),
  });
  return answer(context, body, { input, ...decodeSettings(body) }, encoder);
});

/** Calls and results need no IDs here, so a result goes with the first open call of its name. */
function decodeMessages(messages: readonly v.InferOutput<typeof ChatMessage>[]): Message[] {
  let open: ToolCall[] = [];
  let calls = 0;
  return messages.map((message): Message => {
    const images = (message.images ?? []).map((image) => imageContent(image));
    const content = [...images, ...textContent(message.content)];
    if (message.role === "assistant") {
      open = (message.tool_calls ?? []).map(({ id, function: call }) =>
        pastToolCall(id || `call_${calls++}`, call.name, call.arguments),
      );
      const reasoning = message.thinking || undefined;
      return { role: "assistant", content, reasoning, toolCalls: nonEmpty([...open]) };
    }
    if (message.role !== "tool") return { role: message.role === "user" ? "user" : "system", content };
    const { tool_call_id: id, tool_name: name } = message;
    const call = open.find((call) => (id ? call.id === id : !name || call.name === name));
    open = open.filter((other) => other !== call);
    return { role: "tool", content, toolCallId: id || call?.id || "", name: name || undefined };
  });
}

function encodePiece({ text = "", reasoning, toolCalls = [], firstCall = 0 }: AnswerChunk): object {
  // Arguments are an object here, so a call that the token limit cut short cannot be shown.
  const calls = toolCalls.flatMap(({ id, name, arguments: text }, index) => {
    const given = argumentsObject(text);
    return given ? [{ id, function: { index: firstCall + index, name, arguments: given } }] : [];
  });
  return {
    message: {
      role: "assistant",
      content: text,
      thinking: reasoning || undefined,
      tool_calls: nonEmpty(calls),
    },
  };
}
