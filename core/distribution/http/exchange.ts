import type { Dispatcher } from "undici/index.js";
import { Channel } from "../../runtime/channel.ts";
import type { HttpResponse } from "./types.ts";

/** How far a connection may run ahead of its reader. */
const BUFFER_BYTES = 1 << 20;
/** An unwanted body this short is read to its end, which keeps the connection for the next request. */
const DRAIN_BYTES = 16 << 10;

/**
 * One request and its answer. undici's own body stream copies its chunks and, when the connection breaks,
 * drops the ones still unread. This one hands over every byte that arrived, and only then the error.
 */
export class RoundTrip implements Dispatcher.DispatchHandler {
  private readonly head = Promise.withResolvers<HttpResponse>();
  readonly response = this.head.promise;
  private readonly unread = new Channel<Uint8Array>();
  private unreadBytes = 0;
  private discarded = false;
  private controller: Dispatcher.DispatchController | undefined;
  private finished = false;

  constructor(
    private readonly url: URL,
    private readonly signal: AbortSignal,
    private readonly explain: (error: Error) => Error,
  ) {
    signal.addEventListener("abort", this.cancel);
  }

  /** Passes an upload through, and fails if the server stops taking it. undici only times the answer. */
  async *watch(body: AsyncIterable<Uint8Array>, stallMs: number): AsyncGenerator<Uint8Array> {
    const stalled = (): void => this.abort(this.explain(new Error("the connection stalled")));
    for await (const chunk of body) {
      const timer = setTimeout(stalled, stallMs);
      try {
        yield chunk;
      } finally {
        clearTimeout(timer);
      }
    }
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller;
    if (this.finished) controller.abort(new Error("Cancelled"));
  }

  onResponseStart(_: unknown, status: number, headers: Record<string, string | string[] | undefined>): void {
    if (status < 200) return;
    this.head.resolve({
      url: this.url,
      status,
      header: (name) => [headers[name] ?? []].flat().join(", ") || undefined,
      body: this.chunks(),
      discard: () => {
        this.discarded = true;
        if (this.unreadBytes > DRAIN_BYTES) this.cancel();
      },
    });
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Uint8Array): void {
    this.unread.push(chunk);
    this.unreadBytes += chunk.length;
    if (this.discarded && this.unreadBytes > DRAIN_BYTES) this.cancel();
    else if (this.unreadBytes >= BUFFER_BYTES) controller.pause();
  }

  onResponseEnd(): void {
    this.finish();
  }

  onResponseError(_: unknown, error: Error): void {
    if (!this.finished) this.finish(this.explain(error));
  }

  private readonly cancel = (): void => this.abort(this.signal.reason ?? new Error("Cancelled"));

  private abort(error: Error): void {
    if (this.finished) return;
    this.finish(error);
    this.controller?.abort(error);
  }

  private finish(error?: unknown): void {
    this.finished = true;
    this.signal.removeEventListener("abort", this.cancel);
    if (error) this.head.reject(error);
    this.unread.close(error);
  }

  private async *chunks(): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of this.unread) {
        this.unreadBytes -= chunk.length;
        if (!this.finished && this.unreadBytes < BUFFER_BYTES / 2) this.controller?.resume();
        yield chunk;
      }
    } finally {
      this.cancel();
    }
  }
}
