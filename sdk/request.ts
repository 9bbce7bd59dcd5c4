export type JsonSchema = Readonly<Record<string, unknown>>;

export type Content =
  | { type: "text"; text: string }
  /** `data` is base64. Berth never fetches an image from a URL. */
  | { type: "image"; mediaType: string; data: string };

export interface ToolCall {
  id: string;
  name: string;
  /** A JSON object, as text. */
  arguments: string;
}

interface LoadsTools {
  /**
   * The names of tools that the conversation has only from this message on. They are in `tools` as well,
   * so an engine may ignore this. One that describes them here keeps the prompt before it unchanged.
   */
  loadedTools?: string[];
}

/** A system message may stand anywhere in a conversation, and keeps its place. */
export type Message =
  | ({ role: "system" | "user"; content: Content[] } & LoadsTools)
  | { role: "assistant"; content: Content[]; reasoning?: string; toolCalls?: ToolCall[] }
  | ({ role: "tool"; content: Content[]; toolCallId: string; name?: string } & LoadsTools);

export interface Tool {
  name: string;
  description?: string;
  parameters: JsonSchema;
}

export type ToolChoice = "auto" | "none" | "required" | { name: string };

export interface ChatInput {
  type: "chat";
  messages: Message[];
  tools?: Tool[];
  toolChoice?: ToolChoice;
  parallelToolCalls?: boolean;
  /** Left out, the model thinks as its template does by default. */
  reasoning?: {
    enabled: boolean;
    effort?: "low" | "medium" | "high";
    /** The most tokens of thought, after which the engine makes the model answer. */
    budget?: number;
  };
  /** Continue the last assistant message, and return only what follows it. */
  prefill?: boolean;
  /** Extra variables for the chat template. */
  templateArguments?: Readonly<Record<string, unknown>>;
  /**
   * Lets what the system text says of one session, such as its folder, become user text where only that keeps
   * the tools in the prompt cache. An engine may ignore this.
   */
  sessionMayMove?: boolean;
}

/** Text or token IDs to continue, with no template. A `suffix` asks to fill in the middle. */
export interface TextInput {
  type: "text";
  prompt: string | number[];
  suffix?: string;
  /** With a suffix: parts of the project's other files, for the model to read first. */
  otherFiles?: { name: string; text: string }[];
}

export interface Sampling {
  temperature?: number;
  topP?: number;
  topK?: number;
  minP?: number;
  typicalP?: number;
  seed?: number;
  presencePenalty?: number;
  frequencyPenalty?: number;
  repeatPenalty?: number;
  /** How many recent tokens the penalties look at; -1 means all. */
  repeatLastN?: number;
  /** Added to the logit of each token ID; -100 bans the token. */
  logitBias?: Readonly<Record<string, number>>;
  ignoreEos?: boolean;
  /** Keeps the tokens within this many standard deviations of the likeliest; 0 or less is off. */
  topNSigma?: number;
  /** Dynamic temperature: how far it moves with the entropy, and how sharply. */
  temperatureRange?: number;
  temperatureExponent?: number;
  /** XTC: how often it removes all but one of the tokens above the threshold. */
  xtcProbability?: number;
  xtcThreshold?: number;
  /** Mirostat's version, or 0; its target entropy (tau) and learning rate (eta). */
  mirostat?: number;
  mirostatEntropy?: number;
  mirostatRate?: number;
  /** DRY: a token that extends a repeat of `n` costs `multiplier × base ^ (n − allowed length)`. */
  dryMultiplier?: number;
  dryBase?: number;
  dryAllowedLength?: number;
  /** How many recent tokens DRY looks at; -1 means all. */
  dryWindow?: number;
  /** Texts that end a repeat. */
  dryBreakers?: string[];
}

/** What every API decodes to, and every engine answers. */
export interface GenerateRequest {
  input: ChatInput | TextInput;
  sampling?: Sampling;
  /** Engines clamp it to the room left in the context. */
  maxTokens?: number;
  stop?: string[];
  /** With no schema, any JSON object. */
  responseFormat?: { type: "json"; schema?: JsonSchema };
  /** A grammar in GBNF, with a rule `root`, that the answer must follow. */
  grammar?: string;
  /** Report each token's log probability, and that of the `top` likeliest others. */
  logprobs?: { top: number };
  /** The same for each token of the prompt. `logprobs` then includes the token that ends the answer. */
  promptLogprobs?: { top: number };
  /** False forbids both reusing and keeping this prompt's state. */
  cachePrompt?: boolean;
  /** Cached state may be shared only between requests with the same scope. */
  cacheScope?: string;
}

/** The optional parts of a request. Berth refuses, by name, one that an engine does not list. */
export type GenerateSetting =
  | keyof Sampling
  | "stop"
  | "responseFormat"
  | "grammar"
  | "logprobs"
  | "promptLogprobs"
  | "images"
  | "tools"
  /** A choice of `required` or of one named tool. */
  | "toolChoice"
  | "reasoning"
  | "reasoningBudget"
  | "prefill"
  | "templateArguments"
  | "textInput"
  | "tokenInput"
  | "suffix"
  | "otherFiles";

/** An engine gets `keepEnd`, and a ranker any limit, only if it lists the setting `truncation`. */
export interface Truncation {
  /** Cut an input that is longer than the context, instead of refusing it. */
  truncate?: boolean;
  /** A limit on each input, below the context's own. */
  maxTokens?: number;
  /** Cut off the start of a text instead of its end. */
  keepEnd?: boolean;
}

export interface EmbedRequest extends Truncation {
  inputs: string[];
}

/** Here an input is the query with one document. */
export interface RerankRequest extends Truncation {
  query: string;
  documents: string[];
  /** A limit on each document by itself. It comes with `truncate`. */
  maxDocumentTokens?: number;
}

export interface ImageRequest {
  prompt: string;
  negativePrompt?: string;
  width: number;
  height: number;
  count: number;
  steps?: number;
  guidanceScale?: number;
  /** Image `i` uses `seed + i`. */
  seed?: number;
}

/** A file that came with a request. It is there until the request ends. */
export interface RequestFile {
  path: string;
  /** What the client called it, which need not match what it holds. */
  name: string;
  size: number;
}

export interface TranscribeRequest {
  /** As it was uploaded, in any format. */
  audio: RequestFile;
  /** A code such as `de`. Left out, the engine finds it. */
  language?: string;
  /** Text that came before, or names and terms to spell right. */
  prompt?: string;
  temperature?: number;
  /** Write English, whatever is spoken. */
  translate?: boolean;
  /** The finest times that the client needs. Left out, a segment's times may be rough. */
  times?: "segment" | "word";
}

/** Berth refuses, by name, one that an engine does not list. */
export type TranscribeSetting =
  "language" | "prompt" | "temperature" | "translation" | "segmentTimes" | "wordTimes";
