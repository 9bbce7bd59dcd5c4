import type { EmbedRequest, EmbedResult, RerankRequest, RerankResult } from "../../../sdk/index.ts";
import type { PromptSegment } from "../../shared/chat/types.ts";
import { textOf } from "../model/facts.ts";
import type { Weights } from "../model/weights.ts";
import { contextExceeded, countingLimit } from "../prompt/limits.ts";
import type { Tokenized, Tokenizer } from "../prompt/tokenizer.ts";
import type { Pooler } from "./pooler.ts";

/** Turns requests for embeddings and ranks into inputs of tokens. */
export class Embedder {
  readonly #weights: Weights;
  readonly #tokenizer: Tokenizer;
  readonly #pooler: Pooler;
  readonly #contextSize: number;

  constructor(weights: Weights, tokenizer: Tokenizer, pooler: Pooler, contextSize: number) {
    this.#weights = weights;
    this.#tokenizer = tokenizer;
    this.#pooler = pooler;
    this.#contextSize = contextSize;
  }

  async embed({ inputs, truncate, maxTokens }: EmbedRequest, signal: AbortSignal): Promise<EmbedResult> {
    const { vocabulary } = this.#weights;
    const { opening, closing } = vocabulary;
    const limit = Math.min(maxTokens ?? this.#contextSize, this.#contextSize);
    const cuts = truncate && limit > opening.length + closing.length;
    const prompts: number[][] = [];
    let truncatedInputs = 0;
    for (const [index, text] of inputs.entries()) {
      const { tokens: own, estimate } = await this.#encode([{ text, special: true }], signal);
      const tokens = vocabulary.open(own);
      const length = tokens.length + closing.length;
      if (length > limit && !cuts) throw contextExceeded(`Input ${index}`, length, limit, estimate);
      if (length > limit) truncatedInputs++;
      // A model with no opening token has nothing to evaluate for an empty text.
      prompts.push(
        length > 0 ? [...tokens.slice(0, limit - closing.length), ...closing] : [vocabulary.eos ?? 0],
      );
    }
    const vectors = (await this.#pooler.pool(prompts, signal)).map(normalize);
    return { vectors, promptTokens: tokensIn(prompts), ...(truncatedInputs > 0 && { truncatedInputs }) };
  }

  async rerank({ query, documents }: RerankRequest, signal: AbortSignal): Promise<RerankResult> {
    const prompts: number[][] = [];
    for (const [index, document] of documents.entries()) {
      const { tokens, estimate } = await this.#pair(query, document, signal);
      if (tokens.length > this.#contextSize) {
        throw contextExceeded(
          `With the query, document ${index}`,
          tokens.length,
          this.#contextSize,
          estimate,
        );
      }
      prompts.push(tokens);
    }
    const outputs = await this.#pooler.pool(prompts, signal);
    return { scores: outputs.map((output) => output[0] ?? 0), promptTokens: tokensIn(prompts) };
  }

  async #pair(query: string, document: string, signal: AbortSignal): Promise<Tokenized> {
    const { vocabulary, facts } = this.#weights;
    const template = textOf(facts, "tokenizer.chat_template.rerank");
    if (template) {
      const values = new Map([
        ["{query}", query],
        ["{document}", document],
      ]);
      const pieces = template.split(/(\{query\}|\{document\})/);
      return this.#encode(
        pieces.map((text) => ({ text: values.get(text) ?? text, special: !values.has(text) })),
        signal,
      );
    }
    const { opening, closing, separator } = vocabulary;
    const roberta = /^(roberta|jina-v)/.test(textOf(facts, "tokenizer.ggml.pre") ?? "");
    const separated = (facts.metadata["tokenizer.ggml.add_sep_token"] ?? roberta) && separator !== undefined;
    // BERT's separator is already its closing token; RoBERTa doubles its end token between the texts.
    const between = separated && facts.metadata["tokenizer.ggml.model"] !== "bert" ? [separator] : [];
    const first = await this.#encode([{ text: query, special: false }], signal);
    const second = await this.#encode([{ text: document, special: false }], signal);
    const tokens = [...opening, ...first.tokens, ...closing, ...between, ...second.tokens, ...closing];
    return { tokens, estimate: second.estimate ?? first.estimate };
  }

  #encode(segments: readonly PromptSegment[], signal: AbortSignal): Promise<Tokenized> {
    return this.#tokenizer.encode(segments, signal, countingLimit(this.#contextSize));
  }
}

function tokensIn(prompts: readonly number[][]): number {
  return prompts.reduce((sum, prompt) => sum + prompt.length, 0);
}

function normalize(vector: Float32Array): number[] {
  const length = Math.sqrt(vector.reduce((sum, value) => sum + value * value, 0)) || 1;
  // The model computes in 32 bits, and further digits would only double the size of the answer.
  return Array.from(vector, (value) => Math.round((value / length) * 1e9) / 1e9);
}
