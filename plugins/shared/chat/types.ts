import type { ChatInput, GenerateRequest, Part } from "../../../sdk/index.ts";
import type { AnswerPlan } from "./output/plan.ts";
import type { EncodedImage } from "./prompt/turns.ts";

/** What the chat layer needs to know of a model. It works on text and never sees a token ID. */
export interface ChatModel {
  /** The Jinja source, if the model has one. */
  template?: string;
  /** The variant that some models keep for requests with tools. */
  toolTemplate?: string;
  bosText: string;
  eosText: string;
  /** The text of every control token, which a message must not be able to produce. */
  controlTokens: readonly string[];
  /** The text of every token that the tokenizer matches even in plain text. Some of them are markers. */
  userDefinedTokens?: readonly string[];
}

/** A run of the prompt. The text of control tokens and markers counts as those only where `special` is true. */
export interface PromptSegment {
  text: string;
  special: boolean;
  /** The segment is this image, and has no text. */
  image?: EncodedImage;
  /**
   * Other conversations with the same system text and tools begin alike up to the end of this segment,
   * which is the end of a control token. An earlier segment may say the same for sessions in other folders.
   */
  endsPreamble?: true;
}

/** A GBNF grammar that holds from the next token on. `consumed` is text to feed it first, which is already written. */
export interface Constraint {
  grammar: string;
  consumed: string;
}

/** Turns one answer's text, control tokens spelled out, into parts. */
export interface OutputParser {
  /** With `control`, the text is one control token, and is dropped unless it means something here. */
  push(text: string, control?: boolean): Part[];
  /** Releases whatever was held back. */
  end(): Part[];
  /** Read before each token. It stays the same object for as long as the same grammar holds. */
  readonly constraint: Constraint | undefined;
  /** True while free text must still be followed by a call or by JSON, so that the model may not end yet. */
  readonly mustGoOn?: boolean;
  /**
   * Set while the model is reasoning: the text that ends the reasoning and begins the answer. To force it,
   * push its tokens like sampled ones, since a grammar may take hold part-way.
   */
  readonly reasoningEnd?: string;
  /** True once the answer is complete, even with no end-of-generation token. */
  readonly done: boolean;
}

/** Plain data, which can be sent to another thread. */
export interface RenderedChat {
  /** May start with the BOS text; the tokenizer sees to it that there is one BOS. */
  prompt: PromptSegment[];
  /** For `createParser`. */
  plan: AnswerPlan;
}

export interface ChatFormat {
  /** Whether the model thinks, and whether its template tells the date. Tools work with every template. */
  readonly traits: { reasoning: boolean; date: boolean };
  /** The user-defined tokens that must be spelled as plain text in a segment that is not `special`. */
  readonly markers: readonly string[];
  /** Says what the template writes that Berth cannot read, if anything. It parses and probes the template. */
  unknownFormat(): string | undefined;
  /** Does all the costly work of a request, and makes every refusal. `ConversationDates` gives `now`. */
  render(input: ChatInput, responseFormat: GenerateRequest["responseFormat"], now?: Date): RenderedChat;
}
