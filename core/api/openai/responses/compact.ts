import * as v from "valibot";
import type { ChatInput, GenerateRequest, Message, Usage } from "../../../../sdk/index.ts";
import { BerthError } from "../../../../spec/errors.ts";
import type { Target } from "../../../scheduler/types.ts";
import { collect, newId, unixSeconds } from "../../common/answer.ts";
import { textContent } from "../../common/conversation.ts";
import { ModelName } from "../../common/fields.ts";
import { targetFor } from "../../common/target.ts";
import { type RouteContext, withBody } from "../../http/route.ts";
import { encodeUsage } from "./encoder.ts";
import { decodeResponse } from "./handlers.ts";
import { type Item, withContentList } from "./items.ts";
import { ResponseBody } from "./request.ts";
import { packSummary, summaryText } from "./summary.ts";

/** With the model's reasoning. One that writes more than this is repeating itself. */
const MAX_SUMMARY_TOKENS = 8192;

const ASK_FOR_SUMMARY =
  "Summarize the conversation so far for someone who will take over and cannot see it. Keep the goal, the " +
  "user's requirements, what was decided and done, what is left to do, and exact names, paths and numbers. " +
  "Reply with the summary only.";

const CompactBody = v.looseObject({ ...ResponseBody.entries, model: ModelName });

export const compactResponse = withBody(CompactBody, async (context, body) => {
  const { input, request } = await decodeResponse(context, body);
  const target = targetFor(context, body.model);
  const usage = { promptTokens: 0, cachedTokens: 0, completionTokens: 0 };
  const summary = await summarize({ context, target, request, usage }, request.input.messages);
  const { contextSize } = await context.inference.profile(target);
  const compaction = { id: newId("cmp_"), type: "compaction", encrypted_content: packSummary(summary) };
  return Response.json({
    id: newId("resp_"),
    object: "response.compaction",
    created_at: unixSeconds(),
    // At about four characters a token, the user's own words take at most a quarter of the window.
    output: [...keptMessages(input, contextSize), compaction],
    usage: encodeUsage(usage),
  });
});

/** All instructions, and as many of the user's latest messages as fit in `characters`. */
function keptMessages(input: readonly Item[], characters: number): object[] {
  let room = characters;
  const kept = input.toReversed().filter((item) => {
    if (item.type !== "message" || item.role === "assistant") return false;
    if (item.role === "user") room -= JSON.stringify(item.content).length;
    return item.role !== "user" || room >= 0;
  });
  return kept.reverse().map((item) => ({ ...withContentList(item), status: "completed" }));
}

interface Compaction {
  context: RouteContext;
  target: Target;
  request: GenerateRequest & { input: ChatInput };
  /** Of all the requests made so far. */
  usage: Usage;
}

/** A conversation that leaves no room for its summary is summarized in two steps, the older half first. */
async function summarize(compaction: Compaction, messages: readonly Message[]): Promise<string> {
  try {
    return await summarizeAtOnce(compaction, messages);
  } catch (error) {
    if (!BerthError.is(error, "context_length_exceeded")) throw error;
    const start = messages.findIndex(({ role }) => role !== "system");
    // The older half has two messages or more, so that each step is shorter. A result stays with its call.
    const middle = start + Math.max(2, Math.floor((messages.length - start) / 2));
    const canCut = ({ role }: Message, index: number): boolean => index >= start + 2 && role !== "tool";
    const later = messages.findIndex((message, index) => index >= middle && canCut(message, index));
    const cut = later >= 0 ? later : messages.findLastIndex(canCut);
    if (start < 0 || cut < 0) throw error;
    const older = summaryText(packSummary(await summarize(compaction, messages.slice(0, cut))));
    const standIn: Message = { role: "user", content: textContent(older) };
    return summarize(compaction, [...messages.slice(0, start), standIn, ...messages.slice(cut)]);
  }
}

async function summarizeAtOnce(
  { context, target, request, usage }: Compaction,
  history: readonly Message[],
): Promise<string> {
  // The instructions and tools stay as they were, so that the prompt is found in the cache.
  const input: ChatInput = {
    ...request.input,
    messages: [...history, { role: "user", content: textContent(ASK_FOR_SUMMARY) }],
    toolChoice: request.input.tools && "none",
  };
  const { sampling, cachePrompt } = request;
  const { text, finish } = await collect(
    context.inference.generate(target, { input, sampling, cachePrompt, maxTokens: MAX_SUMMARY_TOKENS }),
  );
  for (const key of ["promptTokens", "cachedTokens", "completionTokens"] as const)
    usage[key] += finish.usage[key];
  if (finish.reason !== "length" && text.trim() !== "") return text.trim();
  if (finish.reason === "length" && finish.usage.completionTokens < MAX_SUMMARY_TOKENS)
    throw new BerthError(
      "context_length_exceeded",
      "The context has no room for the summary. Raise its size.",
    );
  throw new BerthError(
    "engine_failed",
    `${target.model} wrote no whole summary. Try again, or use another model.`,
  );
}
