import { messageOf } from "../../../spec/errors.ts";
import { Channel } from "../../runtime/channel.ts";
import type { RouteContext } from "../http/route.ts";
import { sseFrame, streamResponse } from "../http/stream.ts";

/** A watcher that reads this far behind is cut off, so that it cannot grow the daemon. */
const MAX_BACKLOG = 10_000;
/** How soon a silent stream ends after its key is revoked. */
const RECHECK_MS = 2000;

/** Streams `first`, and then whatever `subscribe` sends, until the client leaves or loses its right to it. */
export function follow(
  { signal, reauthorize }: Pick<RouteContext, "signal" | "reauthorize">,
  contentType: string,
  first: string,
  subscribe: (send: (frame: string) => void, stop: () => void) => () => void,
): Promise<Response> {
  const frames = new Channel<string>();
  const send = (frame: string): void => (frames.length < MAX_BACKLOG ? frames.push(frame) : stop());
  const unsubscribe = subscribe(send, () => stop());
  const recheck = setInterval(send, RECHECK_MS, "");
  const stop = (): void => {
    unsubscribe();
    clearInterval(recheck);
    frames.close();
  };
  frames.push(first);
  if (signal.aborted) stop();
  signal.addEventListener("abort", stop, { once: true });

  async function* whileAllowed(): AsyncGenerator<string> {
    try {
      for await (const frame of frames) {
        await reauthorize();
        yield frame;
      }
    } finally {
      stop();
    }
  }
  const onError = (error: unknown): string =>
    contentType === "text/event-stream"
      ? sseFrame({ error: { message: messageOf(error) } }, "error")
      : `Error: ${messageOf(error)}\n`;
  return streamResponse(whileAllowed(), { contentType, signal, onError });
}
