import { BerthError } from "../../../spec/errors.ts";
import { HEARTBEAT_MS } from "../common/answer.ts";
import type { Dialect, RouteContext } from "../http/route.ts";
import { statusOf } from "../http/status.ts";
import { sseFrame, streamResponse } from "../http/stream.ts";

const TYPE_BY_STATUS: Readonly<Record<number, string>> = {
  401: "authentication_error",
  403: "permission_error",
  429: "rate_limit_error",
};

export function encodeError(error: BerthError) {
  const status = statusOf(error);
  return {
    message: error.message,
    type: TYPE_BY_STATUS[status] ?? (status < 500 ? "invalid_request_error" : "server_error"),
    param: error.details.field ?? error.details.setting ?? null,
    code: error.details.openaiCode ?? error.code,
  };
}

export const openaiDialect: Dialect = {
  name: "openai",
  errorResponse: (error) => Response.json({ error: encodeError(error) }, { status: statusOf(error) }),
};

export function eventStream(
  frames: AsyncIterable<string>,
  { signal, inference }: RouteContext,
): Promise<Response> {
  return streamResponse(frames, {
    contentType: "text/event-stream",
    signal,
    queued: inference.queued,
    onError: (error) => sseFrame({ error: encodeError(BerthError.from(error)) }),
    heartbeat: { everyMs: HEARTBEAT_MS, frame: () => ": keep-alive\n\n" },
  });
}
