export interface TokenLogprob {
  token: string;
  logprob: number;
  top: { token: string; logprob: number }[];
}

export interface PromptToken {
  id: number;
  token: string;
  /** The first token has none, since nothing came before it. The likeliest token has the `rank` 1. */
  score?: { logprob: number; rank: number; top: { id: number; token: string; logprob: number }[] };
}

export interface Usage {
  /** The whole prompt, cached tokens included. */
  promptTokens: number;
  cachedTokens: number;
  completionTokens: number;
}

export interface Timings {
  promptMs: number;
  completionMs: number;
  draftTokens?: number;
  acceptedDraftTokens?: number;
}

/** Where a prompt left the closest cached one, with a little text from around that point. */
export interface CacheDivergence {
  tokenIndex: number;
  before: string;
  cached: string;
  prompt: string;
}

export type FinishReason = "stop" | "length" | "tool-calls";

/**
 * An answer is one `start`, any number of content parts, and one `finish`.
 * A request at fault fails before `start`, so that the client gets a real error status.
 */
export type Part =
  | { type: "start"; promptTokens?: number; cachedTokens?: number }
  | { type: "text"; delta: string }
  | { type: "reasoning"; delta: string }
  /** They come before the text that their tokens make. */
  | { type: "logprobs"; tokens: TokenLogprob[] }
  /** Together these are the whole prompt, in order, before any other content. */
  | { type: "prompt-logprobs"; tokens: PromptToken[] }
  /** Calls are numbered from 0, and each ends before the next one starts. */
  | { type: "tool-call"; index: number; id: string; name: string }
  /** The deltas of one call add up to a JSON object. */
  | { type: "tool-arguments"; index: number; delta: string }
  | FinishPart;

export interface FinishPart {
  type: "finish";
  reason: FinishReason;
  /** The stop string that ended the answer, if one did. */
  stopSequence?: string;
  usage: Usage;
  /** Left out, Berth times the stream itself. */
  timings?: Timings;
  cacheDivergence?: CacheDivergence;
}

export interface EmbedResult {
  /** One vector of unit length for each input. */
  vectors: number[][];
  promptTokens: number;
  /** How many inputs `truncate` cut. Berth reports it to the client. */
  truncatedInputs?: number;
}

export interface RerankResult {
  /** One for each document, in their order; higher is more relevant. */
  scores: number[];
  promptTokens: number;
  /** How many pairs were cut. */
  truncatedInputs?: number;
}

export type ImagePart =
  | { type: "progress"; step: number; totalSteps: number }
  /** `png` is base64. */
  | { type: "image"; png: string; seed: number };

/** Text with its place in the audio, in seconds. */
export interface SpokenText {
  text: string;
  start: number;
  end: number;
}

/** A transcript is its segments in order, whose texts add up to the whole with their spaces, and one `finish`. */
export type TranscriptPart =
  | { type: "progress"; seconds: number; totalSeconds?: number }
  | ({ type: "segment"; words?: SpokenText[] } & SpokenText)
  /** `seconds` is the length of the audio, and `language` the code of the one that was spoken. */
  | { type: "finish"; seconds: number; language?: string };
