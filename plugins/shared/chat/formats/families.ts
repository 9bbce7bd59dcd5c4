// What a family writes around its thoughts and its text, and what its template needs beyond the usual.

import { HARMONY_FAMILY } from "./irregular/harmony.ts";
import { TRANSLATE_GEMMA } from "./irregular/translate-gemma.ts";
import type { ModelFamily, ThoughtMarkers } from "./types.ts";

const tagged = (tag: string): ThoughtMarkers => ({ open: `<${tag}>`, close: `</${tag}>` });

const FAMILIES: readonly ModelFamily[] = [
  HARMONY_FAMILY,
  // Muse
  {
    thought: { open: " to=self<|message|>", close: "<|eom|><|start|>assistant" },
    textOpen: " to=user<|message|>",
    messages: {
      start: "<|start|>assistant",
      end: "<|eom|>",
      thought: " to=self<|message|>",
      text: "{? to=user}<|message|>",
      aside: " to=commentary<|message|>",
      otherHeaders: { beginnings: ["to="], end: "<|message|>", thoughtWord: "to=self" },
    },
  },
  // Solar Open
  {
    hint: "<|begin|>assistant<|content|>",
    thought: { open: "<|think|>", close: "<|end|><|begin|>assistant" },
    textOpen: "<|content|>",
    messages: { start: "<|begin|>assistant", end: "<|end|>", thought: "<|think|>", text: "<|content|>" },
  },
  // Kimi K3
  {
    hint: "<|end_of_msg|>",
    thought: { open: "<|open|>think<|sep|>", close: "<|close|>think<|sep|>" },
    textOpen: "<|open|>response<|sep|>",
    hidden: ["<|close|>response<|sep|>", "<|close|>message<|sep|>"],
    hooks: {
      reasoningVariables: ({ effort }) =>
        effort ? { thinking_effort: effort === "low" ? "low" : "high" } : {},
    },
  },
  // K2 Horizon
  {
    hint: "<ifm|think>",
    thought: tagged("ifm|think"),
    otherThoughts: [tagged("ifm|think_fast"), tagged("ifm|think_faster")],
    hooks: {
      messageFields: ({ role, reasoning }) =>
        role === "assistant" && !reasoning ? { reasoning_content: "" } : {},
    },
  },
  // Hy3
  {
    hint: "HYTK = ':opensource'",
    thought: tagged("think:opensource"),
    hooks: {
      reasoningVariables: ({ enabled, effort }) => ({
        reasoning_effort: enabled ? (effort === "low" ? "low" : "high") : "no_think",
      }),
    },
  },
  // MiniMax M3
  {
    thought: tagged("mm:think"),
    hooks: { reasoningVariables: ({ enabled }) => ({ thinking_mode: enabled ? "enabled" : "disabled" }) },
  },
  // Gemma 4
  { thought: { open: "<|channel>thought", close: "<channel|>", padding: "\n" } },
  // Ministral
  { thought: { open: "[THINK]", close: "[/THINK]" } },
  // Seed
  { thought: tagged("seed:think") },
  // Apertus
  { thought: { open: "<|inner_prefix|>", close: "<|inner_suffix|>" } },
  // Command
  { thought: { open: "<|START_THINKING|>", close: "<|END_THINKING|>" } },
  // Apriel
  {
    thought: { open: "Here are my reasoning steps:", close: "[BEGIN FINAL RESPONSE]", padding: "\n" },
    hidden: ["[END FINAL RESPONSE]"],
  },
  { thought: { ...tagged("think"), padding: "\n" } },

  // Cohere2 MoE
  { hint: "<|START_TEXT|>", textOpen: "<|START_TEXT|>", hidden: ["<|START_TEXT|>", "<|END_TEXT|>"] },
  // Command R7B
  {
    hint: "<|START_RESPONSE|>",
    textOpen: "<|START_RESPONSE|>",
    hidden: ["<|START_RESPONSE|>", "<|END_RESPONSE|>"],
  },
  // Granite 3
  { hint: "<response></response>", hidden: ["<response>", "</response>"] },
  // Functionary 3.2
  { hint: ">>>all", textOpen: ">>>all\n" },
  // GigaChat 3
  { hint: "<|message_sep|>", hidden: ["<|message_sep|>\n\n"] },
  // FireFunction
  {
    hint: " functools[",
    hooks: { toolVariables: (tools) => ({ functions: JSON.stringify(tools, undefined, 4) }) },
  },
  TRANSLATE_GEMMA,
];

/** The first entry that fits a template's source says how it thinks, and the first with no thought adds to that. */
export function familyOf(source: string): ModelFamily {
  const fitting = FAMILIES.filter(({ hint, thought }) =>
    (hint ? [hint] : [thought?.open, thought?.close]).some((text) => text && source.includes(text)),
  );
  return { ...fitting.find(({ thought }) => !thought), ...fitting.find(({ thought }) => thought) };
}
