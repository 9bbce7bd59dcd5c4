import type { Capability, Engine } from "../../engine.ts";
import type { GenerateRequest, GenerateSetting } from "../../request.ts";

/** The JSON of a call to `/v1/chat/completions`, or to `/v1/completions` if it has a `prompt`. */
export type OpenAiBody = Readonly<Record<string, unknown>>;

export interface OpenAiEngineOptions extends Pick<Engine, "tokenize" | "detokenize"> {
  /** The name that the server knows the model by. */
  model: string;
  contextSize: number;
  /** Of these, `generate`, `embed` and `rerank` decide which methods the engine has. */
  capabilities: readonly Capability[];
  /** What the server really honours. Many accept a field and ignore it. */
  settings: readonly GenerateSetting[];
  /** Renames or adds the fields in which this server differs. */
  adaptBody?(body: OpenAiBody, request: GenerateRequest): OpenAiBody;
  /** The prompt's length in tokens. With it, a long prompt is refused early and `maxTokens` is clamped. */
  countPrompt?(body: OpenAiBody, signal: AbortSignal): Promise<number>;
}
