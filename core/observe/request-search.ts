import { displayName } from "../../spec/reference.ts";
import { passagesOf } from "./passages.ts";
import type { RequestRecord } from "./request-log.ts";

/** How much more of a prompt another key must have had cached, for that to be worth naming. */
const NOTABLE_SHARE = 0.25;

function promptOf({ bodies }: RequestRecord): string {
  const passages = passagesOf(bodies?.request ?? "");
  // A body that was cut short is no longer JSON.
  return passages.map(({ text }) => text).join("\n") || (bodies?.request ?? "");
}

/** Whether each word of `filter` is in the request's labels, its prompt or its answer. */
export function matchesFilter(record: RequestRecord, filter: string): boolean {
  const { id, model, modelName, caller, userAgent, dialect, status, bodies } = record;
  const labels = [id, model, modelName && displayName(modelName), caller, userAgent, dialect, status];
  const calls = bodies?.toolCalls.flatMap((call) => [call.name, call.arguments]) ?? [];
  const text = [...labels, promptOf(record), bodies?.reasoning, bodies?.text, ...calls]
    .join(" ")
    .toLowerCase();
  return filter
    .toLowerCase()
    .split(/\s+/)
    .every((word) => text.includes(word));
}

/** The caller whose earlier prompt would have spared this request much of its work, had they shared an API key. */
export function cachedForOtherKey(
  record: RequestRecord,
  records: readonly RequestRecord[],
): string | undefined {
  const [prompt, { usage }] = [promptOf(record), record];
  if (prompt === "" || !usage?.promptTokens) return undefined;
  const share = usage.cachedTokens / usage.promptTokens + NOTABLE_SHARE;
  if (share > 1) return undefined;
  const start = prompt.slice(0, Math.ceil(share * prompt.length));
  return records
    .slice(0, records.indexOf(record))
    .findLast(
      (other) =>
        other.modelId === record.modelId &&
        other.keyName !== record.keyName &&
        other.finishReason !== undefined &&
        promptOf(other).startsWith(start),
    )?.caller;
}
