import type {
  BerthError,
  EmbedRequest,
  EmbedResult,
  RerankRequest,
  RerankResult,
  Truncation,
} from "../../../sdk/index.ts";
import type { PromptSegment } from "../../shared/chat/types.ts";
import { textOf } from "../model/facts.ts";
import type { Weights } from "../model/weights.ts";
import { contextExceeded, countingLimit } from "../prompt/limits.ts";
import type { Tokenized, Tokenizer } from "../prompt/tokenizer.ts";
import type { Pooler } from "./pooler.ts";
import type { EncoderInput } from "./second-text.ts";

/** The tokens that go before a query, between it and a document, and after that. */
type Frame = [before: readonly number[], between: readonly number[], after: readonly number[]];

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

  async embed(request: EmbedRequest, signal: AbortSignal): Promise<EmbedResult> {
    const { vocabulary } = this.#weights;
    const { opening, closing } = vocabulary;
    const limit = this.#limitOf(request);
    const room = limit - opening.length - closing.length;
    const inputs: EncoderInput[] = [];
    let truncatedInputs = 0;
    for (const [index, text] of request.inputs.entries()) {
      const { tokens: given, estimate } = await this.#encode([{ text, special: true }], request, signal);
      const own = vocabulary.open(given).slice(opening.length);
      if (own.length > room) {
        if (!request.truncate || room < 1)
          throw this.#tooLong(`EncoderInput ${index}`, own.length - room, limit, estimate);
        truncatedInputs++;
      }
      const tokens = [...opening, ...cut(own, room, request), ...closing];
      // A model with no opening token has nothing to evaluate for an empty text.
      inputs.push({ tokens: tokens.length > 0 ? tokens : [vocabulary.eos ?? 0] });
    }
    const vectors = (await this.#pooler.pool(inputs, signal)).map(normalize);
    return { vectors, promptTokens: tokensIn(inputs), ...(truncatedInputs > 0 && { truncatedInputs }) };
  }

  async rerank(request: RerankRequest, signal: AbortSignal): Promise<RerankResult> {
    const plain = (text: string) => this.#encode([{ text, special: false }], request, signal);
    const template = textOf(this.#weights.facts, "tokenizer.chat_template.rerank");
    const [before, between, after] = template ? this.#templateFrame(template) : this.#plainFrame();
    const limit = this.#limitOf(request);
    const room = limit - before.length - between.length - after.length;
    const query = await plain(request.query);
    const inputs: EncoderInput[] = [];
    let truncatedInputs = 0;
    for (const [index, text] of request.documents.entries()) {
      const document = await plain(text);
      const wanted = Math.min(document.tokens.length, request.maxDocumentTokens ?? Number.POSITIVE_INFINITY);
      const excess = query.tokens.length + wanted - room;
      if (excess > 0 && (!request.truncate || room < 2))
        throw this.#tooLong(
          `With the query, document ${index}`,
          excess,
          limit,
          document.estimate ?? query.estimate,
        );
      // As in transformers, the longer of the two gives way first.
      const first = cut(query.tokens, Math.max(room - wanted, Math.floor(room / 2)), request);
      const second = cut(document.tokens, Math.min(wanted, room - first.length), request);
      const isCut = excess > 0 || wanted < document.tokens.length;
      if (isCut) truncatedInputs++;
      // A template's words may join with those of the texts, which only the whole of it shows.
      const joined =
        template && !isCut && (await this.#encode(filled(template, request.query, text), request, signal));
      const tokens = [...before, ...first, ...between, ...second, ...after];
      inputs.push(
        joined && joined.tokens.length <= limit
          ? joined
          : { tokens, secondFrom: tokens.length - second.length - after.length },
      );
    }
    const scores = (await this.#pooler.pool(inputs, signal)).map((output) => output[0] ?? 0);
    return { scores, promptTokens: tokensIn(inputs), ...(truncatedInputs > 0 && { truncatedInputs }) };
  }

  #templateFrame(template: string): Frame {
    const [before = [], between = [], after = []] = template
      .split(SLOT)
      .map((text) => this.#tokenizer.spell(text));
    return [before, between, after];
  }

  #plainFrame(): Frame {
    const { vocabulary, facts } = this.#weights;
    const { opening, closing, separator } = vocabulary;
    const roberta = /^(roberta|jina-v)/.test(textOf(facts, "tokenizer.ggml.pre") ?? "");
    const separated = (facts.metadata["tokenizer.ggml.add_sep_token"] ?? roberta) && separator !== undefined;
    // BERT's separator is already its closing token; RoBERTa doubles its end token between the texts.
    const doubled = separated && facts.metadata["tokenizer.ggml.model"] !== "bert" ? [separator] : [];
    return [opening, [...closing, ...doubled], closing];
  }

  #limitOf({ maxTokens = this.#contextSize }: Truncation): number {
    return Math.min(maxTokens, this.#contextSize);
  }

  #encode(
    segments: readonly PromptSegment[],
    { keepEnd }: Truncation,
    signal: AbortSignal,
  ): Promise<Tokenized> {
    return this.#tokenizer.encode(segments, signal, keepEnd ? undefined : countingLimit(this.#contextSize));
  }

  #tooLong(what: string, excess: number, limit: number, estimate?: number): BerthError {
    const trained = this.#weights.facts.number("context_length") ?? 0;
    const larger =
      limit === this.#contextSize && limit < trained
        ? `, raise the model's context size (up to ${trained})`
        : "";
    const advice = `Split it${larger}, or send "truncate": true to have it cut.`;
    return contextExceeded(what, limit + excess, limit, estimate, advice);
  }
}

const SLOT = /\{query\}|\{document\}/;

function filled(template: string, query: string, document: string): PromptSegment[] {
  const values = new Map([
    ["{query}", query],
    ["{document}", document],
  ]);
  const pieces = template.split(new RegExp(`(${SLOT.source})`));
  return pieces.map((text) => ({ text: values.get(text) ?? text, special: !values.has(text) }));
}

function cut(tokens: readonly number[], length: number, { keepEnd }: Truncation): number[] {
  return keepEnd ? tokens.slice(Math.max(0, tokens.length - length)) : tokens.slice(0, length);
}

function tokensIn(inputs: readonly EncoderInput[]): number {
  return inputs.reduce((sum, { tokens }) => sum + tokens.length, 0);
}

function normalize(vector: Float32Array): number[] {
  const length = Math.sqrt(vector.reduce((sum, value) => sum + value * value, 0)) || 1;
  // The model computes in 32 bits, and further digits would only double the size of the answer.
  return Array.from(vector, (value) => Math.round((value / length) * 1e9) / 1e9);
}
