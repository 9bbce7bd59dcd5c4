import { createHash } from "node:crypto";
import type { Content, Message, ToolCall } from "../../../../sdk/index.ts";
import { parseExactly } from "../formats/exact-json.ts";
import type { ToolFormat } from "../formats/tool-formats.ts";
import type { Call } from "../formats/write-calls.ts";
import { checkNesting, isRecord } from "../grammar/shape.ts";
import { imageMark } from "../jinja/marks.ts";
import type { PromptImage } from "../types.ts";

/** A message on its way to a template. */
export interface Turn {
  role: Message["role"];
  /** Already marked, unlike the other fields, so that markers of our own can be added to it. */
  text: string;
  reasoning?: string;
  calls?: Call[];
  /** The call that a tool turn answers. */
  answers?: { id: string; name?: string };
  /** The tool turns that answer this one, for a template that wants them here. */
  results?: Turn[];
  /** A system turn that differs from one session to the next, and so must stay behind the tools. */
  ofSession?: boolean;
}

/** Parts joined as llama-server joins them: a line break between two texts, and nothing around an image. */
export function textOf(
  content: readonly Content[],
  markImage: (image: PromptImage) => string,
  mark = (text: string): string => text,
): string {
  return content.reduce((all, part, index) => {
    if (part.type === "image") return all + markImage(part);
    return all + (all !== "" && content[index - 1]?.type === "text" ? "\n" : "") + mark(part.text);
  }, "");
}

/** In the order in which `turnsOf` numbers them. */
export function imagesOf(messages: readonly Message[]): PromptImage[] {
  return messages
    .flatMap(({ content }) => content)
    .flatMap((part) => (part.type === "image" ? { mediaType: part.mediaType, data: part.data } : []));
}

export function turnsOf(
  messages: readonly Message[],
  mark: (text: string) => string,
  ids: ToolFormat["ids"],
): Turn[] {
  const known = new Map<string, Call>();
  let [count, images] = [0, 0];
  const callOf = (call: ToolCall): Call => {
    const id = ids === "numbered" ? `functions.${call.name}:${count++}` : idFor(call.id, ids);
    const converted = { id, name: call.name, arguments: argumentsOf(call) };
    known.set(call.id, converted);
    return converted;
  };
  return messages.map((message): Turn => {
    const turn = { role: message.role, text: textOf(message.content, () => imageMark(images++), mark) };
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

function idFor(id: string, ids: ToolFormat["ids"]): string {
  if (ids !== "nine-characters" || /^[a-zA-Z\d]{9}$/.test(id)) return id;
  return createHash("sha256").update(id).digest("hex").slice(0, 9);
}

// A call that was cut short comes back with every later request, so it must not fail them all.
function argumentsOf(call: ToolCall): Call["arguments"] {
  const text = call.arguments.trim() || "{}";
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    value = undefined;
  }
  checkNesting(value, `A call to "${call.name}"`);
  return isRecord(value) ? (parseExactly(text) as Call["arguments"]) : { invalid_arguments: call.arguments };
}
