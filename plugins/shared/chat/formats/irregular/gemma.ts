import type { ChatTurn } from "../../prompt/turns.ts";
import type { Amendment, ToolFormat } from "../types.ts";

export const GEMMA_4: ToolFormat = {
  name: "Gemma 4",
  trigger: "<|tool_call>",
  head: "<|tool_call>call:{name}",
  arguments: "gemma",
  tail: "<tool_call|>",
  separator: "",
  hooks: {
    amend: withCallsAsWritten,
    // Early templates write a result as the model knows it only if it is inside the calling message.
    wantsResultsInCall: (source, rendered) =>
      source.includes("<|tool_response>") && !rendered.includes("<|tool_response>"),
  },
};

const GEMMA_CALL = "<|tool_call>call:";
const GEMMA_NO_THOUGHT = "<|channel>thought\n<channel|>";

/**
 * Keeps a Gemma 4 turn with calls as the model wrote it. Its template would move the text in front of the
 * calls behind their results, close the turn there, and leave out the empty thought that it began with.
 */
function withCallsAsWritten(turns: ChatTurn[], render: (turns: ChatTurn[]) => string): Amendment {
  const before = turns.flatMap(({ calls = [], text }) => calls.map((_, index) => (index === 0 ? text : "")));
  const question: ChatTurn = { role: "user", text: "?" };
  const step: ChatTurn = {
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
