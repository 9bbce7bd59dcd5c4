import type { ErrorCode } from "../../../../spec/errors.ts";
import { type Wait, watchWait } from "../../../client/wait-progress.ts";
import { client } from "../api/client.ts";
import { CONNECTION_LOST } from "../api/connection.ts";
import { draftStore, readSaved, save } from "../state/saved.ts";
import { Observable } from "../state/store.ts";
import { isBeingAnswered, markAnswering } from "./answering.ts";
import {
  deleteConversation,
  otherTabs,
  owner,
  readConversation,
  readListings,
  updateConversation,
} from "./archive.ts";
import { type ChatOptions, chatCall } from "./calls.ts";
import {
  type AssistantMessage,
  branchTo,
  type Conversation,
  isComing,
  lastUsedEnd,
  messagesOf,
  newestEnd,
  type Turn,
  type UserMessage,
  withLast,
  withTurn,
} from "./conversation.ts";
import { options, run, work } from "./state.ts";

/** About as much of an answer as a reload in its middle can lose. */
const SAVE_EVERY_MS = 1000;
const TOO_LONG: readonly ErrorCode[] = ["context_length_exceeded", "too_large"];

interface ChatChunk {
  choices: { delta: { content?: string; reasoning_content?: string }; finish_reason: string | null }[];
  usage?: AssistantMessage["usage"];
  timings?: { predicted_per_second: number };
}

/** A page over plain HTTP has no randomUUID. */
function randomId(): number {
  return Math.floor(Math.random() * Number.MAX_SAFE_INTEGER);
}

function blank(): Conversation {
  return { id: String(randomId()), turns: [] };
}

export const conversation = new Observable(blank());
/** What the model is doing before the first token of its answer. */
export const wait = new Observable<Wait | undefined>(undefined);
/** The questions that are open for editing, by conversation and turn. */
export const openEdits = draftStore<Record<string, UserMessage | undefined>>("edits", {});

/** The turns that this tab asked. Its copy of them is never older than the stored one. */
const ownTurns = new Set<number>();

function show(next: Conversation): void {
  conversation.set(next);
  save("sessionStorage", "conversation", next.id);
}

/** Makes one change both on screen and to the stored conversation, to which other tabs may have added. */
function commit(change: (before: Conversation) => Conversation): Promise<void> {
  const { model, system, temperature, maxTokens, think } = options.value;
  show(change(conversation.value));
  return updateConversation(conversation.value, change, { model, system, temperature, maxTokens, think });
}

export function startConversation(): void {
  show(blank());
}

function stoppedIfAbandoned(turn: Turn): Turn {
  const isAbandoned = isComing(turn.answer) && !isBeingAnswered(turn.id);
  return isAbandoned ? { ...turn, answer: { ...turn.answer, ending: "stopped" } } : turn;
}

/** With `only`, just the turns are read, and the model and settings on show stay. */
export async function openConversation(id: string, only?: "turns"): Promise<void> {
  const before = conversation.value.id;
  const saved = await readConversation(id);
  if (conversation.value.id !== before || work.value) return;
  if (saved === undefined) return startConversation();
  show({ ...saved.conversation, turns: saved.conversation.turns.map(stoppedIfAbandoned) });
  if (!only) options.patch(saved.options);
}

/** Takes in what other tabs have added to the conversation on show, and stays on the same branch. */
async function catchUp(): Promise<void> {
  const { id } = conversation.value;
  const saved = await readConversation(id);
  const current = conversation.value;
  if (current.id !== id || saved === undefined) return;
  const theirs = saved.conversation.turns.filter((turn) => !ownTurns.has(turn.id));
  const merged = theirs.map(stoppedIfAbandoned).reduce(withTurn, current);
  show({ ...merged, last: newestEnd(merged, current.last) });
}

otherTabs.onmessage = () => void Promise.all([readListings(), catchUp()]);
// A tab that closes in mid-answer has time only to take its mark away.
window.addEventListener("storage", ({ newValue }) => newValue === null && void catchUp());

let restored: { owner: string; done: Promise<unknown> } | undefined;

/** Once for each API key, brings back the list and what this tab showed before a reload. */
export function restoreConversations(): Promise<unknown> {
  const id = readSaved("sessionStorage", "conversation");
  if (restored?.owner !== owner())
    restored = { owner: owner(), done: Promise.all([readListings(), id && openConversation(id, "turns")]) };
  return restored.done;
}

export function forgetConversation(id: string): Promise<void> {
  if (id === conversation.value.id) startConversation();
  return deleteConversation(id);
}

export function showVersion(turnId: number): void {
  const end = lastUsedEnd(conversation.value, turnId);
  void commit((before) => withLast(before, end));
}

/**
 * Asks after the turn `parent`. If something follows that already, this becomes another version of it.
 * `showsWait` is for an admin's page: watching the model would use up an inference key's rate limit.
 */
export async function ask(
  model: string,
  chosen: ChatOptions,
  question: UserMessage,
  parent: number | undefined,
  showsWait: boolean,
): Promise<void> {
  const call = chatCall("openai", model, messagesOf(branchTo(conversation.value, parent), question), chosen);
  const id = randomId();
  let answer: AssistantMessage = { model, text: "", reasoning: "" };
  const withAnswer = (before: Conversation): Conversation =>
    withTurn(before, { id, parent, question, answer });
  ownTurns.add(id);
  const unmark = markAnswering(id);
  void commit((before) => withLast(withAnswer(before), id));

  const waiting = new AbortController();
  wait.set(undefined);
  if (showsWait) void watchWait(client, model, waiting.signal, (report) => wait.set(report));
  let savedAnswer = answer;
  const saver = setInterval(() => {
    if (savedAnswer !== answer) void commit(withAnswer);
    savedAnswer = answer;
  }, SAVE_EVERY_MS);
  let ending: string | undefined;
  const { stopped, error } = await run<ChatChunk>(
    call,
    ({ choices: [choice], usage, timings }, requestId) => {
      const { content, reasoning_content: thought } = choice?.delta ?? {};
      if (content || thought) waiting.abort();
      ending = choice?.finish_reason ?? ending;
      answer = {
        ...answer,
        text: answer.text + (content ?? ""),
        reasoning: answer.reasoning + (thought ?? ""),
        ...{ usage, requestId, tokensPerSecond: timings?.predicted_per_second },
      };
      conversation.set(withAnswer(conversation.value));
    },
  );
  waiting.abort();
  clearInterval(saver);
  ending ??= stopped ? "stopped" : undefined;
  const { message, code } = error ?? CONNECTION_LOST;
  answer = { ...answer, ...(ending ? { ending } : { error: message, isTooLong: TOO_LONG.includes(code) }) };
  await commit(withAnswer);
  unmark();
}
