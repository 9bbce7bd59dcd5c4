import { BerthError, messageOf } from "../../spec/errors.ts";
import { FailedTrial } from "../backends/sandbox/trials.ts";
import type { EngineFacts } from "../backends/worker/protocol.ts";
import type { Worker } from "../backends/worker/worker.ts";
import type { Logger } from "../log.ts";
import { planEviction } from "./memory-plan.ts";
import { placementOf } from "./placement.ts";
import type { LoadPlan } from "./planner.ts";
import { Runner, type Spread } from "./runner.ts";

const RETRY_AFTER_SECONDS = 2;
/** The longest delay that a timer takes. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** A request's hold on a loaded model, which is not unloaded until every lease is disposed. */
export interface Lease extends Disposable {
  runner: Runner;
  engine: EngineFacts;
}

export interface SchedulerOptions {
  maxQueue: number;
  logger: Logger;
  takeWorker(plan: LoadPlan, failedTrial?: FailedTrial): Worker;
  /** Called when no model is loading or answering. */
  onQuiet?(): void;
}

/** A request whose model is neither loaded nor loading, or takes no new requests. */
interface Waiter {
  plan: LoadPlan;
  /** How its last load failed in the sandbox, if the next may be tried outside. */
  failedTrial?: FailedTrial;
  admit(runner: Runner): void;
  refuse(error: unknown): void;
}

/**
 * Decides which models are loaded. Every change goes through `advance`, which is synchronous, so no decision
 * rests on a state that has changed meanwhile.
 *
 * Models that do not fit together take turns, in the order of their oldest waiting requests. A turn serves every
 * request that came before its load ended. So a request waits for the answers under way, and for at most one turn
 * of each model that was asked for before it.
 */
export class Scheduler {
  readonly runners = new Set<Runner>();
  private waiters: Waiter[] = [];
  /** Set by a daemon, which may have nodes. */
  spread?: Spread;
  private preloads: readonly LoadPlan[] = [];
  private closed?: PromiseWithResolvers<void>;

  constructor(private readonly options: SchedulerOptions) {}

  /** Requests that wait for memory, for a load or for a slot. */
  get queueLength(): number {
    const overflow = (runner: Runner): number => Math.max(0, runner.leases - runner.plan.shape.slots);
    return [...this.runners].reduce((sum, runner) => sum + overflow(runner), this.waiters.length);
  }

  async acquire(plan: LoadPlan, signal: AbortSignal, failedTrial?: FailedTrial): Promise<Lease> {
    try {
      return await this.lease(plan, signal, failedTrial);
    } catch (error) {
      if (error instanceof FailedTrial) return this.acquire(plan, signal, error);
      // The plan may have counted too little memory, so unload the idle models and try once more.
      const idle = [...this.runners].filter((runner) => runner.activity === "idle" && !runner.stays);
      if (!BerthError.is(error, "insufficient_memory") || idle.length === 0) throw error;
      await this.unload(idle);
      return this.lease(plan, signal, failedTrial);
    }
  }

  /** Unloads each runner once it is idle, and resolves when those that are idle now have gone. */
  async unload(runners: readonly Runner[]): Promise<void> {
    for (const runner of runners) runner.retired = true;
    this.advance();
    await Promise.all(runners.filter(({ state }) => state === "stopping").map(({ gone }) => gone.promise));
  }

  /** Refuses new requests, lets running answers finish, and unloads everything. */
  close(): Promise<void> {
    this.closed ??= Promise.withResolvers();
    for (const waiter of this.waiters.splice(0)) waiter.refuse(shuttingDown());
    void this.unload([...this.runners]);
    return this.closed.promise;
  }

  /** Applies a change to a runner's keep-alive. */
  setKeepAlive(runner: Runner, keepAliveMs: number): void {
    runner.keepAliveMs = keepAliveMs;
    this.advance();
  }

  /** Names the models that neither expire nor leave to make room, whoever loads them. */
  setPreloads(plans: readonly LoadPlan[]): void {
    this.preloads = plans;
    for (const runner of this.runners) runner.preloaded = plans.some((plan) => runner.holds(plan));
    this.advance();
  }

  private async lease(plan: LoadPlan, signal: AbortSignal, failedTrial?: FailedTrial): Promise<Lease> {
    const runner = await this.waitForRunner(plan, signal, failedTrial);
    const release = (): void => {
      // A model that is finishing its answers to make room must stay the least recently used. Otherwise two busy
      // models would be chosen to leave in turn, and neither would ever run out of requests.
      if (--runner.leases === 0) runner.lastUsedAt = Date.now();
      this.advance();
    };
    try {
      return { runner, engine: await unlessAborted(runner.ready, signal), [Symbol.dispose]: release };
    } catch (error) {
      release();
      throw error;
    }
  }

