import type { DecideRequest, DecideResult } from "./decision.ts";
import type {
  EmbedRequest,
  GenerateRequest,
  GenerateSetting,
  ImageRequest,
  RerankRequest,
  TranscribeRequest,
  TranscribeSetting,
} from "./request.ts";
import type { EmbedResult, ImagePart, Part, RerankResult, TranscriptPart } from "./result.ts";

/** The tasks that a model is fit for, and the features of its chats. */
export type Capability =
  "generate" | "embed" | "rerank" | "image" | "transcribe" | "tools" | "reasoning" | "vision" | "infill";

export type EngineSetting = GenerateSetting | TranscribeSetting | "truncation";

/** A loaded model. It offers whichever methods it can, and is called by several requests at once. */
export interface Engine {
  /** The window in force for one request, in tokens, if it differs from the one asked for. */
  readonly contextSize?: number;
  /** The optional settings that its methods honour. */
  readonly settings?: readonly EngineSetting[];
  /** Settles if the engine can no longer serve, say because its server died. Berth then unloads it. */
  readonly failed?: Promise<Error>;

  generate?(request: GenerateRequest, signal: AbortSignal): AsyncIterable<Part>;
  embed?(request: EmbedRequest, signal: AbortSignal): Promise<EmbedResult>;
  rerank?(request: RerankRequest, signal: AbortSignal): Promise<RerankResult>;
  image?(request: ImageRequest, signal: AbortSignal): AsyncIterable<ImagePart>;
  transcribe?(request: TranscribeRequest, signal: AbortSignal): AsyncIterable<TranscriptPart>;
  decide?(request: DecideRequest, signal: AbortSignal): Promise<DecideResult>;
  tokenize?(request: { text: string; addSpecial?: boolean }, signal: AbortSignal): Promise<number[]>;
  detokenize?(request: { tokens: number[] }, signal: AbortSignal): Promise<string>;
  /** The length of the prompt that `generate` would evaluate, even one longer than the window. */
  countTokens?(request: GenerateRequest, signal: AbortSignal): Promise<number>;
  /** Drops every cached prompt held in memory, without writing it to disk. */
  clearCache?(): Promise<void>;
  /** Called once, with no request running, before the process exits. */
  close?(): Promise<void>;
}
