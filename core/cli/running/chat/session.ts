import type { Client } from "../../../client/client.ts";
import type { ObtainedModel } from "../obtain-model.ts";
import type { ContentPart } from "./attachments.ts";

export interface ChatMessage {
  role: "system" | "user" | "assistant";
  content: string | ContentPart[];
  reasoning_content?: string;
}

/** What a conversation's next request is made from. Its commands change it. */
export interface ChatSession {
  readonly client: Client;
  readonly home: string;
  model: ObtainedModel;
  system?: string;
  /** Sampling and limits, by the names that `/set parameter` takes. */
  parameters: Record<string, unknown>;
  /** As `reasoning_effort` takes it. */
  effort?: string;
  wantsJson?: boolean;
  showsFigures: boolean;
  keepsHistory: boolean;
  turns: ChatMessage[];
}

/** The body of the chat completion that asks `question`. */
export function requestOf(session: ChatSession, question: ChatMessage): Record<string, unknown> {
  const { model, system, turns } = session;
  const { num_predict, ...sampling } = session.parameters;
  return {
    model: model.name,
    messages: [...(system ? [{ role: "system", content: system }] : []), ...turns, question],
    ...sampling,
    max_tokens: num_predict,
    reasoning_effort: session.effort,
    response_format: session.wantsJson ? { type: "json_object" } : undefined,
  };
}
