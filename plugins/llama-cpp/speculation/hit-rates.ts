import type { Job } from "../generate/job.ts";
import type { Guess } from "./drafter.ts";

/** The rate that is assumed at first counts as this many tries. */
const PRIOR_TRIES = 4;
/** What is left of the evidence after one more try, and after a step with none. The latter brings on a new try. */
const FADING = { tried: 0.98, skipped: 0.995 };

interface Evidence {
  hits: number;
  tries: number;
}

/** How often a drafter is right in each answer. An answer starts from the last one under the same API key. */
export class HitRates {
  readonly #prior: number;
  readonly #byJob = new WeakMap<Job, Evidence>();
  readonly #byScope = new Map<string | undefined, Evidence>();

  constructor(prior: number) {
    this.#prior = prior;
  }

  #of(job: Job): Evidence {
    const evidence = this.#byJob.get(job) ?? { hits: 0, tries: 0, ...this.#byScope.get(job.scope) };
    this.#byJob.set(job, evidence);
    return evidence;
  }

  /** To be asked once a step. */
  chances(job: Job, count: number): number[] {
    const evidence = this.#of(job);
    evidence.hits *= FADING.skipped;
    evidence.tries *= FADING.skipped;
    const rate = (evidence.hits + this.#prior * PRIOR_TRIES) / (evidence.tries + PRIOR_TRIES);
    return new Array(count).fill(rate);
  }

  /** A guess that will be scored. One with no tokens counts as a miss. */
  guessOf(job: Job, tokens: readonly number[]): Guess {
    const settle = (accepted: number): void => {
      const evidence = this.#of(job);
      const tries = Math.max(1, Math.min(tokens.length, accepted + 1));
      evidence.hits = evidence.hits * FADING.tried ** tries + accepted;
      evidence.tries = evidence.tries * FADING.tried ** tries + tries;
      if (job.cacheable) this.#byScope.set(job.scope, evidence);
    };
    return { tokens, settle };
  }
}
