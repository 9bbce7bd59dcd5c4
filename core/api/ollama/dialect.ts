import { messageOf } from "../../../spec/errors.ts";
import { HEARTBEAT_MS } from "../common/answer.ts";
import type { Dialect } from "../http/route.ts";
import { statusOf } from "../http/status.ts";
import { jsonLine, streamResponse } from "../http/stream.ts";

export const ollamaDialect: Dialect = {
  name: "ollama",
  errorResponse: (error) => Response.json({ error: error.message }, { status: statusOf(error) }),
};

/** NDJSON has no comments, so a heartbeat is a line that adds nothing. */
export function lineStream(
  lines: AsyncIterable<string>,
  signal: AbortSignal,
  heartbeat?: () => string,
  queued?: Promise<void>,
): Promise<Response> {
  return streamResponse(lines, {
    contentType: "application/x-ndjson",
    signal,
    queued,
    onError: (error) => jsonLine({ error: messageOf(error) }),
    heartbeat: heartbeat && { everyMs: HEARTBEAT_MS, frame: heartbeat },
  });
}

export function nanoseconds(ms: number): number {
  return Math.round(ms * 1e6);
}
