import { randomUUID } from "node:crypto";
import type { PromptToken, TokenLogprob, ToolCall } from "../../../sdk/index.ts";
import { BerthError } from "../../../spec/errors.ts";
import type { AnswerPart, TimedFinish } from "../../scheduler/types.ts";

type Parts = AsyncIterable<AnswerPart> | Iterable<AnswerPart>;

/** A run of one kind of output. The `text` of a tool call is its arguments. */
export type Block =
  | { type: "text" | "reasoning"; text: string }
  | { type: "tool-call"; id: string; name: string; text: string };

export type BlockEvent =
  | Extract<AnswerPart, { type: "start" | "logprobs" | "prompt-logprobs" | "finish" }>
  | { type: "open"; index: number; block: Block }
  /** `cut` says that the token limit ended it. */
  | { type: "close"; index: number; block: Block; cut: boolean }
  | { type: "delta"; index: number; block: Block; delta: string };

/** Groups parts into blocks, each closed before the next opens. A `block` holds its text so far. */
export async function* blockEvents(parts: Parts): AsyncGenerator<BlockEvent> {
  let block: Block | undefined;
  let index = -1;

  function* append(delta: string): Generator<BlockEvent> {
    if (!block || delta === "") return;
    block.text += delta;
    yield { type: "delta", index, block, delta };
  }
  function* moveTo(next: Block | undefined, cut = false): Generator<BlockEvent> {
    if (block) yield { type: "close", index, block, cut };
    block = next;
    if (block) yield { type: "open", index: ++index, block };
  }

  for await (const part of parts) {
    switch (part.type) {
      case "text":
      case "reasoning":
        if (part.delta !== "" && block?.type !== part.type) yield* moveTo({ type: part.type, text: "" });
        yield* append(part.delta);
        break;
      case "tool-call":
        yield* moveTo({ type: "tool-call", id: part.id, name: part.name, text: "" });
        break;
      case "tool-arguments":
        yield* append(part.delta);
        break;
      case "finish":
        yield* moveTo(undefined, part.reason === "length");
        yield part;
        break;
      default:
        yield part;
    }
  }
}

export interface CollectedAnswer {
  blocks: Block[];
  text: string;
  reasoning: string;
  toolCalls: ToolCall[];
  logprobs: TokenLogprob[];
  promptLogprobs: PromptToken[];
  finish: TimedFinish;
}

/** The whole of an answer, for a client that does not stream. */
export async function collect(parts: Parts): Promise<CollectedAnswer> {
  const blocks: Block[] = [];
  const logprobs: TokenLogprob[] = [];
  const promptLogprobs: PromptToken[] = [];
  let finish: TimedFinish | undefined;
  for await (const event of blockEvents(parts)) {
    if (event.type === "close") blocks.push(event.block);
    if (event.type === "logprobs") logprobs.push(...event.tokens);
    if (event.type === "prompt-logprobs") promptLogprobs.push(...event.tokens);
    if (event.type === "finish") finish = event;
  }
  if (!finish) throw new BerthError("engine_failed", "The engine stopped in mid-answer. See `berth logs`.");
  const joined = (type: Block["type"]): string =>
    blocks.map((block) => (block.type === type ? block.text : "")).join("");
  const toolCalls = blocks.flatMap((block) =>
    block.type === "tool-call" ? [{ id: block.id, name: block.name, arguments: block.text }] : [],
  );
  return {
    blocks,
    text: joined("text"),
    reasoning: joined("reasoning"),
    toolCalls,
    logprobs,
    promptLogprobs,
    finish,
  };
}

/** The form that OpenAI and Ollama share. */
export function encodeLogprobs(tokens: readonly TokenLogprob[]) {
  // JSON has no -Infinity; OpenAI writes -9999 for a token that cannot occur.
  const entry = ({ token, logprob }: TokenLogprob["top"][number]) => ({
    token,
    logprob: Math.max(logprob ?? -Infinity, -9999),
    bytes: [...Buffer.from(token)],
  });
  return tokens.map((token) => ({ ...entry(token), top_logprobs: token.top.map(entry) }));
}

export function newId(prefix: string): string {
  return prefix + randomUUID().replaceAll("-", "");
}

export function unixSeconds(): number {
  return Math.floor(Date.now() / 1000);
}

/** Well inside the 60 s after which common proxies drop a silent connection. */
export const HEARTBEAT_MS = 10_000;
