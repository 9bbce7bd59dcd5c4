import { type NumberRule, readNumber } from "../numbers.ts";

export type ApiName = "openai" | "anthropic" | "ollama";

export interface SentMessage {
  role: "system" | "user" | "assistant";
  content: string;
  /** `data:` URLs. */
  images?: readonly string[];
}

/** As the form holds them: a number is text, and empty for the default. */
export interface ChatOptions {
  system: string;
  temperature: string;
  maxTokens: string;
  think: boolean;
}

export interface ImageOptions {
  negativePrompt: string;
  size: string;
  steps: string;
  seed: string;
}

/** One request, which the page can send or print as code. */
export interface Call {
  kind: ApiName | "image";
  path: string;
  body: Record<string, unknown>;
}

/** Anthropic's API has no default. */
const ANTHROPIC_MAX_TOKENS = 1024;

export const PLAYGROUND_NUMBERS = {
  temperature: { label: "Temperature", min: 0, hasFractions: true },
  maxTokens: { label: "Max tokens", min: 1 },
  steps: { label: "Steps", min: 1 },
  seed: { label: "Seed", min: 0 },
} satisfies Record<string, NumberRule>;

/** A message as each API wants it, which differs only for images. */
function spelled(kind: ApiName, { role, content, images = [] }: SentMessage): Record<string, unknown> {
  if (images.length === 0) return { role, content };
  const sources = images.map((url) => {
    const [, media_type, data] = url.split(/^data:|;base64,/);
    return { type: "base64", media_type, data };
  });
  if (kind === "ollama") return { role, content, images: sources.map(({ data }) => data) };
  const parts =
    kind === "anthropic"
      ? sources.map((source) => ({ type: "image", source }))
      : images.map((url) => ({ type: "image_url", image_url: { url } }));
  return { role, content: content ? [...parts, { type: "text", text: content }] : parts };
}

export function chatCall(
  kind: ApiName,
  model: string,
  history: readonly SentMessage[],
  chosen: ChatOptions,
): Call {
  const messages = history.map((message) => spelled(kind, message));
  const system = chosen.system || undefined;
  const withSystem = system ? [{ role: "system", content: system }, ...messages] : messages;
  const temperature = readNumber(PLAYGROUND_NUMBERS.temperature, chosen.temperature);
  const limit = readNumber(PLAYGROUND_NUMBERS.maxTokens, chosen.maxTokens);
  const unlessThinking = <Value>(value: Value): Value | undefined => (chosen.think ? undefined : value);

  if (kind === "anthropic") {
    const settings = { max_tokens: limit ?? ANTHROPIC_MAX_TOKENS, temperature };
    const thinking = unlessThinking({ type: "disabled" });
    return { kind, path: "/anthropic/v1/messages", body: { model, system, messages, ...settings, thinking } };
  }
  if (kind === "ollama") {
    const options = (temperature ?? limit) === undefined ? undefined : { temperature, num_predict: limit };
    const body = { model, messages: withSystem, options, think: unlessThinking(false), stream: false };
    return { kind, path: "/api/chat", body };
  }
  const settings = { temperature, max_tokens: limit, reasoning_effort: unlessThinking("none") };
  return { kind, path: "/v1/chat/completions", body: { model, messages: withSystem, ...settings } };
}

export function imageCall(model: string, prompt: string, chosen: ImageOptions): Call {
  const body = {
    ...{ model, prompt, size: chosen.size || undefined },
    negative_prompt: chosen.negativePrompt || undefined,
    num_inference_steps: readNumber(PLAYGROUND_NUMBERS.steps, chosen.steps),
    seed: readNumber(PLAYGROUND_NUMBERS.seed, chosen.seed),
  };
  return { kind: "image", path: "/v1/images/generations", body };
}
