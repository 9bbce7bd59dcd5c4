import type { TokenLogprob } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import type { AnswerPart } from "../../scheduler/types.ts";
import { type CollectedAnswer, encodeLogprobs } from "../common/answer.ts";
import { withModel } from "../common/default-model.ts";
import { nonEmpty } from "../common/fields.ts";
import { noteUnseenImages } from "../common/images.ts";
import { targetFor } from "../common/target.ts";
import { ChatBody, decodeChat } from "./chat-request.ts";
import { answerChoices } from "./choices.ts";
import { decodePromptLogprobs, encodePromptLogprobs } from "./prompt-logprobs.ts";

export const chatCompletions = withModel("generate", ChatBody, async (context, body) => {
  const request = decodeChat(body);
  const { input } = request;
  input.messages = await noteUnseenImages(input.messages, context.inference, targetFor(context, body.model));
  return answerChoices(context, body, [defined({ ...request, promptLogprobs: decodePromptLogprobs(body) })], {
    idPrefix: "chatcmpl-",
    object: "chat.completion",
    chunkObject: "chat.completion.chunk",
    whole: (answer) => ({
      message: encodeMessage(answer),
      logprobs: request.logprobs ? choiceLogprobs(answer.logprobs) : null,
    }),
    beside: ({ promptLogprobs }) => ({
      prompt_logprobs: encodePromptLogprobs(promptLogprobs, body.prompt_logprobs),
    }),
    piece: (part, _, logprobs) => ({
      delta: encodeDelta(part),
      logprobs: logprobs.length > 0 ? choiceLogprobs(logprobs) : null,
    }),
  });
});

function choiceLogprobs(tokens: readonly TokenLogprob[]): object {
  return { content: encodeLogprobs(tokens), refusal: null };
}

function encodeMessage({ text, reasoning, toolCalls }: CollectedAnswer): object {
  return {
    role: "assistant",
    content: text === "" && toolCalls.length > 0 ? null : text,
    refusal: null,
    reasoning_content: reasoning || undefined,
    tool_calls: nonEmpty(toolCalls)?.map(({ id, ...call }) => ({ id, type: "function", function: call })),
  };
}

function encodeDelta(part: AnswerPart): object {
  switch (part.type) {
    case "start":
      return { role: "assistant", content: "" };
    case "text":
      return { content: part.delta };
    case "reasoning":
      return { reasoning_content: part.delta };
    case "tool-call": {
      const { index, id, name } = part;
      return { tool_calls: [{ index, id, type: "function", function: { name, arguments: "" } }] };
    }
    case "tool-arguments":
      return { tool_calls: [{ index: part.index, function: { arguments: part.delta } }] };
    default:
      return {};
  }
}
