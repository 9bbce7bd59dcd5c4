import type { Metadata } from "../gguf-writer.ts";
import { requireSetting, Unconvertible } from "../unconvertible.ts";
import type { Step, TokenizerFile } from "./files.ts";
import { preTokenizerOf } from "./pre-tokenizers.ts";

export const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5, byte: 6 };
/** SentencePiece's mark for a space, which llama.cpp also puts before a word's first WordPiece. */
const SPACE_MARK = "▁";
const LOWEST_SCORE = -1e9;

/** A vocabulary by token number. */
export interface Tokens {
  texts: string[];
  types: Int32Array;
}

/** The keys under `tokenizer.ggml` that depend on the kind of tokenizer. It may respell and retype `tokens`. */
export function kindMetadata(file: TokenizerFile, tokens: Tokens): Metadata {
  const { model, pre_tokenizer: steps } = file;
  if (Array.isArray(model.vocab)) return unigram(file, model.vocab, tokens);
  if (!model.merges) return wordPiece(file, tokens);
  const merges = model.merges.map((merge) => (typeof merge === "string" ? merge : merge.join(" ")));
  return steps.some(({ type }) => type === "ByteLevel")
    ? byteLevel(file, merges)
    : sentencePiece(file, merges, tokens);
}

function allowOnly(steps: readonly Step[], isAllowed: (step: Step) => boolean): void {
  const foreign = steps.find((step) => !isAllowed(step));
  if (foreign) throw new Unconvertible(`llama.cpp's tokenizer lacks its step ${foreign.type}`);
}

/** GPT-2's kind, as in Llama 3 and Qwen. */
function byteLevel(file: TokenizerFile, merges: string[]): Metadata {
  allowOnly(file.normalizer, ({ type }) => type === "NFC");
  return {
    model: "gpt2",
    pre: preTokenizerOf(file),
    merges,
    "normalizer.nfc": file.normalizer.length > 0 || undefined,
  };
}

/** SentencePiece's byte pairs, as in Llama 2, Mistral and Gemma. */
function sentencePiece(file: TokenizerFile, merges: readonly string[], { texts, types }: Tokens): Metadata {
  const { normalizer, pre_tokenizer: steps, model } = file;
  requireSetting(model.byte_fallback === true, "tokenizer's byte_fallback", false);
  allowOnly(normalizer, (step) => step.prepend === SPACE_MARK || step.content === SPACE_MARK);
  // Gemma splits at spaces after all of them have been replaced, which does nothing.
  allowOnly(steps, (step) => step.type === "Metaspace" || Object(step.pattern).String === " ");

  // llama.cpp first joins the pair whose result scores highest, and tokenizer.json the pair that it lists first.
  const ranks = new Map<string, number>();
  for (const [rank, merge] of merges.entries()) {
    const joined = merge.replace(" ", "");
    if (!ranks.has(joined)) ranks.set(joined, rank);
  }
  for (const [token, text] of texts.entries()) {
    if (/^<0x[0-9A-F]{2}>$/.test(text)) types[token] = TOKEN_TYPES.byte;
    // Gemma lists runs of spaces as added tokens, but it is the merges that make them.
    else if (types[token] === TOKEN_TYPES.userDefined && text.includes(SPACE_MARK))
      types[token] = TOKEN_TYPES.normal;
  }
  const scheme = prependScheme(steps);
  return {
    model: "llama",
    pre: "default",
    scores: Float32Array.from(texts, (text) => -(ranks.get(text) ?? merges.length)),
    add_space_prefix: normalizer.some(({ type }) => type === "Prepend") || (scheme ?? "never") !== "never",
    "metaspace.prepend_scheme": scheme,
  };
}

/** XLM-RoBERTa's kind. */
function unigram(file: TokenizerFile, vocab: readonly [string, number][], { texts }: Tokens): Metadata {
  const { normalizer, pre_tokenizer: steps, model } = file;
  requireSetting(!model.byte_fallback, "tokenizer's byte_fallback", true);
  const mendsSpaces = (step: Step): boolean =>
    ["Strip", "WhitespaceSplit"].includes(step.type) || Object(step.pattern).Regex === " {2,}";
  allowOnly(
    [...normalizer, ...steps],
    (step) => mendsSpaces(step) || ["Precompiled", "Metaspace"].includes(step.type),
  );
  const characterMap = normalizer.find(({ type }) => type === "Precompiled")?.precompiled_charsmap;
  return {
    model: "t5",
    pre: "default",
    scores: Float32Array.from(texts, (_, token) => vocab[token]?.[1] ?? LOWEST_SCORE),
    add_space_prefix: (prependScheme(steps) ?? "never") !== "never",
    remove_extra_whitespaces: [...normalizer, ...steps].some(mendsSpaces),
    precompiled_charsmap: characterMap ? Buffer.from(String(characterMap), "base64") : undefined,
  };
}

/** BERT's kind. */
function wordPiece(
  { normalizer, pre_tokenizer: steps, model }: TokenizerFile,
  { texts, types }: Tokens,
): Metadata {
  const prefix = model.continuing_subword_prefix;
  if (!prefix) throw new Unconvertible(`llama.cpp has no tokenizer of its kind, ${model.type}`);
  allowOnly(normalizer, (step) => step.type === "BertNormalizer" && step.handle_chinese_chars !== false);
  allowOnly(steps, ({ type }) => type === "BertPreTokenizer");
  for (const [token, text] of texts.entries()) {
    if (types[token] !== TOKEN_TYPES.normal) continue;
    const continues = text.startsWith(prefix) && text !== prefix;
    texts[token] = continues ? text.slice(prefix.length) : SPACE_MARK + text;
  }
  const lowercase = normalizer[0]?.lowercase === true;
  return {
    model: "bert",
    pre: "default",
    "normalizer.lowercase": lowercase,
    "normalizer.strip_accents": Boolean(normalizer[0]?.strip_accents ?? lowercase),
  };
}

/** Where a `Metaspace` step puts a space before a text: `always`, `first` or `never`. */
function prependScheme(steps: readonly Step[]): string | undefined {
  const step = steps.find(({ type }) => type === "Metaspace");
  return step && String(step.prepend_scheme ?? (step.add_prefix_space === false ? "never" : "always"));
}
