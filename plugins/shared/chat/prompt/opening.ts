import { BerthError, type ChatInput } from "../../../../sdk/index.ts";
import type { ThoughtMarkers } from "../formats/types.ts";
import type { AnswerPlan } from "../output/plan.ts";
import type { TemplateProfile } from "./profile.ts";
import { contentText } from "./turns.ts";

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
  return { text: contentText(last.content, refuseImage), reasoning: last.reasoning ?? "" };
}

function refuseImage(): never {
  throw new BerthError(
    "invalid_request",
    "A message with an image cannot be continued. Leave the image out.",
  );
}

/** A prefill may spell out its own finished thought, whose markers must then be the real ones. */
function withThoughtApart(prefill: Prefill, { open, close }: ThoughtMarkers): Prefill {
  const text = prefill.text.trimStart();
  const end = text.startsWith(open) ? text.indexOf(close) : -1;
  if (end < 0) return prefill;
  const reasoning = prefill.reasoning + text.slice(open.length, end).trim();
  return { text: text.slice(end + close.length).trimStart(), reasoning, finished: true };
}

interface Opening {
  prompt: string;
  prefill: Prefill | undefined;
  reasoningOff: boolean;
  profile: TemplateProfile;
  mark(text: string): string;
}

type Opened = { added: string } & Pick<AnswerPlan, "start"> & Partial<Pick<AnswerPlan, "prefill" | "opened">>;

/** What to add to the prompt to begin the model's answer, and where in the answer that leaves it. */
export function openAnswer(opening: Opening): Opened & Pick<AnswerPlan, "markers" | "reasoningEnd"> {
  const { prompt, profile } = opening;
  const { otherThoughts, textOpen, hidden, messages } = profile.family;
  const thought =
    otherThoughts?.find(({ open }) => prompt.trimEnd().endsWith(open)) ?? profile.family.thought;
  const reasoningEnd = thought ? profile.reasoningEnd(thought) : "";
  return {
    ...(thought ? openThought(opening, thought) : openText(opening, opening.prefill?.text ?? "", "open")),
    markers: { thought, textOpen, hidden, messages },
    reasoningEnd,
  };
}

/** Begins the answer's text with `text`, or leaves off at `start` if there is none. `before` is added first. */
function openText(
  { prompt, profile, mark }: Opening,
  text: string,
  start: Opened["start"],
  before = "",
): Opened {
  const { textOpen = "" } = profile.family;
  let opened = before === "" ? textOpen : "";
  while (!prompt.endsWith(opened)) opened = opened.slice(0, -1);
  if (text === "") return { added: before, start, opened };
  return { added: before + textOpen.slice(opened.length) + mark(text), start: "prefilled", prefill: text };
}

function openThought(opening: Opening, thought: ThoughtMarkers): Opened {
  const { prompt, reasoningOff, profile, mark } = opening;
  const { text, reasoning, finished } = withThoughtApart(
    opening.prefill ?? { text: "", reasoning: "" },
    thought,
  );
  const { open, close, padding = "" } = thought;
  const { messages, textOpen } = profile.family;
  const endsWith = (marker: string | undefined): boolean =>
    marker !== undefined && prompt.trimEnd().endsWith(marker);
  const isOpen = endsWith(open);
  // In a run of messages, the user's message is closed in the same way as a thought.
  const isClosed = messages ? endsWith(open + close) : endsWith(close) || endsWith(textOpen);
  const begin = (): string => (isOpen ? "" : open + (profile.reasoningPadding()?.[0] ?? padding));

  if (text.trimStart().startsWith(open) && !text.includes(close)) {
    const begun = text.trimStart().slice(open.length);
    const added = isOpen ? mark(begun.trimStart()) : open + mark(begun);
    return { added, start: begun.trim() ? "prefilled-reasoning" : "reasoning" };
  }
  if (text !== "" || finished) {
    const expected = finished || isOpen || reasoning !== "" || profile.reasoningPadding() !== undefined;
    const whole = expected && !isClosed ? begin() + mark(reasoning) + profile.reasoningEnd(thought) : "";
    return openText(opening, text, "reasoned", whole);
  }
  if (isClosed) return openText(opening, "", "reasoned");
  if (reasoning !== "") return { added: begin() + mark(reasoning), start: "prefilled-reasoning" };
  // A model that cannot be told to skip its reasoning is handed an empty thought.
  if (reasoningOff && (isOpen || !profile.hasReasoningSwitch()))
    return { added: begin() + profile.reasoningEnd(thought), start: "reasoned" };
  return { added: "", start: isOpen ? "reasoning" : "open" };
}
