import type { ToolFormat } from "../types.ts";

const CALL_NUMBER = /(<\|tool_call_begin\|>functions\.[^<\n]*:)\d+(?=<\|tool_call_argument_begin\|>)/g;

export const KIMI_K2: ToolFormat = {
  name: "Kimi K2",
  trigger: "<|tool_calls_section_begin|>",
  open: "<|tool_calls_section_begin|>",
  head: "<|tool_call_begin|>functions.{name}:{index}<|tool_call_argument_begin|>",
  arguments: "json",
  tail: "<|tool_call_end|>",
  separator: "",
  close: "<|tool_calls_section_end|>",
  ids: "numbered",
  hooks: {
    // The model and the results count calls through the whole conversation. The first template
    // starts again in each message, so that a later call and its result would have different numbers.
    amend: (turns) => ({
      turns,
      amend(prompt) {
        let count = 0;
        return prompt.replace(CALL_NUMBER, (_, before: string) => before + count++);
      },
    }),
  },
};
