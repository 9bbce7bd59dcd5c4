import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { BerthError } from "../../../sdk/index.ts";

/** Opens a file, or else asks for its next samples. */
export interface DecoderRequest {
  open?: string;
}

export interface DecoderReply {
  seconds?: number;
  /** Left out at the end of the file. */
  samples?: Float32Array;
  error?: Pick<BerthError, "code" | "message">;
}

const ENTRY = new URL(
  `./decoder-thread-main.${import.meta.url.endsWith(".ts") ? "ts" : "js"}`,
  import.meta.url,
);
/** The slowest step is the first, which may scan two gigabytes for their duration. */
const STEP_LIMIT_MS = 60_000;

/** A thread that ended its last file well. Starting one takes longer than decoding a sentence. */
let spare: Worker | undefined;

function startThread(): Worker {
  const thread: Worker = new Worker(ENTRY).on("error", (error) => {
    console.error(error);
    if (spare === thread) spare = undefined;
  });
  return thread;
}

/** Has a thread ready for the first request. */
export function warmDecoderThread(): void {
  spare ??= startThread();
  spare.unref();
}

/** Decodes one file, on a thread of its own. A file that makes a decoder fail or spin costs only that thread. */
export class DecoderThread implements Disposable {
  readonly #worker = spare ?? startThread();
  #hasEnded = false;

  constructor(private readonly signal: AbortSignal) {
    spare = undefined;
    this.#worker.ref();
  }

  /** Gives the duration that the file claims. */
  async open(path: string): Promise<number | undefined> {
    return (await this.#ask({ open: path })).seconds;
  }

  async next(): Promise<Float32Array | undefined> {
    const { samples } = await this.#ask({});
    this.#hasEnded = samples === undefined;
    return samples;
  }

  [Symbol.dispose](): void {
    if (!this.#hasEnded || spare) return void this.#worker.terminate();
    spare = this.#worker;
    spare.unref();
  }

  async #ask(question: DecoderRequest): Promise<DecoderReply> {
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), STEP_LIMIT_MS);
    this.#worker.postMessage(question);
    try {
      const signal = AbortSignal.any([this.signal, late.signal]);
      const [answer] = (await once(this.#worker, "message", { signal })) as [DecoderReply];
      if (answer.error) throw new BerthError(answer.error.code, answer.error.message);
      return answer;
    } catch (error) {
      this.signal.throwIfAborted();
      throw late.signal.aborted
        ? new BerthError("invalid_request", "decoding it made no progress")
        : BerthError.from(error, "invalid_request");
    } finally {
      clearTimeout(timer);
    }
  }
}
