import { BerthError, type GenerateRequest, type TextInput } from "../../../sdk/index.ts";
import { createParser } from "../../shared/chat/index.ts";
import { ConversationDates } from "../../shared/chat/prompt/dates.ts";
import type {
  ChatModel,
  Constraint,
  OutputParser,
  PromptSegment,
  RenderedChat,
} from "../../shared/chat/types.ts";
import { templatesOf } from "../model/describe.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import type { Weights } from "../model/weights.ts";
import { loadVision, type VisionSettings } from "../vision/load.ts";
import type { PromptImage, Vision } from "../vision/vision.ts";
import { infillPieces } from "./infill.ts";
import { ownGrammarOf } from "./own-grammar.ts";
import { createRenderer, type Renderer, type RenderRequest } from "./render.ts";
import { SideThread } from "./side-thread.ts";
import { type Tokenized, Tokenizer } from "./tokenizer.ts";

export interface Prompt extends Tokenized {
  images: PromptImage[];
  /** Lengths up to which other conversations are likely to be the same. */
  landmarks: number[];
  parser: OutputParser;
  grammar?: Constraint;
}

/** A request up to this size renders in a moment, and so never waits behind a large one. */
const SMALL_REQUEST_LENGTH = 8192;

const PLAIN_TEXT: OutputParser = {
  push: (delta, control) => (control ? [] : [{ type: "text", delta }]),
  end: () => [],
  constraint: undefined,
  done: false,
};

/** Turns requests into tokens, without holding up running answers. */
export class Prompter implements AsyncDisposable {
  readonly tokenizer: Tokenizer;
  readonly #vocabulary: Vocabulary;
  readonly #renderer: Renderer;
  readonly #thread: SideThread;
  readonly #dates: ConversationDates | undefined;
  /** Or why there is none. */
  readonly #vision: Vision | string;

  static async create(
    weights: Weights,
    settings: VisionSettings & { datesFile?: string },
  ): Promise<Prompter> {
    const { facts, vocabulary } = weights;
    const spelling = (token: number | undefined): string =>
      token === undefined ? "" : vocabulary.decode([token]);
    const model: ChatModel = {
      bosText: spelling(vocabulary.bos),
      eosText: spelling(vocabulary.eos),
      controlTokens: [...vocabulary.controlTokens.keys()],
      userDefinedTokens: [...vocabulary.userDefinedTokens.keys()],
      ...(await templatesOf(facts)),
    };
    const [renderer, thread] = [createRenderer(model), new SideThread(model)];
    const dates = renderer.printsDate ? new ConversationDates(settings.datesFile) : undefined;
    return new Prompter(vocabulary, renderer, thread, await loadVision(weights, thread, settings), dates);
  }

  private constructor(
    vocabulary: Vocabulary,
    renderer: Renderer,
    thread: SideThread,
    vision: Vision | string,
    dates: ConversationDates | undefined,
  ) {
    this.#dates = dates;
    this.#vocabulary = vocabulary;
    this.#renderer = renderer;
    this.#thread = thread;
    this.#vision = vision;
    this.tokenizer = new Tokenizer(vocabulary, renderer.markers);
  }

