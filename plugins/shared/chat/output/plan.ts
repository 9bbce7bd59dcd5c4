import type { ReasoningStyle } from "../formats/reasoning-styles.ts";
import type { ToolFormat } from "../formats/tool-formats.ts";
import type { JsonType } from "../grammar/shape.ts";

export interface PlannedTool {
  name: string;
  /** The rule for its arguments. */
  rule: string;
  /** For formats that write values without quotes: the types of each declared argument, and of any other. */
  types?: { declared: ReadonlyMap<string, readonly JsonType[]>; other: readonly JsonType[] };
}

/** What one answer may hold, and where in it the prompt leaves off. Plain data, with no schema left to read. */
export interface Plan {
  /** Set when the request has tools. */
  format?: ToolFormat;
  /** The tools that may be called: none under `tool_choice: none`, and one when it names one. */
  tools: readonly PlannedTool[];
  mustCall: boolean;
  parallel: boolean;
  /** The rule for the response format's schema. */
  schema?: string;
  /** GBNF that defines the rules named above. */
  rules: string;
  style?: ReasoningStyle;
  /** What closes the reasoning, with the whitespace that the template puts around it. */
  reasoningEnd: string;
  /** `open`: the model may reason or answer. `prefilled`: the request has begun the answer or its reasoning. */
  start: "open" | "reasoning" | "prefilled-reasoning" | "reasoned" | "prefilled";
  /** The part of the answer that the request wrote. */
  prefill: string;
  /** The IDs of the conversation's calls so far. */
  usedIds: readonly string[];
}
