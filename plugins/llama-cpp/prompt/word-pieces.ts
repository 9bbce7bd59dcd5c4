import type { Vocabulary } from "../model/vocabulary.ts";

/** Before a word's first piece, in a GGUF file. */
const WORD_START = "▁";
/** BERT takes a longer word for unknown. */
const MAX_WORD_CHARACTERS = 100;

const DROPPED = /[^\P{Cc}\t\n\r]|[\p{Cf}\p{Co}\p{Cs}\uFFFD]/gu;
/** Punctuation and Chinese characters, each of which is a word by itself. The ranges are the `tokenizers` library's. */
const ALONE =
  String.raw`\p{P}!-/:-@\[-\x60\{-~\u3400-\u4DBF\u4E00-\u9FFF\uF900-\uFAFF` +
  String.raw`\u{20000}-\u{2A6DF}\u{2A700}-\u{2B81F}\u{2B920}-\u{2CEAF}\u{2F800}-\u{2FA1F}`;
const WORD = new RegExp(String.raw`[${ALONE}]|[^\p{White_Space}${ALONE}]+`, "gu");

/**
 * BERT's tokenizer. llama.cpp has one, but it keeps only the first code point of what it decomposes, and drops
 * vowel signs along with accents, which ruins Korean and the scripts of India.
 */
export class WordPieces {
  readonly #tokens = new Map<string, number>();
  readonly #unknown: number;
  readonly #lowercase: boolean;
  readonly #stripsAccents: boolean;

  constructor(vocabulary: Vocabulary) {
    const { metadata } = vocabulary;
    for (let token = 0; token < vocabulary.size; token++) {
      if (!vocabulary.isControl(token)) this.#tokens.set(vocabulary.textOf(token), token);
    }
    this.#unknown = Number(
      metadata["tokenizer.ggml.unknown_token_id"] ?? vocabulary.controlTokens.get("[UNK]") ?? 0,
    );
    // Older files do not say, but only a model that minds case has capital letters.
    const isCased = this.#tokens.has(`${WORD_START}A`);
    this.#lowercase = Boolean(metadata["tokenizer.ggml.normalizer.lowercase"] ?? !isCased);
    this.#stripsAccents = Boolean(metadata["tokenizer.ggml.normalizer.strip_accents"] ?? this.#lowercase);
  }

  encode(text: string): number[] {
    let plain = text.replace(DROPPED, "");
    if (this.#stripsAccents) plain = plain.normalize("NFD").replace(/\p{Mn}/gu, "");
    // BERT lowers each letter by itself, so a capital sigma never becomes the final one.
    if (this.#lowercase) plain = plain.replaceAll("Σ", "σ").toLowerCase();
    return (plain.match(WORD) ?? []).flatMap((word) => this.#piecesOf([...word]) ?? this.#unknown);
  }

  /** Takes the longest known piece again and again. Undefined if some part of the word has none. */
  #piecesOf(letters: readonly string[]): number[] | undefined {
    if (letters.length > MAX_WORD_CHARACTERS) return undefined;
    const pieces: number[] = [];
    for (let from = 0, to = letters.length; from < letters.length; ) {
      if (to === from) return undefined;
      const token = this.#tokens.get((from === 0 ? WORD_START : "") + letters.slice(from, to).join(""));
      if (token === undefined) to--;
      else {
        pieces.push(token);
        [from, to] = [to, letters.length];
      }
    }
    return pieces;
  }
}