  /** It stops, with an estimate, once it has more than `limit` tokens. */
  async prompt(
    request: GenerateRequest,
    signal: AbortSignal,
    limit = Number.POSITIVE_INFINITY,
  ): Promise<Prompt> {
    const { input, responseFormat } = request;
    const grammar = ownGrammarOf(request);
    if (input.type === "text") {
      const bare =
        responseFormat && (await this.#render({ input: { ...input, prompt: "" }, responseFormat }, signal));
      const parser = bare ? createParser(bare.plan) : PLAIN_TEXT;
      return { ...(await this.#text(input, signal, limit)), images: [], landmarks: [], parser, grammar };
    }
    // A grammar describes the whole answer, so the model thinks first only if it was asked to.
    const reasoning = input.reasoning ?? (grammar && { enabled: false });
    const now = this.#dates?.of(input.messages, request);
    const { prompt, plan } = await this.#render(
      { input: { ...input, reasoning }, responseFormat, now },
      signal,
    );
    return { ...(await this.#chat(prompt, signal, limit)), parser: createParser(plan), grammar };
  }

  async #render(request: RenderRequest, signal: AbortSignal): Promise<RenderedChat> {
    const small = JSON.stringify(request).length <= SMALL_REQUEST_LENGTH;
    return small ? this.#renderer.render(request) : this.#thread.run("render", request, signal);
  }

  async #chat(
    segments: readonly PromptSegment[],
    signal: AbortSignal,
    limit: number,
  ): Promise<Omit<Prompt, "parser">> {
    const prompt: Omit<Prompt, "parser"> = { tokens: [], images: [], landmarks: [] };
    const lengthOf = (part: readonly PromptSegment[]): number =>
      part.reduce((sum, { text }) => sum + text.length, 0);
    let from = 0;
    for (const [index, { image, endsPreamble }] of segments.entries()) {
      if (!image && !endsPreamble && index < segments.length - 1) continue;
      const part = segments.slice(from, index + 1);
      const { tokens, estimate } = await this.tokenizer.encode(part, signal, limit - prompt.tokens.length);
      const before = prompt.tokens.length;
      prompt.tokens = from === 0 ? this.#vocabulary.open(tokens) : prompt.tokens.concat(tokens);
      if (estimate !== undefined) {
        const share = lengthOf(segments.slice(0, index + 1)) / lengthOf(segments);
        return { ...prompt, estimate: Math.round((before + estimate) / (share || 1)) };
      }
      if (endsPreamble) prompt.landmarks.push(prompt.tokens.length);
      if (image) await this.#addImage(prompt, image.data, signal);
      from = index + 1;
    }
    return prompt;
  }

  async #addImage(prompt: Omit<Prompt, "parser">, base64: string, signal: AbortSignal): Promise<void> {
    if (typeof this.#vision === "string") {
      throw new BerthError("unsupported_setting", this.#vision, { details: { setting: "images" } });
    }
    const { tokens, images } = await this.#vision.place(base64, prompt.tokens.length, signal);
    prompt.tokens = prompt.tokens.concat(tokens);
    prompt.images.push(...images);
  }

  async #text(input: TextInput, signal: AbortSignal, limit: number): Promise<Tokenized> {
    const { prompt, suffix } = input;
    const vocabulary = this.#vocabulary;
    const { infill, opening } = vocabulary;
    if (typeof prompt !== "string") vocabulary.check(prompt, "The prompt");
    if (suffix && !infill) {
      const message =
        "This model has no fill-in-the-middle tokens. Leave out the suffix, or use a code model.";
      throw new BerthError("unsupported_setting", message, { details: { setting: "suffix" } });
    }
    const encode = async (text: string | number[], special: boolean, room = limit): Promise<Tokenized> =>
      typeof text === "string" ? this.tokenizer.encode([{ text, special }], signal, room) : { tokens: text };
    if (suffix === undefined || !infill) {
      const { tokens, estimate } = await encode(prompt, true);
      return { tokens: typeof prompt === "string" ? vocabulary.open(tokens) : tokens, estimate };
    }
    const pieces: Tokenized[] = [];
    let length = opening.length;
    for (const piece of infillPieces(input, infill)) {
      const encoded = await encode(piece, false, Math.max(0, limit - length));
      length += encoded.estimate ?? encoded.tokens.length;
      pieces.push(encoded);
    }
    const tokens = [...opening, ...pieces.flatMap((piece) => piece.tokens)];
    return pieces.some(({ estimate }) => estimate !== undefined) ? { tokens, estimate: length } : { tokens };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (typeof this.#vision !== "string") await this.#vision[Symbol.asyncDispose]();
    await this.#thread[Symbol.asyncDispose]();
  }
}
