// The format of gpt-oss and LLM-jp. LLM-jp's tokenizer puts a space after each control token, hence every `{? }`.

import type { ChatTurn } from "../../prompt/turns.ts";
import type { Amendment, ModelFamily, ToolFormat } from "../types.ts";

const START = "<|start|>{? }assistant";
const CHANNEL = "<|channel|>{? }";
const MESSAGE = "<|message|>{? }";
const JSON_MESSAGE = `{? }{?<|constrain|>}{? }{?json}${MESSAGE}`;

export const HARMONY: ToolFormat = {
  name: "Harmony",
  head: ` to=functions.{name}${CHANNEL}commentary${JSON_MESSAGE}`,
  otherHeads: [`${CHANNEL}commentary to=functions.{name}${JSON_MESSAGE}`],
  arguments: "free-json",
  separator: `<|end|>${START}`,
};

export const HARMONY_FAMILY: ModelFamily = {
  thought: { open: "<|channel|>analysis<|message|>", close: "<|end|><|start|>assistant" },
  textOpen: "<|channel|>final<|message|>",
  messages: {
    start: START,
    end: "<|end|>",
    thought: `${CHANNEL}analysis${MESSAGE}`,
    text: `${CHANNEL}final${JSON_MESSAGE}`,
    aside: `${CHANNEL}commentary${MESSAGE}`,
    otherHeaders: { beginnings: ["<|", "to="], end: "<|message|>", thoughtWord: "analysis" },
  },
  fallbackFormat: HARMONY,
  hooks: { amend: withDeveloperMessages },
};

/** No text of a request can spell this, since it never holds a lone surrogate. */
const DEVELOPER = "\udfffdeveloper\udfff";

/** Harmony has developer messages anywhere, but its template drops all but the first. */
function withDeveloperMessages(turns: ChatTurn[]): Amendment {
  return {
    turns: turns.map((turn, index) => {
      // The template has one place for what precedes a call, and refuses to be given two things for it.
      if (turn.calls && turn.reasoning !== undefined) return { ...turn, text: "" };
      return turn.role === "system" && index > 0
        ? { ...turn, role: "user", text: DEVELOPER + turn.text }
        : turn;
    }),
    amend: (prompt) =>
      prompt
        .replaceAll(`<|start|>user<|message|>${DEVELOPER}`, "<|start|>developer<|message|>")
        .replaceAll(DEVELOPER, ""),
  };
}
