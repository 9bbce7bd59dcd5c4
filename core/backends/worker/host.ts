import { connect, type Socket } from "node:net";
import type { Backend, Progress } from "../../../sdk/index.ts";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { killGroup } from "../../runtime/process-group.ts";
import { socketOf } from "../../runtime/socket.ts";
import { denialDetails } from "../sandbox/denial.ts";
import { hostedBackend } from "./hosted-backend.ts";
import { CHANNEL_FD, type Method, readLines, sendMessage, type ToWorker } from "./protocol.ts";

/** Often enough for a bar. Engines report at every tensor and every step. */
const PROGRESS_MS = 100;

function progressSender(socket: Socket): (progress: Progress) => void {
  let sentAt = Number.NEGATIVE_INFINITY;
  let unfinished = false;
  return ({ phase, done, total }) => {
    if (done < total ? performance.now() - sentAt < PROGRESS_MS : !unfinished) return;
    [sentAt, unfinished] = [performance.now(), done < total];
    sendMessage(socket, { progress: { phase, done: Number(done), total: Number(total) } });
  };
}

/** The worker's side: answers the daemon's calls on one backend until the daemon hangs up. */
export function runWorker(channel: string, builtins: readonly Backend[]): void {
  const socket = channel === String(CHANNEL_FD) ? socketOf(CHANNEL_FD) : connect(channel);
  const running = new Map<number, { controller: AbortController; finished: Promise<void> }>();
  const fatal = (error: unknown): void => {
    console.error(error);
    sendMessage(socket, { fatal: messageOf(error) });
  };
  const api = hostedBackend(builtins, fatal, progressSender(socket));

  async function answer(id: number, method: Method, argument: unknown, signal: AbortSignal): Promise<void> {
    try {
      // Cancelled calls may still be winding down, and an engine is promised a quiet close.
      if (method === "close") await Promise.all([...running.values()].map((call) => call.finished));
      const result: unknown = await (api[method] as (input: unknown, signal: AbortSignal) => unknown)(
        argument,
        signal,
      );
      const isStream = typeof result === "object" && result !== null && Symbol.asyncIterator in result;
      for await (const item of isStream ? (result as AsyncIterable<unknown>) : [result]) {
        if (signal.aborted) break;
        sendMessage(socket, { id, item });
      }
      sendMessage(socket, { id, done: true });
    } catch (thrown) {
      if (!BerthError.is(thrown) && !signal.aborted) console.error(thrown);
      const { code, message, details } = BerthError.from(thrown, "engine_failed");
      sendMessage(socket, {
        id,
        error: { code, message, details: { ...details, ...denialDetails(thrown) } },
      });
    }
  }

  readLines(socket, (line) => {
    const message = JSON.parse(line) as ToWorker;
    if ("cancel" in message) return running.get(message.id)?.controller.abort();
    const controller = new AbortController();
    const finished = answer(message.id, message.method, message.argument, controller.signal);
    running.set(message.id, { controller, finished: finished.finally(() => running.delete(message.id)) });
  });
  socket
    .on("error", () => undefined)
    .on("close", () => {
      killGroup(process.pid);
      process.exit(1);
    });
  process.on("uncaughtException", fatal).on("unhandledRejection", fatal);
  // A service manager signals every process at once; the daemon stops us once running answers end.
  for (const signal of ["SIGTERM", "SIGHUP"]) process.on(signal, () => undefined);
}
