/** How a family of models sets its reasoning apart. */
export interface ReasoningStyle {
  open: string;
  close: string;
  /** What stands between the markers and the text, where the template does not show it. */
  padding?: string;
  /** Markers around the answer proper, which are not part of it. */
  wrappers?: readonly string[];
  /** Whether an answer is a run of Harmony messages, of which reasoning is one kind. */
  channels?: boolean;
}

export const HARMONY_REASONING: ReasoningStyle = {
  channels: true,
  open: "<|channel|>analysis<|message|>",
  close: "<|end|><|start|>assistant",
};

const STYLES: readonly ReasoningStyle[] = [
  HARMONY_REASONING,
  { open: "<|channel>thought", close: "<channel|>", padding: "\n" },
  { open: "[THINK]", close: "[/THINK]" },
  { open: "<seed:think>", close: "</seed:think>" },
  { open: "<mm:think>", close: "</mm:think>" },
  { open: "<|inner_prefix|>", close: "<|inner_suffix|>" },
  {
    open: "<|START_THINKING|>",
    close: "<|END_THINKING|>",
    wrappers: ["<|START_RESPONSE|>", "<|END_RESPONSE|>", "<|START_TEXT|>", "<|END_TEXT|>"],
  },
  {
    open: "Here are my reasoning steps:",
    close: "[BEGIN FINAL RESPONSE]",
    padding: "\n",
    wrappers: ["[END FINAL RESPONSE]"],
  },
  { open: "<think>", close: "</think>", padding: "\n" },
];

export function reasoningStyleOf(source: string): ReasoningStyle | undefined {
  const style = STYLES.find(({ open, close }) => source.includes(open) || source.includes(close));
  const wrapped = style && source.includes("<response></response>");
  return wrapped ? { ...style, wrappers: ["<response>", "</response>"] } : style;
}
