import type { ChatInput, GenerateRequest, Message } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import type { OptionWishes } from "../../backends/options.ts";
import type { ModelDefaults } from "../../store/types.ts";
import type { ModelSettings, PRESET_NAMES } from "./model-settings.ts";
import { type CommonSettings, readRuntimeFlags } from "./runtime-flags.ts";

export interface EffectiveSettings extends CommonSettings {
  /** The context to aim for when none is set; the plan may give less. */
  contextGoal?: number;
  /** Whether a runtime flag gives the context size or the slots. */
  sizedByFlags?: boolean;
  wishes: OptionWishes;
}

const PRESETS: Readonly<Record<(typeof PRESET_NAMES)[number], Partial<EffectiveSettings>>> = {
  code: { sampling: { temperature: 0.2, topP: 0.95 }, contextGoal: 65_536, slots: 2 },
  chat: { sampling: { temperature: 0.7, topP: 0.9 }, contextGoal: 8192 },
  creative: { sampling: { temperature: 1.1, topP: 0.95, minP: 0.05 } },
  "long-context": { contextGoal: Number.MAX_SAFE_INTEGER, slots: 1 },
};

/** Runtime flags over named settings over the preset. */
export function effectiveSettings(settings: ModelSettings): EffectiveSettings {
  const preset = settings.preset && PRESETS[settings.preset];
  const { common, flags } = readRuntimeFlags(settings.runtimeFlags ?? []);
  const { contextSize, slots, think } = settings;
  return {
    ...preset,
    ...defined({ contextSize, slots, think }),
    ...defined(common),
    sampling: { ...preset?.sampling, ...defined(common.sampling) },
    sizedByFlags: (common.contextSize ?? common.slots) !== undefined,
    wishes: { flags, options: settings.options ?? {} },
  };
}

/**
 * Fills what a request left open from the model's settings, and then from its artifact. `mustContinue` says that
 * it asked for its prefill in so many words.
 */
export function withDefaults(
  request: GenerateRequest,
  settings: EffectiveSettings,
  artifact: ModelDefaults,
  mustContinue = false,
): GenerateRequest {
  let { input } = request;
  if (input.type === "chat") {
    input = { ...input, messages: withOpening(input.messages, artifact) };
    if (settings.prefill === false && !mustContinue) input = { ...input, prefill: undefined };
    if (settings.templateArguments) input = withTemplateArguments(input, settings.templateArguments);
    if (settings.think === false) input = { ...input, reasoning: input.reasoning ?? { enabled: false } };
  }
  const { grammar, schema } = settings;
  const hasOwnShape = request.grammar ?? request.responseFormat ?? (input.type === "chat" && input.tools);
  return {
    ...request,
    ...(!hasOwnShape && defined({ grammar, responseFormat: schema && { type: "json" as const, schema } })),
    input,
    sampling: { ...artifact.sampling, ...settings.sampling, ...defined(request.sampling ?? {}) },
    maxTokens: request.maxTokens ?? settings.maxTokens ?? artifact.maxTokens,
    stop: request.stop ?? artifact.stop,
    cachePrompt: settings.cachePrompt === false ? false : request.cachePrompt,
  };
}

/** A request that says how to reason overrides the variables by which templates are told the same. */
function withTemplateArguments(input: ChatInput, stored: Record<string, unknown>): ChatInput {
  const { enable_thinking, thinking, reasoning_effort, ...others } = stored;
  const kept = input.reasoning
    ? { ...others, ...(!input.reasoning.effort && defined({ reasoning_effort })) }
    : stored;
  return { ...input, templateArguments: { ...kept, ...input.templateArguments } };
}

// The request's own system prompt replaces the artifact's, and the artifact's sample turns follow either.
function withOpening(messages: Message[], { system, messages: samples = [] }: ModelDefaults): Message[] {
  const [first, ...rest] = messages;
  if (first?.role === "system") return [first, ...samples, ...rest];
  const opening: Message[] = system ? [{ role: "system", content: [{ type: "text", text: system }] }] : [];
  return [...opening, ...samples, ...messages];
}
