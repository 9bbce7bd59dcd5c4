import { BerthError } from "../../../../spec/errors.ts";
import { newId } from "../../common/answer.ts";
import { invalid } from "../../common/fields.ts";
import type { RouteContext } from "../../http/route.ts";
import type { Item } from "./items.ts";
import type { ResponseBody } from "./request.ts";
import { ResponseStorage, type StoredResponse, socketTurns } from "./storage.ts";

export const responseStorage = new ResponseStorage();
export const NOT_STORED = "is not stored. Responses last an hour from their last use, and not past a restart";

/** The items of the response that this one continues, and then its own. */
export function conversationOf(context: RouteContext, body: ResponseBody): Item[] {
  let known: ReturnType<ResponseStorage["items"]> | undefined;
  const fresh = (body.input ?? []).map((item): Item => {
    if (item.type !== "item_reference") return { ...item, id: item.id ?? newId("item_") };
    known ??= responseStorage.items(context.caller.cacheScope);
    const stored = known.get(item.id);
    if (!stored) throw invalid("input", `the item "${item.id}" is named twice, or ${NOT_STORED}`);
    // Repeats would let a small request grow without limit.
    known.delete(item.id);
    return stored;
  });
  if (!body.previous_response_id) return fresh;
  const { input, response } = previousResponse(context, body.previous_response_id);
  const items = [...input, ...response.output, ...fresh];
  checkResultsHaveCalls(fresh, items);
  return items;
}

function previousResponse({ request, caller }: RouteContext, id: string): StoredResponse {
  const latest = socketTurns.get(request)?.latest;
  const found = latest?.response.id === id ? latest : responseStorage.get(caller.cacheScope, id);
  if (found) return found;
  throw new BerthError("invalid_request", `Invalid request: previous_response_id: "${id}" ${NOT_STORED}`, {
    details: { field: "previous_response_id", openaiCode: "previous_response_not_found" },
  });
}

/** A client that sends its own history may have trimmed a call away. Berth's copy is whole, so here it is a mistake. */
function checkResultsHaveCalls(fresh: readonly Item[], all: readonly Item[]): void {
  const calls = new Set(all.map((item) => item.type.endsWith("_call") && "call_id" in item && item.call_id));
  for (const item of fresh) {
    const isResult = item.type === "function_call_output" || item.type === "custom_tool_call_output";
    if (isResult && !calls.has(item.call_id))
      throw invalid("input", `the conversation has no call "${item.call_id}" for this result to answer`);
  }
}
