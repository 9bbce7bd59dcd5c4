import { BerthError, type ChatInput } from "../../../../sdk/index.ts";
import type { ReasoningStyle } from "../formats/reasoning-styles.ts";
import type { Plan } from "../output/plan.ts";
import { HARMONY_FINAL } from "../output/read-harmony.ts";
import type { TemplateProfile } from "./profile.ts";
import { textOf } from "./turns.ts";

interface Prefill {
  text: string;
  reasoning: string;
  /** Whether the reasoning is over even if there is no text yet. */
  finished?: boolean;
}

/** The last message, if the request asks to continue it. */
export function prefillOf({ prefill, messages }: ChatInput): Prefill | undefined {
  const last = messages.at(-1);
  if (!prefill || last?.role !== "assistant") return undefined;
  if (last.toolCalls?.length) {
    throw new BerthError(
      "invalid_request",
      "A message with tool calls cannot be continued. Add their results after it.",
    );
  }
  return { text: textOf(last.content, refuseImage), reasoning: last.reasoning ?? "" };
}

function refuseImage(): never {
  throw new BerthError(
    "invalid_request",
    "A message with an image cannot be continued. Leave the image out.",
  );
}

/** A prefill may spell out its own finished thought, whose markers must then be the real ones. */
function withThoughtApart(prefill: Prefill, style: ReasoningStyle | undefined): Prefill {
  const text = prefill.text.trimStart();
  const end = style && text.startsWith(style.open) ? text.indexOf(style.close) : -1;
  if (!style || end < 0) return prefill;
  const reasoning = prefill.reasoning + text.slice(style.open.length, end).trim();
  return { text: text.slice(end + style.close.length).trimStart(), reasoning, finished: true };
}

interface Opening {
  prompt: string;
  prefill: Prefill | undefined;
  reasoningOff: boolean;
  profile: TemplateProfile;
  mark(text: string): string;
}

/** What to add to the prompt to begin the model's answer, and where in the answer that leaves it. */
export function openAnswer(opening: Opening): { added: string; start: Plan["start"]; prefill?: string } {
  const { prompt, reasoningOff, profile, mark } = opening;
  const { style } = profile;
  const { text, reasoning, finished } = withThoughtApart(
    opening.prefill ?? { text: "", reasoning: "" },
    style,
  );
  if (style === undefined)
    return { added: mark(text), start: text === "" ? "open" : "prefilled", prefill: text };
  const { open, close, padding = "" } = style;
  const isOpen = prompt.trimEnd().endsWith(open);
  const isClosed = !style.channels && prompt.trimEnd().endsWith(close);
  const begin = (): string => (isOpen ? "" : open + (profile.reasoningPadding()?.[0] ?? padding));

  if (text.trimStart().startsWith(open) && !text.includes(close)) {
    const begun = text.trimStart().slice(open.length);
    const added = isOpen ? mark(begun.trimStart()) : open + mark(begun);
    return { added, start: begun.trim() ? "prefilled-reasoning" : "reasoning" };
  }
  if (text !== "" || finished) {
    const expected = finished || isOpen || reasoning !== "" || profile.reasoningPadding() !== undefined;
    const thought = expected && !isClosed ? begin() + mark(reasoning) + profile.reasoningEnd() : "";
    if (text === "") return { added: thought, start: "reasoned" };
    return {
      added: thought + (style.channels ? HARMONY_FINAL : "") + mark(text),
      start: "prefilled",
      prefill: text,
    };
  }
  if (isClosed) return { added: "", start: "reasoned" };
  if (reasoning !== "") return { added: begin() + mark(reasoning), start: "prefilled-reasoning" };
  // A model that cannot be told to skip its reasoning is handed an empty one.
  if (reasoningOff && (isOpen || !profile.hasReasoningSwitch()))
    return { added: begin() + profile.reasoningEnd(), start: "reasoned" };
  return { added: "", start: isOpen ? "reasoning" : "open" };
}
