import type { Attachment } from "../../../../spec/attachment.ts";
import type { SentMessage } from "./calls.ts";

export interface UserMessage {
  text: string;
  attachments: readonly Attachment[];
}

export interface AssistantMessage {
  model: string;
  text: string;
  reasoning: string;
  /** Why it ended, unless it failed or is still coming. */
  ending?: string;
  error?: string;
  /** The question was refused for its length, and would spoil every later request too. */
  isTooLong?: boolean;
  usage?: {
    prompt_tokens: number;
    completion_tokens: number;
    prompt_tokens_details: { cached_tokens: number };
  };
  tokensPerSecond?: number;
  requestId?: string;
}

export interface Turn {
  id: number;
  /** The turn before it. */
  parent?: number;
  question: UserMessage;
  answer: AssistantMessage;
}

/** A tree, so that editing or regenerating adds a version and loses nothing. `last` ends the branch on show. */
export interface Conversation {
  id: string;
  turns: readonly Turn[];
  last?: number;
  /** The ends of the branches that were on show before, the latest one last. */
  earlierEnds?: readonly number[];
}

export function isComing({ ending, error }: AssistantMessage): boolean {
  return ending === undefined && error === undefined;
}

/** Adds a turn, or replaces the one with its ID. */
export function withTurn(conversation: Conversation, turn: Turn): Conversation {
  const { turns } = conversation;
  const index = turns.findIndex(({ id }) => id === turn.id);
  return { ...conversation, turns: index < 0 ? [...turns, turn] : turns.with(index, turn) };
}

export function withLast(conversation: Conversation, id: number | undefined): Conversation {
  const { last, earlierEnds = [] } = conversation;
  const left = last === undefined ? earlierEnds : [...earlierEnds.filter((end) => end !== last), last];
  return { ...conversation, last: id, earlierEnds: left };
}

/** The turns that lead up to this one, and then itself. */
export function branchTo({ turns }: Conversation, id: number | undefined): Turn[] {
  const branch: Turn[] = [];
  const byId = new Map<number | undefined, Turn>(turns.map((turn) => [turn.id, turn]));
  for (let turn = byId.get(id); turn; turn = byId.get(turn.parent)) branch.unshift(turn);
  return branch;
}

export function versionsOf({ turns }: Conversation, { parent }: Turn): Turn[] {
  return turns.filter((turn) => turn.parent === parent);
}

/** The end of the newest branch through a turn. */
export function newestEnd(conversation: Conversation, id: number | undefined): number | undefined {
  const next = conversation.turns.findLast(({ parent }) => parent === id);
  return next ? newestEnd(conversation, next.id) : id;
}

/** The end of the branch through a turn that was last on show. */
export function lastUsedEnd(conversation: Conversation, id: number): number | undefined {
  const leadsThere = (end: number): boolean => branchTo(conversation, end).some((turn) => turn.id === id);
  return newestEnd(conversation, conversation.earlierEnds?.findLast(leadsThere) ?? id);
}

function messageOf({ text, attachments }: UserMessage): SentMessage {
  const files = attachments.flatMap((file) =>
    file.kind === "text" ? [`<file name=${JSON.stringify(file.name)}>\n${file.text}\n</file>`] : [],
  );
  const images = attachments.flatMap((file) => (file.kind === "image" ? [file.url] : []));
  return { role: "user", content: [...files, text].filter(Boolean).join("\n\n"), images };
}

/** A question that got no text is joined to the next one, since many templates refuse two in a row. */
export function messagesOf(history: readonly Turn[], question: UserMessage): SentMessage[] {
  const messages: SentMessage[] = [];
  const add = (message: SentMessage): void => {
    const unanswered = messages.at(-1);
    if (unanswered?.role !== message.role) messages.push(message);
    else {
      unanswered.content = [unanswered.content, message.content].filter(Boolean).join("\n\n");
      unanswered.images = [...(unanswered.images ?? []), ...(message.images ?? [])];
    }
  };
  for (const turn of history.filter(({ answer }) => !answer.isTooLong)) {
    add(messageOf(turn.question));
    if (turn.answer.text !== "") add({ role: "assistant", content: turn.answer.text });
  }
  add(messageOf(question));
  return messages;
}
