import type { ContextMemory } from "../cache/memory.ts";
import { evaluate } from "../cache/sequence.ts";
import type { Slot } from "../cache/slot.ts";
import type { Run } from "../generate/run.ts";
import type { Context } from "../native/context.ts";
import { likeliest } from "../sampling/logits.ts";
import type { Drafter, Evaluated, Guess } from "./drafter.ts";
import { HitRates } from "./hit-rates.ts";

const FIRST_HIT_RATE = 0.75;
/** A head is trained to guess one token or a few, and goes astray on its own hidden rows. */
const DEFAULT_MAX_TOKENS = 5;
/** While nothing is drafted, the head reads this many tokens at a time, which costs little more than one. */
const MAX_LAG = 64;
/** Beyond this many tokens an answer, their needless logits cost more than a pass of their own. */
const MAX_TOKENS_WITH_DRAFT = 8;

/** One more token for a head, with the hidden row that led to it. */
interface Link {
  token: number;
  hidden: Float32Array;
}

/** Guesses with a model's own head, for all answers at once. Each guess is fed back with the head's own hidden row. */
abstract class HeadDrafter implements Drafter {
  readonly timedAs: string | undefined;
  protected readonly target: ContextMemory;
  readonly #context: Context;
  readonly #maxTokens: number;
  readonly #rates = new HitRates(FIRST_HIT_RATE);

  /** Whoever sets `maxTokens` has judged what they cost, so they are drafted for as long as they hit. */
  constructor(target: ContextMemory, context: Context, maxTokens: number | undefined) {
    this.target = target;
    this.#context = context;
    this.#maxTokens = maxTokens ?? DEFAULT_MAX_TOKENS;
    this.timedAs = maxTokens === undefined ? "head" : undefined;
  }

  /** Evaluates each run's next token, which is its job's last if there are no `links`, and gives their rows. */
  protected abstract pass(runs: readonly Run[], links: readonly Link[] | undefined): Promise<number[]>;

  abstract observe(evaluated: readonly Evaluated[]): Promise<void>;

  chances({ job }: Run, limit: number): number[] {
    return this.#rates.chances(job, Math.min(limit, this.#maxTokens));
  }

  async draft(runs: readonly Run[], depth: number): Promise<Guess[]> {
    const rounds: Link[][] = [];
    while (rounds.length < Math.min(depth, this.#maxTokens)) {
      const rows = await this.pass(runs, rounds.at(-1));
      rounds.push(
        rows.map((row) => ({
          token: likeliest(this.#context.logits(row), 1)[0] ?? 0,
          hidden: this.#context.hiddenRow(row),
        })),
      );
    }
    return runs.map(({ job }, index) =>
      this.#rates.guessOf(
        job,
        rounds.map((links) => links[index]?.token ?? 0),
      ),
    );
  }
}

/** A multi-token prediction layer, which keeps cells of its own for every token: each slot's shadow. */
export class MtpDrafter extends HeadDrafter {
  readonly #head: ContextMemory;

  constructor(target: ContextMemory, head: ContextMemory, maxTokens: number | undefined) {
    super(target, head.context, maxTokens);
    this.#head = head;
  }

  async observe(evaluated: readonly Evaluated[]): Promise<void> {
    for (const { slot, firstRow, count } of evaluated)
      slot.shadow?.note(
        Array.from({ length: count }, (_, index) => this.target.context.hiddenRow(firstRow + index)),
      );
    for (const { slot } of evaluated) if ((slot.shadow?.lag ?? 0) >= MAX_LAG) await slot.shadow?.catchUp();
  }

  override async draft(runs: readonly Run[], depth: number): Promise<Guess[]> {
    const shadows = runs.flatMap(({ slot }) => slot.shadow ?? []);
    // Usually the first pass also reads the few tokens that the last step added, which saves a pass.
    const tokens = shadows.reduce((sum, { lag }) => sum + lag + 1, 0);
    if (tokens > Math.min(this.#head.outputs, MAX_TOKENS_WITH_DRAFT * runs.length))
      for (const shadow of shadows) await shadow.catchUp();
    try {
      return await super.draft(runs, depth);
    } finally {
      for (const shadow of shadows) shadow.follow();
    }
  }

  protected async pass(runs: readonly Run[], links: readonly Link[] | undefined): Promise<number[]> {
    const entries = runs.flatMap(({ job, slot: { shadow } }, index) => {
      const link = links?.[index];
      if (!shadow) return [];
      const entry = link
        ? { sequence: shadow, tokens: [link.token], hidden: [link.hidden] }
        : shadow.entryUpTo(job.tokens, job.tokens.length);
      // The hidden rows of some heads are in the right places only if every token gives an output.
      return { ...entry, outputs: entry.tokens.length };
    });
    const rows = await evaluate(this.#head, entries);
    return entries.map(({ outputs }, index) => (rows[index] ?? 0) + outputs - 1);
  }
}

/** Gemma 4's assistant, which attends to the model's own cells and makes every guess from the same position. */
export class AssistantDrafter extends HeadDrafter {
  readonly #context: Context;
  /** The hidden row of each slot's last token. A run has always evaluated a token before it drafts. */
  readonly #hidden = new WeakMap<Slot, Float32Array>();

  constructor(target: ContextMemory, context: Context, maxTokens: number | undefined) {
    super(target, context, maxTokens);
    this.#context = context;
  }

  async observe(evaluated: readonly Evaluated[]): Promise<void> {
    for (const { slot, firstRow, count, sampled } of evaluated) {
      if (sampled && count > 0) this.#hidden.set(slot, this.target.context.hiddenRow(firstRow + count - 1));
    }
  }

  protected async pass(runs: readonly Run[], links: readonly Link[] | undefined): Promise<number[]> {
    await this.#context.evaluate(
      runs.map(({ job, slot }, index) => ({
        sequence: slot.id,
        position: slot.positionOf(slot.length),
        tokens: [links?.[index]?.token ?? job.tokens.at(-1) ?? 0],
        hidden: [links?.[index]?.hidden ?? this.#hidden.get(slot)],
        outputs: 1,
      })),
    );
    return runs.map((_, index) => index);
  }
}
