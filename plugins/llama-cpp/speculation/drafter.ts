import type { Slot } from "../cache/slot.ts";
import type { Run } from "../generate/run.ts";

/** The tokens that a drafter expects next in one answer. */
export interface Guess {
  tokens: readonly number[];
  /** Learns how many of them the model went on to sample. */
  settle?(accepted: number): void;
}

/** The tokens that a slot has gained in a pass, and kept. */
export interface Evaluated {
  slot: Slot;
  /** The first one's index in the batch. */
  firstRow: number;
  count: number;
  /** Whether the last one gave logits. */
  sampled: boolean;
}

/**
 * A way to guess ahead. A guess only changes the speed, since every token is still sampled from the model's own
 * logits. What a drafter learns from one API key's requests must not shape its guesses for another's, as the
 * caller is told how many tokens were guessed.
 */
export interface Drafter {
  /** Set for one that runs a model, whose time is then measured under this name and counted against it. */
  readonly timedAs?: string;
  /**
   * For each of the next tokens that it could guess, up to `limit`, the chance of being right if those before it
   * are. This is asked before every step, so it must be quick.
   */
  chances(run: Run, limit: number): number[];
  /** Up to `depth` tokens for each run. It follows `chances` for the same runs. */
  draft(runs: readonly Run[], depth: number): Guess[] | Promise<Guess[]>;
  /** Follows every pass of the model, while its hidden rows can still be read. */
  observe?(evaluated: readonly Evaluated[]): Promise<void>;
  /** The run has given up its slot. */
  release?(run: Run): void;
  /** Forgets every prompt. */
  clear?(): void;
}
