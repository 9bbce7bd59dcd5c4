import type { Job } from "../generate/job.ts";
import type { Run } from "../generate/run.ts";
import type { Drafter, Guess } from "./drafter.ts";

/** A guess starts from an earlier place where the last this-many tokens also stood. */
const KEY_TOKENS = 2;
/** How many such places to compare, newest first. */
const MAX_CANDIDATES = 32;
/** Matches fall into classes by length: 2-3, 4-7, and so on up to 64 or more. These are their first hit rates. */
const PRIOR_HIT_RATES = [0.35, 0.6, 0.85, 0.95, 0.98, 0.99];
const LONG_MATCH = 2 ** PRIOR_HIT_RATES.length;
const LEARNING_RATES = [0.15, 0.15, 0.1, 0.04, 0.02, 0.01];

const classOf = (matched: number): number => Math.floor(Math.log2(Math.min(matched, LONG_MATCH))) - 1;

/**
 * Guesses that the text goes on as it did the last time it looked like this. It scores itself on every token,
 * whether or not it was asked, so it backs off and comes back at no cost.
 */
export class PromptLookup {
  readonly #tokens: number[] = [];
  /** For each key, the position after its latest occurrence, and from each such position the one before. */
  readonly #latest = new Map<number, number>();
  readonly #earlier: number[] = [];
  readonly #hitRates = [...PRIOR_HIT_RATES];
  /** The text before `next` equals the last `matched` tokens. */
  #match: { next: number; matched: number } | undefined;

  constructor(prompt: readonly number[]) {
    for (const token of prompt) this.#append(token);
  }

  get length(): number {
    return this.#tokens.length;
  }

  push(token: number): void {
    const match = this.#match;
    const hit = match !== undefined && this.#tokens[match.next] === token;
    if (match) {
      const kind = classOf(match.matched);
      const rate = this.#hitRates[kind] ?? 0;
      this.#hitRates[kind] = rate + (Number(hit) - rate) * (LEARNING_RATES[kind] ?? 0);
    }
    this.#append(token);
    const following = hit && match.matched >= LONG_MATCH;
    this.#match = following ? { next: match.next + 1, matched: match.matched + 1 } : this.#search();
  }

  /** What followed the match, up to an image. */
  guess(limit: number): number[] {
    if (!this.#match) return [];
    const { next } = this.#match;
    // A match close behind is a loop, and goes on into the guess itself.
    const period = this.#tokens.length - next;
    const tokens = Array.from({ length: limit }, (_, index) => this.#tokens[next + (index % period)] ?? 0);
    const image = tokens.findIndex((token) => token < 0);
    return image < 0 ? tokens : tokens.slice(0, image);
  }

  /** Each token that is right makes the match longer, and the next one likelier. */
  chances(limit: number): number[] {
    const matched = this.#match?.matched ?? 0;
    return this.guess(limit).map((_, index) => this.#hitRates[classOf(matched + index)] ?? 0);
  }

  #append(token: number): void {
    const end = this.#tokens.push(token);
    const key = (Math.imul(this.#tokens[end - KEY_TOKENS] ?? 0, 0x9e3779b1) + token) | 0;
    this.#earlier[end] = this.#latest.get(key) ?? 0;
    this.#latest.set(key, end);
  }

  #search(): { next: number; matched: number } | undefined {
    const tokens = this.#tokens;
    let best: { next: number; matched: number } | undefined;
    let next = this.#earlier[tokens.length] ?? 0;
    for (let tried = 0; next > 0 && tried < MAX_CANDIDATES; tried++) {
      let matched = 0;
      while (matched < LONG_MATCH && tokens[next - 1 - matched] === tokens.at(-1 - matched)) matched++;
      if (matched >= KEY_TOKENS && matched > (best?.matched ?? 0)) best = { next, matched };
      next = this.#earlier[next] ?? 0;
    }
    return best;
  }
}

/** Prompt lookup, which pays for edits, rewrites and quotes. Each job looks only in its own tokens. */
export class LookupDrafter implements Drafter {
  readonly #lookups = new WeakMap<Job, PromptLookup>();

  chances({ job }: Run, limit: number): number[] {
    // Built only now, so that indexing the prompt does not delay the first token.
    const lookup = this.#lookups.get(job) ?? new PromptLookup(job.tokens.slice(0, job.promptLength));
    this.#lookups.set(job, lookup);
    for (const token of job.tokens.slice(lookup.length)) lookup.push(token);
    return lookup.chances(limit);
  }

  draft(runs: readonly Run[], depth: number): Guess[] {
    return runs.map(({ job }) => ({ tokens: this.#lookups.get(job)?.guess(depth) ?? [] }));
  }
}
