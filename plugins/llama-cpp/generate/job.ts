import { BerthError, type CacheDivergence, type GenerateRequest } from "../../../sdk/index.ts";
import type { CacheRequest } from "../cache/prompt-cache.ts";
import type { Options } from "../options.ts";
import type { Prompt } from "../prompt/prompter.ts";
import type { Grammar, SamplingModel } from "../sampling/grammar.ts";
import { logprobOf } from "../sampling/logprobs.ts";
import { Sampler } from "../sampling/sampler.ts";
import { samplerSettings } from "../sampling/settings.ts";
import type { QuestionReader } from "../scoring/decisions.ts";
import { PromptScores } from "../scoring/prompt-scores.ts";
import type { PromptImage } from "../vision/vision.ts";
import { AnswerWriter } from "./answer.ts";
import { Outbox } from "./outbox.ts";

/** What every job of a model shares. */
export interface JobModel extends SamplingModel {
  options: Options;
  contextSize: number;
  /** The most rows of logits that one pass can give. */
  logitRows: number;
}

/** A reasoning budget waits this many tokens for the end of a character, which has at most four bytes. */
const CHARACTER_TOKENS = 3;

/** One checked request and its answer so far. It outlives its slot, if it is parked. */
export class Job implements CacheRequest, Disposable {
  /** The prompt and the answer so far. */
  readonly tokens: number[];
  readonly promptLength: number;
  readonly images: readonly PromptImage[];
  /** Where the system text and the tools end, or parts of them that other conversations share. */
  readonly landmarks: readonly number[];
  readonly scope: string | undefined;
  readonly cacheable: boolean;
  readonly outbox: Outbox;
  /** If the request asks for the log probabilities of its prompt. */
  readonly scores: PromptScores | undefined;
  question: QuestionReader | undefined;
  /** Tokens that the answer is made to go on with. */
  imposed: number[] = [];
  readonly #model: JobModel;
  readonly #sampler: Sampler;
  readonly #answer: AnswerWriter;
  readonly #end: number;
  readonly #topLogprobs: number | undefined;
  #reasoningLeft: number;
  #start: { at: number; cachedTokens: number; cacheDivergence?: CacheDivergence } | undefined;
  #firstTokenAt: number | undefined;
  #guessed = 0;
  #accepted = 0;

