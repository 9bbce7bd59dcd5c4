import * as v from "valibot";
import type { GenerateRequest } from "../../../../sdk/index.ts";
import { BerthError } from "../../../../spec/errors.ts";
import { parseAs } from "../../../../spec/parse.ts";
import { HEARTBEAT_MS, newId } from "../../common/answer.ts";
import { integer, invalid } from "../../common/fields.ts";
import { noteUnseenImages } from "../../common/images.ts";
import { targetFor } from "../../common/target.ts";
import { type RouteContext, withBody } from "../../http/route.ts";
import { sseFrame, streamResponse } from "../../http/stream.ts";
import { ResponseEncoder, type ResponseEvent } from "./encoder.ts";
import { type Item, messagesOf, toolsIn } from "./items.ts";
import { decodeRequest, echoedSettings, ResponseBody } from "./request.ts";
import { ResponseStorage, type StoredResponse } from "./storage.ts";
import { type Toolbox, toolboxOf } from "./tools.ts";

const storage = new ResponseStorage();
const GONE = "is not stored. Responses last an hour from their last use, and not past a restart";

export const createResponse = withBody(ResponseBody, async (context, body) => {
  const { input, toolbox, request } = await decode(context, body);
  const encoder = new ResponseEncoder(echoedSettings(body), {
    toolbox,
    reasoningAsSummary: body.reasoning?.summary !== undefined && body.reasoning.summary !== "none",
    onFinish(response) {
      if (body.store !== false) storage.put(context.caller.cacheScope, { response, input });
    },
  });
  const events = encoder.events(context.inference.generate(targetFor(context, body.model), request));
  if (!body.stream) {
    while (!(await events.next()).done);
    return Response.json(encoder.response);
  }

  let sequence = 0;
  const frame = (event: ResponseEvent): string =>
    sseFrame({ ...event, sequence_number: sequence++ }, event.type);
  async function* frames(): AsyncGenerator<string> {
    for await (const event of events) yield frame(event);
  }
  return streamResponse(frames(), {
    contentType: "text/event-stream",
    signal: context.signal,
    queued: context.inference.queued,
    onError: (error) => encoder.failure(BerthError.from(error)).map(frame).join(""),
    // Codex times a stream by its events, and takes no notice of comments.
    heartbeat: {
      everyMs: HEARTBEAT_MS,
      frame: () => [...encoder.opening(), { type: "keepalive" }].map(frame).join(""),
    },
  });
});

export const countInputTokens = withBody(ResponseBody, async (context, body) => {
  const { request } = await decode(context, body);
  const count = await context.inference.countTokens(targetFor(context, body.model), request);
  return Response.json({ object: "response.input_tokens", input_tokens: count });
});

async function decode(
  context: RouteContext,
  body: ResponseBody,
): Promise<{ input: Item[]; toolbox: Toolbox; request: GenerateRequest }> {
  const input = conversationOf(body, context.caller.cacheScope);
  if (input.length === 0 && !body.instructions) throw invalid("input", "is required");
  const { opening, loaded } = toolsIn(input);
  const toolbox = toolboxOf([...(body.tools ?? []), ...opening], loaded, body.tool_choice);
  const messages = await noteUnseenImages(
    messagesOf(input),
    context.inference,
    targetFor(context, body.model),
  );
  return { input, toolbox, request: decodeRequest(body, messages, toolbox) };
}

function conversationOf(body: ResponseBody, caller: string): Item[] {
  const previousId = body.previous_response_id;
  const previous = previousId ? storage.get(caller, previousId) : undefined;
  if (previousId && !previous) throw invalid("previous_response_id", `"${previousId}" ${GONE}`);
  let known: ReturnType<ResponseStorage["items"]> | undefined;
  const fresh = (body.input ?? []).map((item): Item => {
    if (item.type !== "item_reference") return { ...item, id: item.id ?? newId("item_") };
    known ??= storage.items(caller);
    const stored = known.get(item.id);
    if (!stored) throw invalid("input", `the item "${item.id}" is named twice, or ${GONE}`);
    // Repeats would let a small request grow without limit.
    known.delete(item.id);
    return stored;
  });
  return [...(previous?.input ?? []), ...(previous?.response.output ?? []), ...fresh];
}

function storedResponse({ caller, params }: RouteContext): StoredResponse {
  const stored = storage.get(caller.cacheScope, params.id ?? "");
  if (!stored) throw new BerthError("not_found", `The response "${params.id}" ${GONE}.`);
  return stored;
}

export function getResponse(context: RouteContext): Response {
  return Response.json(storedResponse(context).response);
}

export function deleteResponse(context: RouteContext): Response {
  const { id } = storedResponse(context).response;
  storage.delete(context.caller.cacheScope, id);
  return Response.json({ id, object: "response.deleted", deleted: true });
}

const PageQuery = v.object({
  order: v.optional(v.picklist(["asc", "desc"]), "desc"),
  limit: v.optional(v.pipe(v.string(), v.transform(Number), integer(1)), "20"),
  after: v.optional(v.string()),
});

export function listInputItems(context: RouteContext): Response {
  const { order, limit, after } = parseAs(PageQuery, Object.fromEntries(context.url.searchParams), "query");
  const { input } = storedResponse(context);
  const items = order === "asc" ? input : input.toReversed();
  const start = after ? items.findLastIndex((item) => item.id === after) + 1 : 0;
  const data = items.slice(start, start + limit).map(withContentList);
  return Response.json({
    object: "list",
    data,
    first_id: data[0]?.id ?? null,
    last_id: data.at(-1)?.id ?? null,
    has_more: start + limit < items.length,
  });
}

function withContentList(item: Item): Item {
  if (item.type !== "message" || typeof item.content !== "string") return item;
  const type = item.role === "assistant" ? "output_text" : "input_text";
  return { ...item, content: [{ type, text: item.content }] };
}