  private waitForRunner(plan: LoadPlan, signal: AbortSignal, failedTrial?: FailedTrial): Promise<Runner> {
    signal.throwIfAborted();
    if (this.closed) throw shuttingDown();
    return new Promise((resolve, reject) => {
      const leave = (): void => withdraw(signal.reason);
      const refuse = (error: unknown): void => {
        signal.removeEventListener("abort", leave);
        reject(error);
      };
      const withdraw = (error: unknown): void => {
        this.waiters = this.waiters.filter((other) => other !== waiter);
        refuse(error);
        this.advance();
      };
      const admit = (runner: Runner): void => {
        signal.removeEventListener("abort", leave);
        runner.leases++;
        runner.lastUsedAt = Date.now();
        resolve(runner);
      };
      const waiter: Waiter = { plan, failedTrial, admit, refuse };
      // A full queue refuses only a request that would have to wait.
      const isFull = this.queueLength >= this.options.maxQueue;
      const serving = [...this.runners].find((runner) => runner.serves(plan));
      if (isFull && serving && serving.leases >= serving.plan.shape.slots) return reject(this.queueFull());

      signal.addEventListener("abort", leave, { once: true });
      this.waiters.push(waiter);
      this.advance();
      if (isFull && this.waiters.includes(waiter)) withdraw(this.queueFull());
    });
  }

  private advance(): void {
    const claimed = this.admitWaiters();
    for (const runner of this.runners) {
      clearTimeout(runner.idleTimer);
      if (runner.leases > 0) continue;
      if (runner.retired || claimed.includes(runner)) runner.stop();
      else if (runner.state === "ready" && !runner.pinned) this.expire(runner);
    }
    if (this.closed) {
      if (this.runners.size === 0) this.closed.resolve();
    } else if ([...this.runners].every(({ activity }) => activity !== "busy")) this.options.onQuiet?.();
  }

  /**
   * Gives waiting requests their runners, oldest first. The first that lacks memory claims the runners in its way,
   * which this returns. Later requests start no load, and may join a claimed runner only while it is loading.
   */
  private admitWaiters(): Runner[] {
    let claimed: Runner[] = [];
    const isOpen = (runner: Runner): boolean => runner.state === "loading" || !claimed.includes(runner);
    this.waiters = this.waiters.filter((waiter) => {
      let runner = [...this.runners].find((candidate) => candidate.serves(waiter.plan) && isOpen(candidate));
      try {
        if (!runner && claimed.length === 0) claimed = this.obstacles(waiter.plan);
        if (!runner && claimed.length > 0) return true;
        runner ??= this.start(waiter);
        waiter.admit(runner);
      } catch (error) {
        waiter.refuse(BerthError.from(error, "engine_failed"));
      }
      return false;
    });
    return claimed;
  }

  /** The models that must leave before this one can load: itself with other settings, and those in its memory. */
  private obstacles(plan: LoadPlan): Runner[] {
    const outdated = [...this.runners].filter((runner) => runner.holds(plan));
    const others = [...this.runners].filter((runner) => !runner.holds(plan));
    const victims = planEviction(plan.shape.memory, others, plan.capacity);
    const staying = victims.filter(({ stays }) => stays).map((runner) => runner.plan.name);
    if (staying.length > 0) throw noRoomBeside(plan.name, staying);
    return [...outdated, ...victims];
  }

  private expire(runner: Runner): void {
    const remainingMs = runner.lastUsedAt + runner.keepAliveMs - Date.now();
    if (remainingMs <= 0) runner.stop();
    else runner.idleTimer = setTimeout(() => this.advance(), Math.min(remainingMs, MAX_TIMER_MS));
  }

  private start({ plan, failedTrial }: Waiter): Runner {
    const { logger } = this.options;
    const startedAt = performance.now();
    const runner = new Runner(plan, this.options.takeWorker(plan, failedTrial), this.spread);
    runner.preloaded = this.preloads.some((preload) => runner.holds(preload));
    this.runners.add(runner);

    const { summary: size, warning } = placementOf(plan.shape);
    if (warning) logger.warn(`${plan.name}: ${warning}`);
    runner.ready.then(
      () => {
        logger.info(
          `Loaded ${plan.name} on ${plan.backend.name} in ${Math.round(performance.now() - startedAt)} ms: ${size}`,
        );
        this.advance();
      },
      (error: unknown) => logger.error(`Could not load ${plan.name}: ${messageOf(error)}`),
    );
    void runner.worker.exited.then(async (cause) => {
      if (runner.state === "ready") logger.error(`Lost ${plan.name}: ${cause.message}`);
      else logger.info(`Unloaded ${plan.name}`);
      runner.stop();
      await runner.removeUnwantedPrompts().catch((error: unknown) => logger.warn(messageOf(error)));
      this.runners.delete(runner);
      runner.gone.resolve();
      this.advance();
    });
    return runner;
  }

  private queueFull(): BerthError {
    return new BerthError(
      "rate_limited",
      `The queue is full: ${this.options.maxQueue} requests are waiting (max_queue). Try again shortly.`,
      { details: { retryAfterSeconds: RETRY_AFTER_SECONDS } },
    );
  }
}

function noRoomBeside(name: string, staying: readonly string[]): BerthError {
  return new BerthError(
    "insufficient_memory",
    `${name} does not fit beside ${staying.join(" and ")}, which "preload" or "head" in config.yaml keeps loaded. ` +
      'Have an admin change that, or give one of the models a smaller context with "berth configure".',
  );
}

function shuttingDown(): BerthError {
  return new BerthError("conflict", "Berth is shutting down. Try again once it has restarted.");
}

export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
