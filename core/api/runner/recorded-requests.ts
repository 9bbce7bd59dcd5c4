import type { RequestRecord } from "../../observe/request-log.ts";

/** Docker's CLI fails on an event line of 64 KiB, and escaping can make a body six times as long. */
const SHORT_BODY_CHARACTERS = 5000;
const RECORDS_PER_MODEL = 10;
const ORIGINS: Readonly<Record<string, string>> = {
  ollama: "ollama/completion",
  anthropic: "anthropic/messages",
};

/** The latest requests of each model, in the shape of Docker Model Runner's `/engines/requests`. */
export function groupByModel(records: readonly RequestRecord[], bodies: "whole" | "short"): object[] {
  const fit = (text: string): string =>
    bodies === "short" && text.length > SHORT_BODY_CHARACTERS
      ? `${text.slice(0, SHORT_BODY_CHARACTERS)}… [${text.length - SHORT_BODY_CHARACTERS} more characters]`
      : text;
  const describe = (record: RequestRecord) => ({
    id: record.id,
    model: record.model,
    method: record.method,
    url: record.url,
    request: fit(shortenMedia(record.bodies?.request ?? "")),
    ...(record.error === undefined ? { response: fit(asCompletion(record)) } : { error: fit(record.error) }),
    timestamp: Math.floor(record.startedAt / 1000),
    status_code: record.status,
    user_agent: record.userAgent,
    origin: ORIGINS[record.dialect],
    request_id: record.callerRequestId,
    traceparent: record.traceparent,
    audio_seconds: record.audioSeconds,
    truncated_inputs: record.truncatedInputs,
  });
  return [...Map.groupBy(records, (record) => record.modelId ?? record.model)].map(([model, all]) => {
    const latest = all.slice(-RECORDS_PER_MODEL);
    return { count: latest.length, model, config: {}, records: latest.map(describe) };
  });
}

function shortenMedia(body: string): string {
  return body.replace(/(;base64,[\w+/]{100})[\w+/=]+/g, "$1…");
}

function asCompletion({ bodies, usage, finishReason, model }: RequestRecord): string {
  const message = bodies && {
    role: "assistant",
    content: bodies.text,
    reasoning_content: bodies.reasoning || undefined,
    tool_calls:
      bodies.toolCalls.length > 0
        ? bodies.toolCalls.map(({ id, ...call }) => ({ id, type: "function", function: call }))
        : undefined,
  };
  return JSON.stringify({
    model,
    choices: finishReason && [{ index: 0, message, finish_reason: finishReason.replace("-", "_") }],
    usage: usage && {
      prompt_tokens: usage.promptTokens,
      completion_tokens: usage.completionTokens,
      total_tokens: usage.promptTokens + usage.completionTokens,
    },
  });
}
