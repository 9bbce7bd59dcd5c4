import type { GenerateRequest } from "../../../sdk/index.ts";
import { createChatFormat } from "../../shared/chat/index.ts";
import type { ChatModel, RenderedChat } from "../../shared/chat/types.ts";

export type RenderRequest = Pick<GenerateRequest, "input" | "responseFormat"> & { now?: Date };

export interface Renderer {
  markers: readonly string[];
  printsDate: boolean;
  render(request: RenderRequest): RenderedChat;
}

export function createRenderer(model: ChatModel): Renderer {
  const format = createChatFormat(model);
  // Plain text has no template, but borrows the grammar for a response format from an empty one.
  const { bosText, eosText, controlTokens } = model;
  const bare = createChatFormat({ bosText, eosText, controlTokens, template: "{{ messages[0].content }}" });
  return {
    markers: format.markers,
    printsDate: format.traits.date,
    render: ({ input, responseFormat, now }) =>
      input.type === "chat"
        ? format.render(input, responseFormat, now)
        : bare.render({ type: "chat", messages: [{ role: "user", content: [] }] }, responseFormat),
  };
}
