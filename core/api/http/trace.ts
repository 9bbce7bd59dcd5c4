import type { CallerTrace } from "../../observe/request-log.ts";

/** Visible ASCII, so that an ID cannot pose as more fields of the log. */
const REQUEST_ID = /^[!-~]{1,200}$/;
/** W3C Trace Context. Later versions may add fields. */
const TRACEPARENT = /^(?!ff)[\da-f]{2}-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}(-[!-~]{1,200})?$/;

/** What the caller knows this request by. A malformed value is ignored, as Trace Context prescribes. */
export function traceOf({ headers }: Request): CallerTrace {
  const read = (name: string, form: RegExp): string | undefined => form.exec(headers.get(name) ?? "")?.[0];
  return { callerRequestId: read("x-request-id", REQUEST_ID), traceparent: read("traceparent", TRACEPARENT) };
}
