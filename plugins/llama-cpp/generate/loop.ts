import { setImmediate } from "node:timers/promises";
import { BerthError, type LoadContext } from "../../../sdk/index.ts";
import type { Mutex } from "../../shared/mutex.ts";
import type { ContextMemory } from "../cache/memory.ts";
import type { PromptCache } from "../cache/prompt-cache.ts";
import { NoRoom } from "../native/context.ts";
import type { Speculator } from "../speculation/speculator.ts";
import type { Job } from "./job.ts";
import { decide, type Snapshot } from "./policy.ts";
import { Queue, type Ticket } from "./queue.ts";
import { runStep } from "./step.ts";

/** Prompt tokens in a step that other answers wait for, on a CPU. Its fast attention kernel needs 64. */
const CPU_CHUNK_TOKENS = 64;
/** Long enough that the next request of a burst does not find a save in its way. */
const IDLE_SAVE_DELAY_MS = 500;

interface LoopParts {
  memory: ContextMemory;
  cache: PromptCache;
  mutex: Mutex;
  speculator: Speculator;
  onProgress: LoadContext["onProgress"];
  onFailure(error: BerthError): void;
}

/**
 * Carries out what the policy decides, one action at a time. Whatever may take long, such as the disk or the
 * projector, goes on beside the loop and wakes it when it is done.
 */
export class DecodeLoop {
  readonly #parts: LoopParts;
  readonly #queue: Queue;
  /** The loop itself while it runs, and the work that it has started beside itself. */
  readonly #tasks = new Set<Promise<void>>();
  #running = false;
  /** Whether something has happened since the policy was last asked. */
  #due = false;
  /** Whether llama.cpp had no room for the last step, and nothing has been freed since. */
  #refused = false;
  #steps = 0;
  #idleTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(parts: LoopParts) {
    this.#parts = parts;
    this.#queue = new Queue(parts.memory, parts.cache);
    parts.cache.onRoom = () => this.#resume();
  }

  submit(job: Job): void {
    this.#queue.add(job);
    this.wake();
  }

  /** To be called when a job may have ended outside a step. */
  wake(): void {
    clearTimeout(this.#idleTimer);
    this.#due = true;
    if (this.#running) return;
    this.#running = true;
    this.#track(this.#work());
  }

  async close(): Promise<void> {
    this.#failAll(new BerthError("cancelled", "The model was unloaded."));
    while (this.#tasks.size > 0) await Promise.all(this.#tasks);
    clearTimeout(this.#idleTimer);
    await this.#parts.speculator.costs.remember();
    await this.#parts.cache.close();
  }

  #track(work: Promise<void>): void {
    const task = work.catch((error: unknown) => this.#abandon(error)).finally(() => this.#tasks.delete(task));
    this.#tasks.add(task);
  }

  /** Something beside the loop has ended, and may have freed cells. */
  #resume(): void {
    this.#refused = false;
    this.wake();
  }

  async #work(): Promise<void> {
    const { mutex, memory } = this.#parts;
    let stepped = false;
    while (this.#due) {
      // Callers are served while a GPU works on the next step. A step on the CPU may block the event loop.
      if (!(stepped && memory.context.accelerated)) await setImmediate();
      stepped = await mutex
        .hold(() => this.#act())
        .catch((error: unknown) => {
          this.#abandon(error);
          return false;
        });
    }
    this.#running = false;
    if (this.#queue.tickets.length === 0)
      this.#idleTimer = setTimeout(() => this.#track(this.#saveWhileIdle()), IDLE_SAVE_DELAY_MS);
  }

  /** Follows the policy up to the next step, and says whether there was one. */
  async #act(): Promise<boolean> {
    let started = false;
    for (;;) {
      this.#due = false;
      this.#retire();
      const action = decide(this.#snapshot());
      if (action.type === "start") {
        this.#track(this.#queue.start(action.job).finally(() => this.#resume()));
        started = true;
      } else if (action.type === "park") {
        if (this.#refused && this.#queue.runs.length < 2) throw new NoRoom();
        if (action.job.run) this.#parts.speculator.release(action.job.run);
        this.#queue.park(action.job);
        this.#refused = false;
      } else if (action.type === "displace") {
        this.#track(this.#parts.cache.displaceIdle());
      } else {
        this.#due = started || action.type === "step";
        // Yielding once lets the slots that were just taken be filled, so that their jobs join the same step.
        if (started || action.type === "wait") return false;
        await this.#step(action.shares, action.spare);
        return true;
      }
    }
  }

  #retire(): void {
    const ended = this.#queue.retire();
    if (ended.length > 0) this.#refused = false;
    if (ended.some(({ job, run }) => run && !job.answering)) this.#report();
    for (const { run } of ended) if (run) this.#parts.speculator.release(run);
    this.#queue.review();
    for (const run of this.#queue.runs) run.prepareImage(() => this.wake());
  }

  #snapshot(): Snapshot<Ticket> {
    const { cache, memory } = this.#parts;
    const { runs, tickets } = this.#queue;
    const answering = runs.filter(({ job }) => job.answering).length;
    const chunk = answering > 0 && !memory.weights.offloaded ? 2 * answering + CPU_CHUNK_TOKENS : Infinity;
    const { free, idle } = cache.cellsBeside(runs.map(({ slot }) => slot));
    return {
      jobs: tickets,
      freeSlots: cache.slots.filter(({ busy }) => !busy).length,
      batch: Math.min(memory.batchSize, chunk),
      cells: { total: memory.cells, free, idle, refused: this.#refused },
      canDisplace: cache.canDisplace,
      steps: this.#steps,
    };
  }

  async #step(shares: Map<Ticket, number>, spare: number): Promise<void> {
    const work = [...shares].flatMap(([{ run }, count]) => (run ? { run, count } : []));
    const reading = work.some(({ run }) => !run.job.answering);
    this.#steps++;
    try {
      await runStep(this.#parts, work, spare);
    } catch (error) {
      if (!(error instanceof NoRoom)) throw error;
      this.#refused = true;
    }
    if (reading) this.#report();
  }

  #report(): void {
    const reading = this.#queue.runs.filter(({ job }) => !job.answering);
    const done = reading.reduce((sum, { slot, cached = 0 }) => sum + slot.length - cached, 0);
    const total = reading.reduce((sum, { backlog }) => sum + backlog, done);
    this.#parts.onProgress?.({ phase: "prompt", done, total });
  }

  async #saveWhileIdle(): Promise<void> {
    const { cache, speculator } = this.#parts;
    await speculator.costs.remember();
    for (const slot of cache.slots) if (this.#queue.tickets.length === 0) await cache.saver.saveIfGrown(slot);
  }

  #failAll(error: BerthError): void {
    for (const { job } of this.#queue.tickets) job.outbox.fail(error);
    this.wake();
  }

  /** After a failed step the native state is unknown, so none of it may be used or saved. */
  #abandon(cause: unknown): void {
    const message = `llama.cpp failed: ${BerthError.from(cause).message}. The next request reloads the model.`;
    const error = new BerthError("engine_failed", message, { cause });
    for (const slot of this.#parts.cache.slots) slot.shareable = false;
    this.#failAll(error);
    this.#parts.onFailure(error);
  }
}
