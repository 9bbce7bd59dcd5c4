import { setTimeout as sleep } from "node:timers/promises";
import { BerthError, messageOf } from "../../spec/errors.ts";
import { bindInference } from "../scheduler/inference.ts";
import type { LoadPlan } from "../scheduler/planner.ts";
import type { Runner } from "../scheduler/runner.ts";
import type { Services } from "../services.ts";

const CHECK_EVERY_MS = 1000;
/** A load that fails may cost minutes of a GPU, so the waits between tries double up to this. */
const MAX_RETRY_MS = 5 * 60_000;

interface Preload {
  plan?: LoadPlan;
  /** The last one that was seen to hold the model. */
  runner?: Runner;
  failures: number;
  retryAt: number;
  lastFailure?: string;
}

/** Loads the models that config.yaml lists under `preload`, and loads them again if they are lost or replaced. */
export class Preloader {
  private preloads = new Map<string, Preload>();
  private readonly stopped = new AbortController();

  constructor(private readonly services: Services) {}

  /** Takes the list anew. What failed, or what an admin unloaded, is tried again at once. */
  refresh(): void {
    const fresh = (name: string): Preload => ({
      plan: this.preloads.get(name)?.plan,
      failures: 0,
      retryAt: 0,
    });
    this.preloads = new Map(this.services.config.preload.map((name) => [name, fresh(name)]));
    this.publish();
  }

  async run(): Promise<void> {
    const { signal } = this.stopped;
    this.refresh();
    while (!signal.aborted) {
      // One at a time, so that each is sized beside those before it.
      for (const [name, preload] of this.preloads) await this.keep(name, preload);
      await sleep(CHECK_EVERY_MS, undefined, { signal }).catch(() => undefined);
    }
  }

  stop(): void {
    this.stopped.abort();
  }

  private async keep(name: string, preload: Preload): Promise<void> {
    const { planner, scheduler, log } = this.services;
    const { signal } = this.stopped;
    try {
      // A pull may have given the name to a newer model.
      const isCurrent = (await planner.get(name)).id === preload.plan?.stored.id;
      const holder = [...scheduler.runners].find((runner) => preload.plan && runner.holds(preload.plan));
      preload.runner = holder ?? preload.runner;
      // One that an admin has unloaded stays out until it is next used.
      if (isCurrent && (holder || preload.runner?.retired)) return;
      if (Date.now() < preload.retryAt) return;

      // The older model must not keep its memory from the newer one.
      preload.plan = undefined;
      this.publish();
      preload.plan = await planner.plan({ model: name });
      this.publish();
      await bindInference(planner, scheduler, { signal, cacheScope: "" }).load({ model: name });
      preload.runner = [...scheduler.runners].find((runner) => preload.plan && runner.holds(preload.plan));
      [preload.failures, preload.lastFailure] = [0, undefined];
    } catch (error) {
      if (signal.aborted) return;
      if (messageOf(error) !== preload.lastFailure)
        log.logger.warn(`Could not preload ${name}: ${messageOf(error)}`);
      preload.lastFailure = messageOf(error);
      // Looking for a model that has not been pulled yet costs nothing.
      if (!BerthError.is(error, "model_not_found"))
        preload.retryAt = Date.now() + Math.min(MAX_RETRY_MS, CHECK_EVERY_MS * 2 ** preload.failures++);
    }
  }

  private publish(): void {
    this.services.scheduler.setPreloads([...this.preloads.values()].flatMap(({ plan }) => plan ?? []));
  }
}
