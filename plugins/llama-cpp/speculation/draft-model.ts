import { BerthError, type LoadContext } from "../../../sdk/index.ts";
import { type ContextMemory, createMemory } from "../cache/memory.ts";
import { evaluate, Sequence } from "../cache/sequence.ts";
import { commonLength } from "../cache/tokens.ts";
import type { Job } from "../generate/job.ts";
import type { Run } from "../generate/run.ts";
import { generationShape } from "../model/layout.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import type { Weights } from "../model/weights.ts";
import type { Options } from "../options.ts";
import { likeliest } from "../sampling/logits.ts";
import type { Drafter, Guess } from "./drafter.ts";
import { HitRates } from "./hit-rates.ts";

const DEFAULT_MAX_TOKENS = 16;
const DEFAULT_MIN_PROBABILITY = 0.75;
/** Its confidence is judged among this many candidates, which spares sorting the vocabulary. */
const CANDIDATES = 10;
const FIRST_HIT_RATE = 0.75;
/** Sizes of one family pad their vocabularies differently, and spell their first few tokens as they like. */
const VOCABULARY_SLACK = { size: 128, first: 5 };

type DraftSettings = NonNullable<LoadContext["draft"]>;

/** A small model that guesses what the large one will say. It follows one request at a time. */
export class DraftModel implements Drafter, AsyncDisposable {
  readonly timedAs: string | undefined;
  readonly #target: Weights;
  readonly #memory: ContextMemory;
  readonly #sequence: Sequence;
  readonly #settings: DraftSettings;
  readonly #rates = new HitRates(FIRST_HIT_RATE);
  /** Whose tokens the sequence holds. */
  #followed: Job | undefined;
  #ended = true;

  static async load(
    target: ContextMemory,
    weights: Weights,
    settings: DraftSettings,
    options: Options,
  ): Promise<DraftModel> {
    const { contextSize } = target;
    const memory = await createMemory(
      weights,
      generationShape({ contextSize, slots: 1 }, options),
      contextSize,
    );
    const fault = !memory.trims
      ? "it is recurrent, so it cannot take its guesses back"
      : !target.trims && target.rollback === 0
        ? "that model is recurrent, and cannot take a guess back"
        : mismatchOf(target.weights.vocabulary, weights.vocabulary);
    if (fault === undefined) return new DraftModel(target.weights, memory, settings);
    await memory.context[Symbol.asyncDispose]();
    const message = `${settings.model.name} cannot draft for ${target.weights.facts.model.name}: ${fault}.`;
    throw new BerthError(
      "invalid_request",
      `${message} Configure a draft model of the same family, or none.`,
    );
  }

  private constructor(target: Weights, memory: ContextMemory, settings: DraftSettings) {
    this.#target = target;
    this.#memory = memory;
    this.#settings = settings;
    this.#sequence = new Sequence(memory, 0);
    // Whoever sets the number of tokens has judged what they cost, so they are drafted for as long as they hit.
    this.timedAs = settings.maxTokens === undefined ? "draft model" : undefined;
  }

  chances({ job }: Run, limit: number): number[] {
    if (this.#ended) this.#follow(job);
    if (job !== this.#followed) return [];
    return this.#rates.chances(job, Math.min(limit, this.#settings.maxTokens ?? DEFAULT_MAX_TOKENS));
  }

  /** A prompt that it already holds is drafted for sooner, which another API key must not be able to tell. */
  #follow(job: Job): void {
    if (!job.cacheable || job.scope !== this.#followed?.scope) this.clear();
    [this.#followed, this.#ended] = [job, false];
  }

  release({ job }: Run): void {
    if (job !== this.#followed) return;
    this.#ended = true;
    if (!job.cacheable) this.clear();
  }

  async draft([run]: readonly Run[], depth: number): Promise<Guess[]> {
    if (!run) return [];
    const tokens = await this.#guess(run.job.tokens, depth);
    const { vocabulary } = this.#target;
    return [
      tokens?.every((token) => vocabulary.has(token)) ? this.#rates.guessOf(run.job, tokens) : { tokens: [] },
    ];
  }

  /** Undefined while it is catching up with a long prompt, one batch a step so that the answer flows meanwhile. */
  async #guess(tokens: readonly number[], limit: number): Promise<number[] | undefined> {
    const { context, batchSize, weights } = this.#memory;
    const { maxTokens = DEFAULT_MAX_TOKENS, minProbability = DEFAULT_MIN_PROBABILITY } = this.#settings;
    const sequence = this.#sequence;
    sequence.trim(Math.min(commonLength(sequence.tokens, tokens), tokens.length - 1));
    let pending = tokens.slice(sequence.length, sequence.length + batchSize);
    const behind = sequence.length + pending.length < tokens.length;
    if (!pending.every((token) => weights.vocabulary.has(token))) return [];

    const guess: number[] = [];
    while (guess.length < Math.min(limit, maxTokens)) {
      const [row = 0] = await evaluate(this.#memory, [{ sequence, tokens: pending, outputs: 1 }]);
      if (behind) return undefined;
      const logits = context.logits(row);
      const candidates = likeliest(logits, CANDIDATES);
      const [token = 0] = candidates;
      const odds = candidates.reduce(
        (sum, other) => sum + Math.exp((logits[other] ?? 0) - (logits[token] ?? 0)),
        0,
      );
      if (1 / odds < minProbability) break;
      guess.push(token);
      pending = [token];
    }
    return guess;
  }

  clear(): void {
    this.#sequence.clear();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#memory.context[Symbol.asyncDispose]();
  }
}

function mismatchOf(target: Vocabulary, draft: Vocabulary): string | undefined {
  if (target.type !== draft.type || Math.abs(target.size - draft.size) > VOCABULARY_SLACK.size) {
    return "its vocabulary is of another kind or size";
  }
  for (let token = VOCABULARY_SLACK.first; token < Math.min(target.size, draft.size); token++) {
    if (target.textOf(token) !== draft.textOf(token)) return `its vocabulary differs at the token ${token}`;
  }
  return undefined;
}
