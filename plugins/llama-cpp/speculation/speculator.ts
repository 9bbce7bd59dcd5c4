import type { ContextMemory } from "../cache/memory.ts";
import type { Run } from "../generate/run.ts";
import type { Drafter, Evaluated, Guess } from "./drafter.ts";
import type { StepCosts } from "./step-costs.ts";

/** Guessing must promise this much more speed than a plain step, as the chances and costs are rough. */
const MIN_GAIN = 1.08;

/** What one drafter could give one run. */
interface Offer {
  drafter: Drafter;
  /** How many tokens it is expected to get right, for each number of tokens guessed, from one. */
  gains: number[];
}

interface Choice {
  depth: number;
  /** For each run. */
  offers: (Offer | undefined)[];
}

/** Chooses for each step who guesses and how far, so as to get the most tokens in a given time. */
export class Speculator {
  readonly costs: StepCosts;
  readonly #memory: ContextMemory;
  readonly #drafters: readonly Drafter[];

  constructor(memory: ContextMemory, drafters: readonly Drafter[], costs: StepCosts) {
    this.#memory = memory;
    this.#drafters = drafters;
    this.costs = costs;
  }

  /** Guesses for answers that are about to take a step together, which has `room` for that many more tokens. */
  async guess(runs: readonly Run[], room: number): Promise<Map<Run, Guess>> {
    const guesses = new Map<Run, Guess>();
    const limit = this.#limit(runs, room);
    if (limit <= 0) return guesses;
    const choice = this.#choose(
      runs.map((run) => this.#offersFor(run, Math.min(limit, run.job.room - 1))),
      limit,
    );
    if (!choice) return guesses;

    for (const drafter of this.#drafters) {
      const own = runs.filter((_, index) => choice.offers[index]?.drafter === drafter);
      if (own.length === 0) continue;
      const startedAt = performance.now();
      const drafted = await drafter.draft(own, choice.depth);
      const depth = Math.max(...drafted.map(({ tokens }) => tokens.length));
      if (drafter.timedAs && depth > 0)
        this.costs.noteDrafting(drafter.timedAs, runs.length, (performance.now() - startedAt) / depth);
      for (const [index, guess] of drafted.entries()) guesses.set(own[index] as Run, guess);
    }
    return guesses;
  }

  /** The most tokens that each of the runs can guess, and take back if they are wrong. */
  #limit(runs: readonly Run[], room: number): number {
    const { trims, rollback, shared, outputs, contextSize } = this.#memory;
    // A recurrent state can go back only within llama.cpp's last pass, and own cells may need several passes.
    const reversible = trims ? Infinity : shared || runs.length === 1 ? rollback : 0;
    return Math.min(
      reversible,
      Math.floor(Math.min(room, outputs - runs.length) / runs.length),
      ...runs.map(({ job }) => contextSize - job.tokens.length),
    );
  }

  #offersFor(run: Run, limit: number): Offer[] {
    try {
      return (limit > 0 ? this.#drafters : []).flatMap((drafter) => {
        let [survival, sum] = [1, 0];
        const gains = drafter.chances(run, limit).map((chance) => {
          survival *= chance;
          sum += survival;
          return sum;
        });
        return gains.length > 0 ? { drafter, gains } : [];
      });
    } catch (error) {
      // Asking a grammar can fail, as a fault of that request alone.
      run.job.outbox.fail(error);
      return [];
    }
  }

  #choose(offers: readonly Offer[][], limit: number): Choice | undefined {
    const answers = offers.length;
    const longest = Math.max(0, ...offers.flat().map(({ gains }) => gains.length));
    if (longest === 0 || this.costs.wantsPlainStep(answers)) return undefined;
    const checking = this.costs.ofChecking(answers, limit);
    let best: { speed: number; choice?: Choice } = { speed: MIN_GAIN * answers };
    // A drafter that runs a model takes as long for one answer as for all, so each depth is tried with and without it.
    for (const timed of [undefined, ...this.#drafters.filter(({ timedAs }) => timedAs)]) {
      const drafting = timed?.timedAs ? this.costs.ofDrafting(timed.timedAs, answers) : 0;
      const allowed = offers.map((own) => own.filter(({ drafter }) => !drafter.timedAs || drafter === timed));
      for (let depth = 1; depth <= longest; depth++) {
        const gainOf = (offer?: Offer): number => offer?.gains[Math.min(depth, offer.gains.length) - 1] ?? 0;
        const chosen = allowed.map((own) => own.toSorted((a, b) => gainOf(b) - gainOf(a))[0]);
        const tokens = chosen.reduce((sum, offer) => sum + gainOf(offer), answers);
        const speed = tokens / (1 + (checking[depth] ?? 0) + drafting * depth);
        if (speed > best.speed) best = { speed, choice: { depth, offers: chosen } };
      }
    }
    if (!best.choice) this.costs.noteDeclined(answers);
    return best.choice;
  }

  async observe(evaluated: readonly Evaluated[]): Promise<void> {
    for (const drafter of this.#drafters) await drafter.observe?.(evaluated);
  }

  release(run: Run): void {
    for (const drafter of this.#drafters) drafter.release?.(run);
  }

  clear(): void {
    for (const drafter of this.#drafters) drafter.clear?.();
  }
}
