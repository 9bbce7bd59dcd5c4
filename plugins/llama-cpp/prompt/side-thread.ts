import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { BerthError } from "../../../sdk/index.ts";
import type { ChatModel } from "../../shared/chat/types.ts";
import { Mutex } from "../../shared/mutex.ts";
import type { decodeImage } from "../vision/decode.ts";
import type { Renderer } from "./render.ts";

export interface Tasks {
  render: Renderer["render"];
  decodeImage: typeof decodeImage;
}

export interface SideTask {
  name: keyof Tasks;
  argument: unknown;
}

export type Reply = { result: unknown } | { error: Pick<BerthError, "code" | "message" | "details"> };

const ENTRY = new URL(`./side-thread-main.${import.meta.url.endsWith(".ts") ? "ts" : "js"}`, import.meta.url);

/** Does a large request's work in JavaScript where running answers do not wait for it. */
export class SideThread implements AsyncDisposable {
  readonly #model: ChatModel;
  readonly #mutex = new Mutex();
  #worker: Worker | undefined;

  constructor(model: ChatModel) {
    this.#model = model;
  }

  start(): Worker {
    this.#worker ??= new Worker(ENTRY, { workerData: this.#model }).on("error", () => {
      this.#worker = undefined;
    });
    return this.#worker;
  }

  run<Name extends keyof Tasks>(
    name: Name,
    argument: Parameters<Tasks[Name]>[0],
    signal: AbortSignal,
  ): Promise<Awaited<ReturnType<Tasks[Name]>>> {
    return this.#mutex.hold(async (): Promise<Awaited<ReturnType<Tasks[Name]>>> => {
      signal.throwIfAborted();
      const worker = this.start();
      worker.postMessage({ name, argument } satisfies SideTask);
      // Ending the thread is the only way to stop its work.
      const [reply] = (await once(worker, "message", { signal }).catch(async (error: unknown) => {
        await this[Symbol.asyncDispose]();
        throw signal.aborted ? signal.reason : error;
      })) as [Reply];
      if ("result" in reply) return reply.result as never;
      throw new BerthError(reply.error.code, reply.error.message, { details: reply.error.details });
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const worker = this.#worker;
    this.#worker = undefined;
    await worker?.terminate();
  }
}
