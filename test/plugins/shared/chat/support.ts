import { tmpdir } from "node:os";
import { startNative } from "../../../../plugins/llama-cpp/native/start.ts";
import { installedPackages } from "../../../../plugins/llama-cpp/native-packages.ts";
import { DEFAULT_OPTIONS } from "../../../../plugins/llama-cpp/options.ts";
import { Candidates } from "../../../../plugins/llama-cpp/sampling/candidates.ts";
import { createChatFormat, createParser } from "../../../../plugins/shared/chat/index.ts";
import { tinyGguf } from "../../../support/gguf-models.ts";

const content = (text) => (text === "" ? [] : [{ type: "text", text }]);
export const system = (text) => ({ role: "system", content: content(text) });
export const user = (text) => ({ role: "user", content: content(text) });
export const assistant = (text, more = {}) => ({ role: "assistant", content: content(text), ...more });
export const result = (toolCallId, text, name) => ({
  role: "tool",
  content: content(text),
  toolCallId,
  name,
});
export const call = (id, name, values) => ({ id, name, arguments: JSON.stringify(values) });

export const WEATHER = {
  name: "get_weather",
  description: "Look up the weather",
  parameters: {
    type: "object",
    properties: {
      city: { type: "string", description: "The city's name" },
      days: { type: "integer", description: "How many days ahead" },
    },
    required: ["city"],
  },
};

export const SHIP = {
  name: "ship",
  description: "Send a parcel",
  parameters: {
    type: "object",
    properties: {
      express: { type: "boolean", description: "By air" },
      items: { type: "array", description: "What is in it", items: { type: "string" } },
      size: { type: "string", description: "The box", enum: ["small", "large"] },
      zip: { type: "string", description: "Where to" },
    },
    required: ["zip"],
  },
};

export function formatOf(template, model = {}) {
  return createChatFormat({ template, bosText: "<s>", eosText: "</s>", controlTokens: [], ...model });
}

export function prepare(format, messages, { schema, ...input } = {}) {
  const { prompt, plan } = structuredClone(
    format.render({ type: "chat", messages, ...input }, schema && { type: "json", schema }),
  );
  return { segments: prompt, text: prompt.map(({ text }) => text).join(""), parser: createParser(plan) };
}

/** What a client would make of the parts. */
export function collect(parts) {
  const answer = { reasoning: "", text: "", calls: [] };
  for (const part of parts) {
    if (part.type === "tool-call") answer.calls[part.index] = { id: part.id, name: part.name, arguments: "" };
    else if (part.type === "tool-arguments") answer.calls[part.index].arguments += part.delta;
    else if (part.type in answer) answer[part.type] += part.delta;
  }
  return answer;
}

export const parse = (parser, pieces) =>
  collect([...pieces.flatMap((piece) => parser.push(piece)), ...parser.end()]);
export const callsOf = ({ calls }) => calls.map((one) => [one.name, JSON.parse(one.arguments)]);

const native = await startNative(installedPackages(), {
  platform: `${process.platform}-${process.arch}`,
  dataDirectory: tmpdir(),
  options: { ...DEFAULT_OPTIONS, gpu: "off" },
  signal: new AbortController().signal,
});

const { c } = native;
const vocabulary = c.llama_model_get_vocab(
  c.llama_model_load_from_file(tinyGguf(), { ...c.llama_model_default_params(), vocab_only: true }),
);
const [END_TOKEN, FIRST_BYTE_TOKEN] = [4, 5];
const candidates = new Candidates(native, 1);
const compiled = new FinalizationRegistry((sampler) => c.llama_sampler_free(sampler));

/** Asks llama.cpp's own sampler whether a text is a whole match. It throws if the grammar is malformed. */
export function matcher(grammar) {
  const start = c.llama_sampler_init_grammar(vocabulary, grammar, "root");
  if (start === null) throw new Error(`llama.cpp cannot parse this grammar:\n${grammar.slice(0, 2000)}`);
  const matches = (text) => {
    const state = c.llama_sampler_clone(start);
    const tokens = [...Array.from(Buffer.from(text), (byte) => FIRST_BYTE_TOKEN + byte), END_TOKEN];
    const whole = tokens.every((token) => {
      const allowed = candidates.allowedBy(state, [token]).length > 0;
      if (allowed) c.llama_sampler_accept(state, token);
      return allowed;
    });
    c.llama_sampler_free(state);
    return whole;
  };
  compiled.register(matches, start);
  return matches;
}

/**
 * Feeds `pieces` as the engine would, and says whether every grammar on the way allowed them.
 * A grammar that is lifted in mid-answer must have been left at a place where it could end.
 */
export function allows(parser, pieces) {
  const runs = [];
  let last;
  for (const piece of pieces) {
    if (parser.done) break;
    const { constraint } = parser;
    if (constraint && constraint !== last)
      runs.push({ grammar: constraint.grammar, text: constraint.consumed });
    if (constraint) runs.at(-1).text += piece;
    last = constraint;
    parser.push(piece);
  }
  const { constraint } = parser;
  if (constraint && constraint !== last && !parser.done)
    runs.push({ ...constraint, text: constraint.consumed });
  return runs.every(({ grammar, text }) => matcher(grammar)(text));
}

/** Markers in brackets, whole words, and single other characters: about as a tokenizer would cut the text. */
export const tokensOf = (text) =>
  text.match(/<[|｜][^<>\s]*[|｜]?>|\]<\]minimax\[>\[|\[\/?[A-Z_]+\]| ?\w+|./gsu) ?? [];

/**
 * A scripted model, which says `text` and ends its turn. Each token must pass llama.cpp's own sampler under the
 * grammar that holds at that point. Gives what a client would get, or else `refused`: the text up to that token.
 */
export function say(parser, text) {
  const parts = [];
  let [said, held, sampler] = ["", undefined, undefined];
  const accepts = (token) => {
    const allowed = candidates.allowedBy(sampler, [token]).length > 0;
    if (allowed) c.llama_sampler_accept(sampler, token);
    return allowed;
  };
  const spells = (piece) => Buffer.from(piece).every((byte) => accepts(FIRST_BYTE_TOKEN + byte));
  try {
    for (const piece of [...tokensOf(text), undefined]) {
      if (parser.done) break;
      const { constraint } = parser;
      if (constraint !== held) {
        if (sampler) c.llama_sampler_free(sampler);
        sampler = constraint && c.llama_sampler_init_grammar(vocabulary, constraint.grammar, "root");
        if (sampler === null) throw new Error(`llama.cpp cannot parse this grammar:\n${constraint.grammar}`);
        if (constraint && !spells(constraint.consumed)) return { refused: said };
        held = constraint;
      }
      said += piece ?? "(the end of the turn)";
      const allowed = piece
        ? !sampler || spells(piece)
        : !parser.mustGoOn && (!sampler || accepts(END_TOKEN));
      if (!allowed) return { refused: said };
      if (piece) parts.push(...parser.push(piece, /^(<[|｜].|\]<)/.test(piece)));
    }
  } finally {
    if (sampler) c.llama_sampler_free(sampler);
  }
  const answer = collect([...parts, ...parser.end()]);
  return { ...answer, calls: callsOf(answer) };
}
