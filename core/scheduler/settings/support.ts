import type { EngineSetting, GenerateRequest, GenerateSetting, Sampling } from "../../../sdk/index.ts";

/** Values that change nothing, which clients often send for settings that they do not use. */
const NEUTRAL: Sampling = {
  topP: 1,
  topK: 0,
  minP: 0,
  typicalP: 1,
  presencePenalty: 0,
  frequencyPenalty: 0,
  repeatPenalty: 1,
  ignoreEos: false,
  topNSigma: 0,
  temperatureRange: 0,
  xtcProbability: 0,
  mirostat: 0,
  dryMultiplier: 0,
};

/** Settings that only tune others, and so change nothing while those are off. */
const TUNED: { readonly [Key in keyof Sampling]?: readonly (keyof Sampling)[] } = {
  repeatLastN: ["repeatPenalty", "presencePenalty", "frequencyPenalty"],
  temperatureExponent: ["temperatureRange"],
  xtcThreshold: ["xtcProbability"],
  mirostatEntropy: ["mirostat"],
  mirostatRate: ["mirostat"],
  dryBase: ["dryMultiplier"],
  dryAllowedLength: ["dryMultiplier"],
  dryWindow: ["dryMultiplier"],
  dryBreakers: ["dryMultiplier"],
};

const WIRE_NAMES: Partial<Record<EngineSetting, string>> = {
  temperatureRange: "dynatemp_range",
  temperatureExponent: "dynatemp_exponent",
  mirostatEntropy: "mirostat_tau",
  mirostatRate: "mirostat_eta",
  dryWindow: "dry_penalty_last_n",
  dryBreakers: "dry_sequence_breakers",
  templateArguments: "chat_template_kwargs",
  otherFiles: "input_extra",
  promptLogprobs: "prompt_logprobs, or echo with logprobs",
  textInput: "a prompt without a chat template",
  tokenInput: "a prompt of token IDs",
  segmentTimes: "segment timestamps",
  wordTimes: "word timestamps",
};

/** The optional settings that would change this request's answer. */
export function settingsInUse(request: GenerateRequest, canReason: boolean): GenerateSetting[] {
  const { input, sampling = {} } = request;
  const chat = input.type === "chat" ? input : undefined;
  const text = input.type === "text" ? input : undefined;
  const hasTools = (chat?.tools?.length ?? 0) > 0;
  const changes = (key: keyof Sampling): boolean =>
    sampling[key] !== undefined && sampling[key] !== NEUTRAL[key] && (TUNED[key]?.some(changes) ?? true);

  const used: Partial<Record<GenerateSetting, boolean>> = {
    ...Object.fromEntries((Object.keys(sampling) as (keyof Sampling)[]).map((key) => [key, changes(key)])),
    logitBias: Object.keys(sampling.logitBias ?? {}).length > 0,
    stop: (request.stop?.length ?? 0) > 0,
    responseFormat: request.responseFormat !== undefined,
    grammar: request.grammar !== undefined,
    logprobs: request.logprobs !== undefined,
    promptLogprobs: request.promptLogprobs !== undefined,
    images: chat?.messages.some(({ content }) => content.some(({ type }) => type === "image")),
    tools: hasTools,
    toolChoice: hasTools && (chat?.toolChoice === "required" || typeof chat?.toolChoice === "object"),
    reasoning: canReason && chat?.reasoning !== undefined,
    prefill: chat?.prefill,
    templateArguments: Object.keys(chat?.templateArguments ?? {}).length > 0,
    textInput: typeof text?.prompt === "string",
    tokenInput: Array.isArray(text?.prompt),
    suffix: Boolean(text?.suffix),
    otherFiles: Boolean(text?.otherFiles?.length),
  };
  return (Object.keys(used) as GenerateSetting[]).filter((setting) => used[setting]);
}

/** A setting as API users know it: `top_k`. */
export function wireName(setting: EngineSetting): string {
  return WIRE_NAMES[setting] ?? setting.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}
