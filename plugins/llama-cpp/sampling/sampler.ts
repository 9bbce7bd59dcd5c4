import { BerthError } from "../../../sdk/index.ts";
import type { Constraint } from "../../shared/chat/types.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import { Handle } from "../native/handle.ts";
import { createChain } from "./chain.ts";
import { Grammar, type SamplingModel } from "./grammar.ts";
import { between, likeliest } from "./logits.ts";
import type { SamplerSettings } from "./settings.ts";

/** A shortlist longer than this saves nothing over giving llama.cpp every token. */
const MAX_SHORTLIST = 1024;
/** How far below the likeliest token each round of the search for allowed ones reaches. */
const SEARCH_DEPTHS = [6, 10, 14, 18, 24, 32, Number.POSITIVE_INFINITY];
/** A token this far below the best allowed one has no chance worth a search, at a temperature up to 1. */
const HOPELESS = 14;
/** Below min-p's cut, tokens only add a little to the mass that top-p divides. */
const MIN_P_MARGIN = 3;

/** Picks the tokens of one answer. */
export class Sampler implements Disposable {
  readonly #model: SamplingModel;
  readonly #settings: SamplerSettings;
  readonly #chain: Handle;
  readonly #bannedWithEnds: ReadonlySet<number>;
  /** How many of the likeliest tokens the chain can choose from, if it needs no others to decide. */
  readonly #keeps: number;
  #current: { constraint: Constraint; grammar: Grammar } | undefined;

  static async create(
    model: SamplingModel,
    settings: SamplerSettings,
    prompt: readonly number[],
  ): Promise<Sampler> {
    const sampler = new Sampler(model, settings, await createChain(model.weights, settings));
    for (const token of sampler.#recent(prompt))
      model.weights.native.c.llama_sampler_accept(sampler.#chain.pointer, token);
    return sampler;
  }

  private constructor(model: SamplingModel, settings: SamplerSettings, chain: Pointer) {
    const { temperature, temperatureRange, typicalP, xtcProbability, topK, topNSigma, mirostat } = settings;
    this.#model = model;
    this.#settings = settings;
    this.#chain = new Handle("sampler", chain);
    this.#bannedWithEnds = settings.banned.union(model.weights.vocabulary.endTokens);
    const greedy = temperature <= 0 && temperatureRange <= 0 && typicalP >= 1 && xtcProbability <= 0;
    this.#keeps = greedy ? 1 : topK > 0 && topNSigma <= 0 && mirostat === 0 ? topK : Number.POSITIVE_INFINITY;
  }

  /** The grammar that holds now, if any. */
  grammarFor(constraint: Constraint | undefined): Grammar | undefined {
    if (constraint !== this.#current?.constraint) {
      this.#current?.grammar[Symbol.dispose]();
      this.#current = undefined;
      if (constraint) this.#current = { constraint, grammar: Grammar.compile(this.#model, constraint) };
    }
    return this.#current?.grammar;
  }

  /** `history` is the prompt and the answer so far. With `mustGoOn`, the answer may not end here. */
  sample(
    logits: Float32Array,
    { constraint, mustGoOn }: { constraint: Constraint | undefined; mustGoOn: boolean },
    history: readonly number[],
  ): number {
    const { candidates, weights } = this.#model;
    const { ignoreEos, biases } = this.#settings;
    const grammar = this.grammarFor(constraint);
    const banned = mustGoOn || ignoreEos ? this.#bannedWithEnds : this.#settings.banned;
    const pick = (tokens: readonly number[] | undefined): number | undefined =>
      candidates.pick(
        this.#chain.pointer,
        logits,
        tokens && [...new Set(tokens)].filter((id) => !banned.has(id)),
        banned,
      );
    // Biases and penalties change the rank of these tokens, so the shortlist has them all, and as many more.
    const moved = [...new Set([...biases.keys(), ...this.#recent(history)])];
    const count = this.#keeps + moved.length + banned.size;

    let token = pick(count > MAX_SHORTLIST ? undefined : [...likeliest(logits, count), ...moved]);
    // A grammar is slow over a whole vocabulary, and the model seldom wants what it forbids.
    if (grammar && (token === undefined || !grammar.allows(token))) {
      const allowed = [
        ...this.#search(grammar, logits, banned.union(new Set(moved))),
        ...grammar.allowed(moved),
      ];
      // A finished grammar leaves nothing but to end, whatever the settings say.
      token = pick(allowed) ?? grammar.allowed([...weights.vocabulary.endTokens])[0];
    }
    if (token !== undefined) return token;
    throw new BerthError(
      "engine_failed",
      "No token could be sampled. Loosen the sampling settings or the format.",
    );
  }

  /** Notes the answer's next token, under the grammar that held when it was chosen. */
  accept(token: number): void {
    this.#model.weights.native.c.llama_sampler_accept(this.#chain.pointer, token);
    this.#current?.grammar.accept(token);
  }

  /** The likeliest tokens that the grammar allows: all that could be picked, and few more. */
  #search(grammar: Grammar, logits: Float32Array, skipped: ReadonlySet<number>): number[] {
    const { minP, temperature, mirostat } = this.#settings;
    const margin =
      minP > 0 && mirostat === 0 ? MIN_P_MARGIN - Math.log(minP) : HOPELESS * Math.max(1, temperature);
    const highest = logits[likeliest(logits, 1)[0] ?? 0] ?? 0;
    let found: number[] = [];
    let high = highest;
    for (const depth of SEARCH_DEPTHS) {
      const tokens = between(logits, highest - depth, high).filter((token) => !skipped.has(token));
      found = found.concat(grammar.allowed(tokens));
      high = highest - depth;
      const best = found.reduce(
        (most, token) => Math.max(most, logits[token] ?? most),
        Number.NEGATIVE_INFINITY,
      );
      if (found.length >= this.#keeps || high <= best - margin) break;
    }
    return found;
  }

  /** The tokens that the penalties look at. */
  #recent(history: readonly number[]): number[] {
    const count = Math.max(this.#settings.repeatLastN, this.#settings.dryWindow);
    return count > 0 ? history.slice(-count).filter((token) => token >= 0) : [];
  }

  [Symbol.dispose](): void {
    this.grammarFor(undefined);
    this.#model.weights.native.c.llama_sampler_free(this.#chain.take());
  }
}
