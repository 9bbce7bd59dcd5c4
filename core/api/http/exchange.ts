import { randomUUID } from "node:crypto";
import { BerthError, isOutOfFiles } from "../../../spec/errors.ts";
import type { CallerTrace, RequestRecorder } from "../../observe/request-log.ts";
import type { Services } from "../../services.ts";
import type { Peer } from "../access/peer.ts";
import { whenSent } from "./completion.ts";
import type { RouteMatch } from "./patterns.ts";
import type { Dialect } from "./route.ts";
import { ERROR_CODE_HEADER, statusOf } from "./status.ts";
import { streamFailure } from "./stream.ts";
import { traceOf } from "./trace.ts";

/**
 * One request, from its arrival to the last byte of its answer. As a `Request` it is only a method and a tidied
 * path, since Elysia would read a body before any guard has run, and misreads a URL with a short host name.
 */
export class Exchange extends Request {
  readonly id = `req_${randomUUID().replaceAll("-", "").slice(0, 24)}`;
  /** Aborted when the client leaves. */
  readonly client = new AbortController();
  readonly trace: CallerTrace;
  match?: RouteMatch;
  /** Set once the guards have passed the request. */
  recorder?: RequestRecorder;
  /** Set once the guard has passed it. */
  origin?: string;
  private readonly startedAt = performance.now();

  constructor(
    readonly original: Request,
    readonly target: URL,
    readonly peer: Peer,
    private readonly services: Pick<Services, "log" | "requests">,
  ) {
    super(`http://localhost${target.pathname}`, { method: original.method });
    this.trace = traceOf(original);
  }

  answer(response: Response, failure?: BerthError): Response {
    const { headers } = response;
    // OpenAI's clients read the first name, and Anthropic's the second.
    headers.set("x-request-id", this.trace.callerRequestId ?? this.id);
    headers.set("request-id", this.id);
    if (this.trace.traceparent) headers.set("traceparent", this.trace.traceparent);
    headers.set("x-content-type-options", "nosniff");
    if (this.origin !== undefined) {
      headers.set("access-control-allow-origin", this.origin);
      headers.set("access-control-expose-headers", "*");
      headers.append("vary", "Origin");
    }
    return whenSent(response, this.client, () =>
      this.record(response, failure ?? this.clientLeft() ?? streamFailure(response)),
    );
  }

  fail(thrown: unknown, dialect: Dialect): Response {
    const error = this.clientLeft() ?? BerthError.from(thrown);
    if (error.code === "internal")
      this.services.log.logger.error(`${this.id} ${(thrown as Error)?.stack ?? thrown}`);
    const response = dialect.errorResponse(error);
    response.headers.set(ERROR_CODE_HEADER, error.code);
    // Past the guards, a refusal is a registry's or a hub's, and no key of ours would help.
    const isOurRefusal = error.code === "unauthorized" && this.recorder === undefined;
    if (isOurRefusal) response.headers.set("www-authenticate", "Bearer");
    // A connection that stayed open would keep the file that the client's next try needs.
    if (isOutOfFiles(error)) response.headers.set("connection", "close");
    const { retryAfterSeconds, resetsAt } = error.details;
    if (retryAfterSeconds !== undefined) response.headers.set("retry-after", String(retryAfterSeconds));
    // OpenAI's and Anthropic's SDKs would otherwise try again, or sleep until the quota resets.
    if (resetsAt !== undefined) response.headers.set("x-should-retry", "false");
    return this.answer(response, error);
  }

  private clientLeft(): BerthError | undefined {
    return this.client.signal.aborted ? new BerthError("cancelled", "The client left.") : undefined;
  }

  private record(response: Response, failure: BerthError | undefined): void {
    const status = failure && response.ok ? statusOf(failure) : response.status;
    this.recorder?.end(status, failure);
    const took = `${Math.round(performance.now() - this.startedAt)}ms`;
    const { callerRequestId, traceparent } = this.trace;
    const line = [
      this.id,
      this.method,
      this.target.pathname,
      status,
      took,
      callerRequestId && `x-request-id=${callerRequestId}`,
      traceparent && `traceparent=${traceparent}`,
      failure && this.services.requests.describe(failure),
    ];
    // Consoles and health checks poll, and would drown the rest.
    const isRoutine =
      (status < 400 || failure?.code === "cancelled") && ["GET", "HEAD"].includes(this.method);
    this.services.log.logger[isRoutine ? "debug" : "info"](line.filter(Boolean).join(" "));
  }
}
