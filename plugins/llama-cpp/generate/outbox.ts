import { BerthError, type Part } from "../../../sdk/index.ts";

/**
 * After an answer's first words, its parts go out together at this pace. Sent at once, they would wake the daemon
 * and the client at every step, on cores that the step's threads need, or that are starting a GPU's next step.
 */
const PACE_MS = 32;

/** The parts that the loop has made for a request, and its caller has not yet taken. */
export class Outbox {
  /** True once the answer has finished, failed, or lost its caller. */
  over = false;
  readonly #parts: Part[] = [];
  readonly #paced: boolean;
  #spoke = false;
  #delivery: ReturnType<typeof setTimeout> | undefined;
  #failure: BerthError | undefined;
  #wake: (() => void) | undefined;

  constructor(paced: boolean) {
    this.#paced = paced;
  }

  emit(...parts: Part[]): void {
    if (this.over) return;
    this.#parts.push(...parts);
    this.over = parts.at(-1)?.type === "finish";
    // Not at once: the loop starts a GPU's next step first, and the caller is served while that runs.
    if (this.over || !this.#paced || !this.#spoke) setImmediate(() => this.#wake?.());
    else this.#delivery ??= setTimeout(() => this.#deliver(), PACE_MS);
    this.#spoke ||= parts.some(({ type }) => type !== "start" && type !== "logprobs");
  }

  #deliver(): void {
    this.#delivery = undefined;
    this.#wake?.();
  }

  fail(error: unknown): void {
    if (this.over) return;
    this.#failure = BerthError.from(error, "engine_failed");
    this.over = true;
    this.#wake?.();
  }

  /** The loop never waits for the caller: at most one context's worth of parts can pile up. */
  async *parts(signal: AbortSignal): AsyncGenerator<Part> {
    const cancel = (): void => this.fail(new BerthError("cancelled", "The request was cancelled."));
    if (signal.aborted) cancel();
    signal.addEventListener("abort", cancel);
    try {
      while (this.#parts.length > 0 || !this.over) {
        if (this.#parts.length > 0) yield* this.#parts.splice(0);
        else {
          await new Promise<void>((resolve) => {
            this.#wake = resolve;
          });
        }
      }
      if (this.#failure) throw this.#failure;
    } finally {
      signal.removeEventListener("abort", cancel);
      this.over = true;
    }
  }
}