  static async create(model: JobModel, request: GenerateRequest, prompt: Prompt): Promise<Job> {
    if (prompt.tokens.length === 0)
      throw new BerthError("invalid_request", "The prompt is empty. Send some text.");
    const settings = samplerSettings(model.weights, model.options, request.sampling ?? {}, model.contextSize);
    using owned = new DisposableStack();
    const sampler = owned.use(await Sampler.create(model, settings, prompt.tokens));
    const job = new Job(model, request, prompt, sampler);
    // A grammar at fault, or a prefill that does not fit it, must be refused before the answer starts.
    if (prompt.grammar) sampler.grammarFor(prompt.grammar);
    sampler.grammarFor(job.#answer.constraint);
    owned.move();
    return job;
  }

  private constructor(model: JobModel, request: GenerateRequest, prompt: Prompt, sampler: Sampler) {
    const { weights, options, contextSize } = model;
    const { input } = request;
    this.tokens = [...prompt.tokens];
    this.promptLength = prompt.tokens.length;
    this.images = prompt.images;
    this.landmarks = prompt.landmarks;
    this.scope = request.cacheScope;
    const { promptLogprobs } = request;
    this.scores =
      promptLogprobs && new PromptScores(weights.vocabulary, prompt, promptLogprobs.top, model.logitRows);
    // Tokens that came from the cache would have no logits.
    this.cacheable = request.cachePrompt !== false && !promptLogprobs;
    this.outbox = new Outbox(weights.pool.threads > 1 || weights.offloaded);
    this.#model = model;
    this.#sampler = sampler;
    this.#answer = new AnswerWriter(weights.vocabulary, prompt.parser, request.stop ?? [], prompt.grammar);
    this.#end = Math.min(contextSize, this.promptLength + (request.maxTokens ?? contextSize));
    this.#topLogprobs = request.logprobs?.top;
    const budget =
      (input.type === "chat" ? input.reasoning?.budget : undefined) ?? options.reasoningBudget ?? -1;
    this.#reasoningLeft = budget < 0 ? Number.POSITIVE_INFINITY : budget;
  }

  get over(): boolean {
    return this.outbox.over;
  }

  get answering(): boolean {
    return this.#firstTokenAt !== undefined;
  }

  get room(): number {
    return this.#end - this.tokens.length;
  }

  /** Tells the caller that the answer has started. A job that was parked calls this again, to no effect. */
  begin(at: number, cachedTokens: number, cacheDivergence: CacheDivergence | undefined): void {
    if (this.#start) return;
    this.#start = { at, cachedTokens, cacheDivergence };
    this.outbox.emit({ type: "start", promptTokens: this.promptLength, cachedTokens });
  }

  /** The grammar that the next token must follow, if there is one. */
  get grammar(): Grammar | undefined {
    return this.#sampler.grammarFor(this.#answer.constraint);
  }

  /**
   * Samples each row in turn for as long as the tokens agree with `guess`, and says how many did. Every token
   * comes from the model's own logits, so a guess changes the speed and not the answer.
   */
  advance(logitsOf: (row: number) => Float32Array, guess: readonly number[]): number {
    this.question?.read(logitsOf(0));
    let accepted = 0;
    while (this.room > 0 && !this.#answer.complete && this.#next(logitsOf(accepted)) === guess[accepted])
      accepted++;
    this.#guessed += guess.length;
    this.#accepted += accepted;
    if (this.room <= 0 || this.#answer.complete) this.#finish();
    return accepted;
  }

  #next(logits: Float32Array): number {
    const { weights, tokenizer } = this.#model;
    const answer = this.#answer;
    const { reasoningEnd } = answer;
    if (reasoningEnd !== undefined && this.imposed.length === 0) {
      const overdue = -this.#reasoningLeft--;
      if (overdue >= (answer.whole ? 0 : CHARACTER_TOKENS)) {
        answer.dropUnfinished();
        this.imposed = tokenizer.spell(reasoningEnd);
      }
    }
    this.#sampler.grammarFor(answer.constraint);
    const token = this.imposed.shift() ?? this.#sampler.sample(logits, answer, this.tokens);
    this.#sampler.accept(token);
    this.#firstTokenAt ??= performance.now();
    this.tokens.push(token);
    const parts = answer.push(token);
    // Evaluations ask for one token after a scored prompt, and drop the last entry unseen, so there must be one.
    if (this.#topLogprobs !== undefined && (!answer.ended || this.scores)) {
      this.outbox.emit({
        type: "logprobs",
        tokens: [logprobOf(weights.vocabulary, logits, token, this.#topLogprobs)],
      });
    }
    this.outbox.emit(...parts);
    return token;
  }

  #finish(): void {
    const now = performance.now();
    const firstTokenAt = this.#firstTokenAt ?? now;
    const { at = now, cachedTokens = 0, cacheDivergence } = this.#start ?? {};
    const { parts, ...ending } = this.#answer.end();
    this.outbox.emit(...parts, {
      type: "finish",
      ...ending,
      usage: {
        promptTokens: this.promptLength,
        cachedTokens,
        completionTokens: this.tokens.length - this.promptLength,
      },
      timings: {
        promptMs: firstTokenAt - at,
        completionMs: now - firstTokenAt,
        ...(this.#guessed > 0 && { draftTokens: this.#guessed, acceptedDraftTokens: this.#accepted }),
      },
      ...(cacheDivergence && { cacheDivergence }),
    });
  }

  [Symbol.dispose](): void {
    this.#sampler[Symbol.dispose]();
  }
}
