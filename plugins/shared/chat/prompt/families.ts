// What two families' templates cannot be brought to write by changing the messages alone.

import type { Turn } from "./turns.ts";

/** Turns for the template, and the change to make to what it renders from them. */
export interface Amendment {
  turns: Turn[];
  amend(prompt: string): string;
}

/** No text of a request holds a lone surrogate. */
const DEVELOPER = "\udfffdeveloper\udfff";

/** Harmony has developer messages anywhere, but its template drops all but the first. */
export function withDeveloperMessages(turns: Turn[]): Amendment {
  return {
    turns: turns.map((turn, index) =>
      turn.role === "system" && index > 0 ? { ...turn, role: "user", text: DEVELOPER + turn.text } : turn,
    ),
    amend: (prompt) =>
      prompt
        .replaceAll(`<|start|>user<|message|>${DEVELOPER}`, "<|start|>developer<|message|>")
        .replaceAll(DEVELOPER, ""),
  };
}

const GEMMA_CALL = "<|tool_call>call:";
const GEMMA_NO_THOUGHT = "<|channel>thought\n<channel|>";

/**
 * Keeps a Gemma 4 turn with calls as the model wrote it. Its template would move the text in front of the
 * calls behind their results, close the turn there, and leave out the empty thought that it began with.
 */
export function withCallsAsWritten(turns: Turn[], render: (turns: Turn[]) => string): Amendment {
  const before = turns.flatMap(({ calls = [], text }) => calls.map((_, index) => (index === 0 ? text : "")));
  const question: Turn = { role: "user", text: "?" };
  const step: Turn = {
    role: "assistant",
    text: "",
    calls: [{ id: "a", name: "a", arguments: {} }],
    results: [question],
  };
  const openings = [render([question]), render([question, step])];
  const leads = ["<|turn>model\n", "<tool_response|>"].filter((lead) =>
    openings.some((opening) => opening.endsWith(lead + GEMMA_NO_THOUGHT)),
  );
  const thoughtAfter = (text: string): string =>
    leads.some((lead) => text.endsWith(lead)) ? GEMMA_NO_THOUGHT : "";
  return {
    turns: turns.map((turn) => (turn.calls ? { ...turn, text: "" } : turn)),
    amend(prompt) {
      const pieces = prompt.split(GEMMA_CALL);
      // The template may show a call of its own, as an example.
      const skipped = pieces.length - 1 - before.length;
      return pieces
        .map((piece, index) => {
          const text = before[index - skipped];
          return text === undefined ? piece : piece + thoughtAfter(piece) + text;
        })
        .join(GEMMA_CALL);
    },
  };
}
