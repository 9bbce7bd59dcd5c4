import * as v from "valibot";
import type { Content, Message } from "../../../../sdk/index.ts";
import { isJsonObject } from "../../../../spec/objects.ts";
import { pastToolCall, textContent } from "../../common/conversation.ts";
import { AnyObject, maybe, Name, otherThan, unsupported } from "../../common/fields.ts";
import { imageContent } from "../../common/images.ts";
import { summaryText } from "./summary.ts";
import { functionName, membersOf, TOOL_SEARCH, Tools } from "./tools.ts";

const Part = v.variant("type", [
  v.looseObject({ type: v.picklist(["input_text", "output_text", "text"]), text: v.string() }),
  v.looseObject({ type: v.literal("refusal"), refusal: v.string() }),
  v.looseObject({ type: v.literal("input_image"), image_url: maybe(v.string()) }),
  v.looseObject({ type: v.picklist(["input_file", "input_audio"]) }),
]);
const Parts = v.union([v.string(), v.array(Part)]);
const Thoughts = maybe(v.array(v.looseObject({ text: maybe(v.string()) })));
const id = maybe(v.string());
const call = { id, call_id: v.string(), name: Name, namespace: maybe(v.string()) };

const KnownItem = v.variant("type", [
  v.looseObject({
    type: v.literal("message"),
    id,
    role: v.picklist(["user", "assistant", "system", "developer"]),
    content: Parts,
  }),
  v.looseObject({ type: v.literal("reasoning"), id, summary: Thoughts, content: Thoughts }),
  v.looseObject({ type: v.literal("function_call"), ...call, arguments: maybe(v.string()) }),
  v.looseObject({ type: v.literal("custom_tool_call"), ...call, input: v.string() }),
  v.looseObject({ type: v.literal("function_call_output"), id, call_id: v.string(), output: Parts }),
  v.looseObject({ type: v.literal("custom_tool_call_output"), id, call_id: v.string(), output: Parts }),
  v.looseObject({
    type: v.literal("tool_search_call"),
    id,
    call_id: maybe(v.string()),
    arguments: maybe(v.union([v.string(), AnyObject])),
  }),
  v.looseObject({ type: v.literal("tool_search_output"), id, call_id: maybe(v.string()), tools: Tools }),
  v.looseObject({ type: v.literal("additional_tools"), id, tools: Tools }),
  v.looseObject({ type: v.literal("compaction"), id, encrypted_content: v.string() }),
  v.looseObject({ type: v.literal("item_reference"), id: v.string() }),
]);
export type Item = v.InferOutput<typeof KnownItem>;

// A message and a reference may both leave their type out.
function withType(item: unknown): unknown {
  if (!isJsonObject(item) || item.type) return item;
  return { ...item, type: "id" in item && !("role" in item) ? "item_reference" : "message" };
}

/** Items of hosted tools, from turns that ran elsewhere, are dropped like the tools themselves. */
export const Input = v.pipe(
  v.union([v.string(), v.array(v.unknown())]),
  v.transform((input) =>
    (typeof input === "string" ? [{ role: "user", content: input }] : input).map(withType),
  ),
  v.array(v.union([KnownItem, otherThan(KnownItem.options.map((option) => option.entries.type.literal))])),
  v.transform((items) => items.filter((item) => item !== undefined)),
);

/** How many items stand ahead of the conversation. Tools among them are the request's own. */
function openingLength(items: readonly Item[]): number {
  const end = items.findIndex((item) =>
    item.type === "message"
      ? item.role === "user" || item.role === "assistant"
      : item.type !== "additional_tools",
  );
  return end < 0 ? items.length : end;
}

export function toolsIn(items: readonly Item[]): { opening: Tools; loaded: Tools } {
  const toolsOf = (item: Item): Tools =>
    item.type === "additional_tools" || item.type === "tool_search_output" ? item.tools : [];
  const start = openingLength(items);
  return { opening: items.slice(0, start).flatMap(toolsOf), loaded: items.slice(start).flatMap(toolsOf) };
}

/** The reasoning, text and calls of one turn are separate items here, and one message to a template. */
export function messagesOf(items: readonly Item[]): Message[] {
  const messages: Message[] = [];
  const turn = (): Extract<Message, { role: "assistant" }> => {
    const last = messages.at(-1);
    if (last?.role === "assistant") return last;
    messages.push({ role: "assistant", content: [] });
    return turn();
  };
  const addCall = (callId: string, name: string, given: string | object | undefined): void => {
    const message = turn();
    message.toolCalls ??= [];
    message.toolCalls.push(pastToolCall(callId, name, given));
  };
  const start = openingLength(items);
  for (const [index, item] of items.entries()) {
    switch (item.type) {
      case "message":
        if (item.role === "assistant") for (const part of contentOf(item.content)) turn().content.push(part);
        else
          messages.push({ role: item.role === "user" ? "user" : "system", content: contentOf(item.content) });
        break;
      case "compaction":
        messages.push({ role: "user", content: textContent(summaryText(item.encrypted_content)) });
        break;
      case "reasoning": {
        const thoughts = item.content?.length ? item.content : (item.summary ?? []);
        const text = thoughts.map((thought) => thought.text ?? "").join("");
        if (text !== "") turn().reasoning = (turn().reasoning ?? "") + text;
        break;
      }
      case "function_call":
        addCall(item.call_id, functionName(item), item.arguments);
        break;
      case "custom_tool_call":
        addCall(item.call_id, functionName(item), { input: item.input });
        break;
      case "tool_search_call":
        // One that ran on OpenAI's side has no call ID.
        if (item.call_id) addCall(item.call_id, TOOL_SEARCH, item.arguments);
        break;
      case "tool_search_output":
      case "additional_tools": {
        const loadedTools = membersOf(item.tools).map(({ definition }) => definition.name);
        const content = textContent(`Tools now available: ${loadedTools.join(", ") || "none"}.`);
        if (item.type === "tool_search_output" && item.call_id) {
          messages.push({ role: "tool", toolCallId: item.call_id, content, loadedTools });
        } else if (index >= start) messages.push({ role: "system", content, loadedTools });
        break;
      }
      case "function_call_output":
      case "custom_tool_call_output":
        messages.push({ role: "tool", toolCallId: item.call_id, content: contentOf(item.output) });
    }
  }
  return messages;
}

function contentOf(parts: v.InferOutput<typeof Parts>): Content[] {
  if (typeof parts === "string") return textContent(parts);
  return parts.flatMap((part) => {
    switch (part.type) {
      case "refusal":
        return textContent(part.refusal);
      case "input_image":
        return [imageContent(part.image_url ?? "")];
      case "input_file":
      case "input_audio":
        throw unsupported(`${part.type} content`, "Send text or images.");
      default:
        return textContent(part.text);
    }
  });
}

export function withContentList(item: Item): Item {
  if (item.type !== "message" || typeof item.content !== "string") return item;
  const type = item.role === "assistant" ? "output_text" : "input_text";
  return { ...item, content: [{ type, text: item.content }] };
}
