import { createHash } from "node:crypto";
import type { Content, Message, ToolCall } from "../../../../sdk/index.ts";
import { parseExactly } from "../formats/exact-json.ts";
import { checkNesting, isRecord } from "../grammar/shape.ts";
import { imageMark } from "../jinja/marks.ts";

export interface EncodedImage {
  mediaType: string;
  /** Base64. */
  data: string;
}

export interface TurnCall {
  id: string;
  name: string;
  arguments: Readonly<Record<string, unknown>>;
}

/** `numbered` IDs are `functions.NAME:N`, where N counts the conversation's calls. */
export type CallIdStyle = "nine-characters" | "numbered";

/** A message on its way to a template. */
export interface ChatTurn {
  role: Message["role"];
  /** Unlike the other fields, this is already marked (see `jinja/marks.ts`), so that real markers can be added to it. */
  text: string;
  reasoning?: string;
  calls?: TurnCall[];
  /** The call that a tool turn answers. */
  answers?: { id: string; name?: string };
  /** The tool turns that answer this one, for a template that wants them here. */
  results?: ChatTurn[];
  /** A system turn that differs from one session to the next, and so must stay behind the tools. */
  ofSession?: boolean;
}

/** Parts joined as llama-server joins them: a line break between two texts, and nothing around an image. */
export function contentText(
  content: readonly Content[],
  markImage: (image: EncodedImage) => string,
  mark = (text: string): string => text,
): string {
  return content.reduce((all, part, index) => {
    if (part.type === "image") return all + markImage(part);
    return all + (all !== "" && content[index - 1]?.type === "text" ? "\n" : "") + mark(part.text);
  }, "");
}

/** In the order in which `turnsOf` numbers them. */
export function imagesOf(messages: readonly Message[]): EncodedImage[] {
  return messages
    .flatMap(({ content }) => content)
    .flatMap((part) => (part.type === "image" ? { mediaType: part.mediaType, data: part.data } : []));
}

export function turnsOf(
  messages: readonly Message[],
  mark: (text: string) => string,
  ids: CallIdStyle | undefined,
): ChatTurn[] {
  const known = new Map<string, TurnCall>();
  let [count, images] = [0, 0];
  const callOf = (call: ToolCall): TurnCall => {
    const id = ids === "numbered" ? `functions.${call.name}:${count++}` : idFor(call.id, ids);
    const converted = { id, name: call.name, arguments: argumentsOf(call) };
    known.set(call.id, converted);
    return converted;
  };
  return messages.map((message): ChatTurn => {
    const turn = { role: message.role, text: contentText(message.content, () => imageMark(images++), mark) };
    if (message.role === "tool") {
      const call = known.get(message.toolCallId);
      return {
        ...turn,
        answers: { id: call?.id ?? idFor(message.toolCallId, ids), name: message.name ?? call?.name },
      };
    }
    if (message.role !== "assistant") return turn;
    const calls = message.toolCalls?.length ? message.toolCalls.map(callOf) : undefined;
    return { ...turn, reasoning: message.reasoning || undefined, calls };
  });
}

function idFor(id: string, ids: CallIdStyle | undefined): string {
  if (ids !== "nine-characters" || /^[a-zA-Z\d]{9}$/.test(id)) return id;
  return createHash("sha256").update(id).digest("hex").slice(0, 9);
}

// A call that was cut short comes back with every later request, so it must not fail them all.
function argumentsOf(call: ToolCall): TurnCall["arguments"] {
  const text = call.arguments.trim() || "{}";
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    value = undefined;
  }
  checkNesting(value, `A call to "${call.name}"`);
  return isRecord(value)
    ? (parseExactly(text) as TurnCall["arguments"])
    : { invalid_arguments: call.arguments };
}
