import type { ValueTypes } from "../arguments/value-types.ts";
import type { AnswerMarkers, ToolFormat } from "../formats/types.ts";

export interface PlannedTool {
  name: string;
  /** The rule for its arguments. */
  rule: string;
  /** For formats that write values without quotes. */
  types?: ValueTypes;
}

/** What one answer may hold, and where in it the prompt leaves off. Plain data, with no schema left to read. */
export interface AnswerPlan {
  /** Set when the request has tools. It has no hooks. */
  format?: ToolFormat;
  /** The tools that may be called: none under `tool_choice: none`, and one when it names one. */
  tools: readonly PlannedTool[];
  /** The names of tools that the prompt offers, but to which a call is turned into an answer in words. */
  declined: readonly string[];
  mustCall: boolean;
  parallel: boolean;
  /** The rule for the response format's schema. */
  schema?: string;
  /** GBNF that defines the rules named above. */
  rules: string;
  markers: AnswerMarkers;
  /** What closes the reasoning, with the whitespace that the template puts around it. */
  reasoningEnd: string;
  /**
   * Where the prompt leaves off. `open`: the model may think or answer. `reasoning`: at the start of a thought.
   * `reasoned`: after one. `prefilled-reasoning`, `prefilled`: in a thought or a text that the request began.
   */
  start: "open" | "reasoning" | "prefilled-reasoning" | "reasoned" | "prefilled";
  /** The part of `markers.textOpen` with which the prompt ends. It is read as if the model had written it. */
  opened: string;
  /** The part of the answer that the request wrote. */
  prefill: string;
  /** The IDs of the conversation's calls so far. */
  usedIds: readonly string[];
}
