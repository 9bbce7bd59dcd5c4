import * as v from "valibot";
import type { ChatInput, GenerateRequest } from "../../../../sdk/index.ts";
import { BerthError } from "../../../../spec/errors.ts";
import { parseAs } from "../../../../spec/parse.ts";
import type { AnswerPart } from "../../../scheduler/types.ts";
import { HEARTBEAT_MS } from "../../common/answer.ts";
import { withModel } from "../../common/default-model.ts";
import { integer, invalid } from "../../common/fields.ts";
import { noteUnseenImages } from "../../common/images.ts";
import { targetFor } from "../../common/target.ts";
import type { RouteContext } from "../../http/route.ts";
import { sseFrame, streamResponse } from "../../http/stream.ts";
import { ResponseEncoder, type ResponseEvent } from "./encoder.ts";
import { conversationOf, NOT_STORED, responseStorage } from "./history.ts";
import { type Item, messagesOf, toolsIn, withContentList } from "./items.ts";
import { decodeRequest, echoedSettings, ResponseBody } from "./request.ts";
import { type StoredResponse, socketTurns } from "./storage.ts";
import { type Toolbox, toolboxOf } from "./tools.ts";

/** The whole answer to `generate: false`, with which a client starts a chain before its first turn. */
const NO_ANSWER: AnswerPart[] = [
  { type: "start" },
  {
    ...{ type: "finish", reason: "stop", loadMs: 0 },
    usage: { promptTokens: 0, cachedTokens: 0, completionTokens: 0 },
    timings: { promptMs: 0, completionMs: 0 },
  },
];

export const createResponse = withModel("generate", ResponseBody, async (context, body) => {
  const { inference } = context;
  const target = targetFor(context, body.model);
  const socket = socketTurns.get(context.request);
  const { input, toolbox, request } =
    body.generate === false
      ? { input: conversationOf(context, body), toolbox: new Map(), request: undefined }
      : await decodeResponse(context, body);
  // If the model cannot be planned, the request itself will say why.
  const profile = await inference.profile(target).catch(() => undefined);
  const encoder = new ResponseEncoder(echoedSettings(body, profile?.sampling), {
    toolbox,
    reasoningAsSummary: body.reasoning?.summary !== undefined && body.reasoning.summary !== "none",
    onFinish(response) {
      if (socket) socket.latest = { response, input };
      if (body.store !== false) responseStorage.put(context.caller.cacheScope, { response, input });
    },
  });
  if (!request) await inference.load(target);
  const events = encoder.events(request ? inference.generate(target, request) : NO_ANSWER);
  if (!body.stream && !socket) {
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
      frame: () => encoder.heartbeat().map(frame).join(""),
    },
  });
});

export const countInputTokens = withModel("generate", ResponseBody, async (context, body) => {
  const { request } = await decodeResponse(context, body);
  const count = await context.inference.countTokens(targetFor(context, body.model), request);
  return Response.json({ object: "response.input_tokens", input_tokens: count });
});

export async function decodeResponse(
  context: RouteContext,
  body: ResponseBody,
): Promise<{ input: Item[]; toolbox: Toolbox; request: GenerateRequest & { input: ChatInput } }> {
  const input = conversationOf(context, body);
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

function storedResponse({ caller, params }: RouteContext): StoredResponse {
  const stored = responseStorage.get(caller.cacheScope, params.id ?? "");
  if (!stored) throw new BerthError("not_found", `The response "${params.id}" ${NOT_STORED}.`);
  return stored;
}

export function getResponse(context: RouteContext): Response {
  return Response.json(storedResponse(context).response);
}

export function deleteResponse(context: RouteContext): Response {
  const { id } = storedResponse(context).response;
  responseStorage.delete(context.caller.cacheScope, id);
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
