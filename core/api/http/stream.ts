import { BerthError } from "../../../spec/errors.ts";

/** Asks a reverse proxy to pass each frame on at once. */
const NO_BUFFERING = "x-accel-buffering";

/** The longest that a queued request goes without a status. Common proxies give up after 60 s. */
export const MAX_UNANSWERED_MS = 50_000;

const failures = new WeakMap<Response, BerthError>();

export interface StreamOptions {
  contentType: string;
  /** The route's signal. It ends the source, since a runtime may never call the stream's `cancel`. */
  signal: AbortSignal;
  /** The last frame, for a failure after the status has gone out. */
  onError(error: unknown): string;
  /** A frame to send when the source has been silent for `everyMs`. */
  heartbeat?: { everyMs: number; frame(): string };
  /** `Inference.queued`. With it, the status and the heartbeat need not wait for the first frame. */
  queued?: Promise<void>;
}

/**
 * Streams text frames as bytes. It waits for the first frame, so a failure before it is thrown and gets a
 * real status, unless the request has been queued for a whole heartbeat. The source is read only as fast as the client reads, and is ended exactly once.
 */
export async function streamResponse(
  frames: AsyncIterable<string>,
  options: StreamOptions,
): Promise<Response> {
  const source = frames[Symbol.asyncIterator]();
  const encoder = new TextEncoder();
  let pending: Promise<IteratorResult<string>> | undefined = source.next();
  const isLate = (await firstStep(pending, options)) === undefined;

  let ended = false;
  const end = (): void => {
    if (ended) return;
    ended = true;
    source.return?.().catch(() => undefined);
  };
  if (options.signal.aborted) end();
  options.signal.addEventListener("abort", end, { once: true });

  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      if (isLate && options.heartbeat) controller.enqueue(encoder.encode(options.heartbeat.frame()));
    },
    async pull(controller) {
      let frame: string | undefined;
      let last = false;
      try {
        while (!frame && !last) {
          pending ??= source.next();
          const step = await orSilence(pending, options.heartbeat?.everyMs);
          if (step === undefined) frame = options.heartbeat?.frame();
          else {
            pending = undefined;
            last = step.done === true;
            frame = step.done ? undefined : step.value;
          }
        }
      } catch (error) {
        if (!ended) failures.set(response, BerthError.from(error));
        frame = ended ? undefined : options.onError(error);
        last = true;
      }
      if (frame) controller.enqueue(encoder.encode(frame));
      if (last) controller.close();
    },
    cancel: end,
  });
  const response = new Response(body, {
    headers: { "content-type": options.contentType, "cache-control": "no-cache", [NO_BUFFERING]: "no" },
  });
  return response;
}

/** Undefined if the status must go out without it. */
async function firstStep<T>(step: Promise<T>, { heartbeat, queued }: StreamOptions): Promise<T | undefined> {
  if (!heartbeat || !queued) return step;
  await orSilence(Promise.race([step, queued]), MAX_UNANSWERED_MS - heartbeat.everyMs);
  return orSilence(step, heartbeat.everyMs);
}

/** What broke a stream after its status had gone out. */
export function streamFailure(response: Response): BerthError | undefined {
  return failures.get(response);
}

export function isStreamed(response: Response): boolean {
  return response.headers.has(NO_BUFFERING);
}

export async function orSilence<T>(step: Promise<T>, ms: number | undefined): Promise<T | undefined> {
  if (ms === undefined) return step;
  let timer: ReturnType<typeof setTimeout> | undefined;
  const silence = new Promise<undefined>((resolve) => {
    timer = setTimeout(() => resolve(undefined), ms);
  });
  return Promise.race([step, silence]).finally(() => clearTimeout(timer));
}

export function sseFrame(data: unknown, event?: string): string {
  return `${event ? `event: ${event}\n` : ""}data: ${JSON.stringify(data)}\n\n`;
}

export function jsonLine(data: unknown): string {
  return `${JSON.stringify(data)}\n`;
}
