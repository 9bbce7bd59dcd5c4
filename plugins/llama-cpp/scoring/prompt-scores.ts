import { BerthError, type Part, type PromptToken } from "../../../sdk/index.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import type { Prompt } from "../prompt/prompter.ts";
import { scoreOf } from "../sampling/logprobs.ts";

/**
 * Gives each token of a prompt its log probability, from the logits of the token before it. Each row of logits is
 * read in the step that made it, so none is kept.
 */
export class PromptScores {
  readonly tokensPerStep: number;
  readonly #vocabulary: Vocabulary;
  readonly #tokens: readonly number[];
  readonly #top: number;
  /** How many tokens have been reported. A job that was parked evaluates some of them again. */
  #reported = 0;

  constructor(vocabulary: Vocabulary, { tokens, images }: Prompt, top: number, tokensPerStep: number) {
    if (images.length > 0) {
      const message =
        "A prompt with images has no log probabilities. Leave out the images, or prompt_logprobs.";
      throw new BerthError("unsupported_setting", message, { details: { setting: "prompt_logprobs" } });
    }
    this.#vocabulary = vocabulary;
    this.#tokens = tokens;
    this.#top = top;
    this.tokensPerStep = tokensPerStep;
  }

  get isPending(): boolean {
    return this.#reported < this.#tokens.length;
  }

  /** What a step has shown, in which the `count` tokens from `from` on each gave a row of logits. */
  read(from: number, count: number, logitsOf: (row: number) => Float32Array): Part {
    const start = this.#reported;
    const ids = this.#tokens.slice(start, from + count + 1);
    this.#reported += ids.length;
    const tokens = ids.map((id, index): PromptToken => {
      const token = this.#vocabulary.decode([id]);
      if (start + index === 0) return { id, token };
      const logits = logitsOf(start + index - 1 - from);
      const { logprob, top } = scoreOf(this.#vocabulary, logits, id, this.#top);
      return { id, token, score: { logprob, rank: rankOf(logits, id), top } };
    });
    return { type: "prompt-logprobs", tokens };
  }
}

function rankOf(logits: Float32Array, token: number): number {
  const own = logits[token] as number;
  let rank = 1;
  for (let other = 0; other < logits.length; other++) if ((logits[other] as number) > own) rank++;
  return rank;
}
