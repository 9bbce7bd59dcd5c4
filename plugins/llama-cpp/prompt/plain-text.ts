import type { Vocabulary } from "../model/vocabulary.ts";
import { CONSTANTS } from "../native/declarations.ts";
import { WordPieces } from "./word-pieces.ts";

const TYPES = CONSTANTS.LLAMA_VOCAB_TYPE_;
/** llama.cpp takes quadratic time over the special tokens in one call, so calls stay about this long. */
const PIECE_LENGTH = 2048;
/** Byte-pair vocabularies find words with regular expressions that recurse at every character. */
const LONGEST_PIECE = { bytePair: 4096, other: 32_768 };
/** How much text on each side of a cut decides whether it is harmless. No token is longer. */
const CUT_CONTEXT = 64;
const CUTS_TRIED = 12;
/** The end of a word, of a number, or of anything before white space. */
const LIKELY_CUT = /\p{L}(?![\p{L}\p{M}'’])|\p{N}(?!\p{N})|\S(?=\s)/gu;
/** No token joins a rare control character to what follows it. */
const LEAD = "\u0001";

/** Tokenizes text that holds no control tokens, in pieces that are cheap and cannot crash llama.cpp. */
export class PlainText {
  readonly #vocabulary: Vocabulary;
  readonly #longest: number;
  /** For a vocabulary that lacks some bytes, on which llama.cpp throws: the characters that it has. */
  readonly #alphabet: ReadonlySet<string> | undefined;
  /** For a vocabulary that puts a space before a first word: how many tokens `LEAD` makes. */
  readonly #leadTokens: number | undefined;
  readonly #wordPieces: WordPieces | undefined;

  constructor(vocabulary: Vocabulary) {
    this.#vocabulary = vocabulary;
    this.#longest = vocabulary.type === TYPES.bpe ? LONGEST_PIECE.bytePair : LONGEST_PIECE.other;
    if (vocabulary.type === TYPES.wpm) this.#wordPieces = new WordPieces(vocabulary);
    if (vocabulary.type !== TYPES.spm) return;
    this.#alphabet = vocabulary.spellsBytes ? undefined : alphabetOf(vocabulary);
    if (vocabulary.decode(this.#encode("a")) === " a") this.#leadTokens = this.#encode(LEAD).length;
  }

  /** With `continued`, the text follows other plain text and gets no space before it. */
  *pieces(text: string, continued: boolean): Generator<{ tokens: number[]; length: number }> {
    for (let from = 0; from < text.length; ) {
      const to = this.#cutAfter(text, from);
      const piece = text.slice(from, to);
      yield {
        tokens: continued || from > 0 ? this.#continue(piece) : this.#encode(piece),
        length: to - from,
      };
      from = to;
    }
  }

  /** The first place past a piece's length where a cut changes no token, or failing that the limit. */
  #cutAfter(text: string, from: number): number {
    if (text.length - from <= 2 * PIECE_LENGTH) return text.length;
    const [start, limit] = [from + PIECE_LENGTH, Math.min(text.length, from + this.#longest)];
    for (const match of text.slice(start, limit).matchAll(LIKELY_CUT).take(CUTS_TRIED)) {
      const cut = start + match.index + match[0].length;
      if (cut < limit && this.#isHarmless(text, cut)) return cut;
    }
    return (text.codePointAt(limit - 1) ?? 0) > 0xffff ? limit - 1 : limit;
  }

  #isHarmless(text: string, cut: number): boolean {
    const [before, after] = [text.slice(cut - CUT_CONTEXT, cut), text.slice(cut, cut + CUT_CONTEXT)];
    return `${this.#encode(before + after)}` === `${[...this.#encode(before), ...this.#continue(after)]}`;
  }

  #continue(text: string): number[] {
    return this.#leadTokens === undefined
      ? this.#encode(text)
      : this.#encode(LEAD + text).slice(this.#leadTokens);
  }

  #encode(text: string): number[] {
    if (this.#wordPieces) return this.#wordPieces.encode(text);
    const alphabet = this.#alphabet;
    const known = alphabet ? [...text].map((letter) => (alphabet.has(letter) ? letter : " ")).join("") : text;
    return this.#vocabulary.encodeUnguarded(known);
  }
}

/** Undefined if every byte can be spelled after all, some by a token of their own character. */
function alphabetOf(vocabulary: Vocabulary): Set<string> | undefined {
  const texts = new Set(Array.from({ length: vocabulary.size }, (_, token) => vocabulary.textOf(token)));
  const spells = (_: unknown, byte: number): boolean =>
    texts.has(`<0x${byte.toString(16).toUpperCase().padStart(2, "0")}>`) ||
    (byte < 128 && texts.has(String.fromCharCode(byte)));
  return Array.from({ length: 256 }, spells).every(Boolean) ? undefined : texts;
}
