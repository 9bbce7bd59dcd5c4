import type { Content } from "./request.ts";

/** Texts are plain: whatever a client sent as JSON is its JSON text here. */
export interface Question {
  /** A `score` has its levels as options, lowest first. A `noul` has the options `yes` and `no`, in that order. */
  type: "choice" | "score" | "noul";
  instructions: string;
  options: { name: string; description?: string }[];
}

/** Questions about one state. Each is answered by itself, with a probability for each option and no text. */
export interface DecideRequest {
  /** Its images, if any, and then its text. */
  state: Content[];
  questions: Question[];
  /** Extra variables for the chat template. */
  templateArguments?: Readonly<Record<string, unknown>>;
  /** Cached state may be shared only between requests with the same scope. */
  cacheScope?: string;
}

export interface DecideResult {
  /** One for each question, in their order. */
  answers: {
    /** One for each option, in their order. They add up to 1. */
    probabilities: number[];
    /** How likely a chat model was to name any option at all. */
    labelMass?: number;
  }[];
  /** Over all questions, each of which counts the state. */
  promptTokens: number;
  /** How many of those were not evaluated. */
  cachedTokens?: number;
}
