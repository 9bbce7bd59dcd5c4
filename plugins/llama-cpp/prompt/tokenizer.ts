import { setImmediate } from "node:timers/promises";
import type { PromptSegment } from "../../shared/chat/types.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import { CONSTANTS } from "../native/declarations.ts";
import { PlainText } from "./plain-text.ts";
import { TextFinder } from "./text-finder.ts";

const ATTRIBUTES = CONSTANTS.LLAMA_TOKEN_ATTR_;
/** The longest that tokenizing holds up running answers. */
const SLICE_MS = 8;
/** How far to look for a special token before letting others run. */
const SEARCH_LENGTH = 16_384;

/** Some tokens, and how many characters they stand for. */
interface Piece {
  tokens: readonly number[];
  length: number;
}

export interface Tokenized {
  tokens: number[];
  /** If it stopped at its limit: about how many tokens the whole text has. */
  estimate?: number;
}

/** Turns any text into tokens, in linear time. */
export class Tokenizer {
  readonly #vocabulary: Vocabulary;
  readonly #plain: PlainText;
  readonly #controls: TextFinder;
  readonly #markers: TextFinder;
  /** Over all calls, since other work last ran. */
  #spentMs = 0;

  /** `markers` are user-defined tokens that only a special segment may produce. */
  constructor(vocabulary: Vocabulary, markers: readonly string[] = []) {
    this.#vocabulary = vocabulary;
    this.#plain = new PlainText(vocabulary);
    this.#controls = new TextFinder(vocabulary.controlTokens.keys());
    this.#markers = new TextFinder(markers.filter((text) => vocabulary.userDefinedTokens.has(text)));
  }

  /**
   * Tokenizes the segments as one text, so that words merge across their edges as they would without them.
   * It lets other work run as it goes, and stops once it has more than `limit` tokens.
   */
  async encode(
    segments: readonly PromptSegment[],
    signal?: AbortSignal,
    limit = Number.POSITIVE_INFINITY,
  ): Promise<Tokenized> {
    const tokens: number[] = [];
    let read = 0;
    let since = performance.now();
    for (const piece of this.#pieces(segments, false)) {
      for (const token of piece.tokens) tokens.push(token);
      read += piece.length;
      if (tokens.length > limit) {
        const length = segments.reduce((sum, { text }) => sum + text.length, 0);
        return { tokens, estimate: Math.round(tokens.length * Math.max(1, length / read)) };
      }
      this.#spentMs += performance.now() - since;
      if (this.#spentMs >= SLICE_MS) {
        await setImmediate();
        signal?.throwIfAborted();
        this.#spentMs = 0;
      }
      since = performance.now();
    }
    return { tokens };
  }

  /** Tokens that spell exactly a short `text`, without the space that some tokenizers put before a first word. */
  spell(text: string): number[] {
    return [...this.#pieces([{ text, special: true }], true)].flatMap(({ tokens }) => tokens);
  }

  *#pieces(segments: readonly PromptSegment[], exact: boolean): Generator<Piece> {
    const vocabulary = this.#vocabulary;
    // SentencePiece puts a space before every stretch of text. With a scheme, none goes before another space.
    const scheme = vocabulary.metadata["tokenizer.ggml.metaspace.prepend_scheme"];
    let text = "";
    let continued = exact;
    /** The attributes of the control token before `text`. */
    let previous = 0;
    const flush = (next: number): Iterable<Piece> => {
      if (previous & ATTRIBUTES.rstrip && !exact) text = text.replace(/^[ \t-\r]+/, "");
      if (next & ATTRIBUTES.lstrip && !exact) text = text.replace(/(?<![ \t-\r])[ \t-\r]+$/, "");
      // The Mac's llama.cpp does not know this key.
      if (vocabulary.metadata["tokenizer.ggml.normalizer.nfc"]) text = text.normalize("NFC");
      const pieces = this.#plain.pieces(text, continued || (scheme !== undefined && text.startsWith(" ")));
      [text, previous] = ["", next];
      return pieces;
    };

    for (const { text: whole, special } of segments) {
      for (let from = 0; from < whole.length; ) {
        const end = Math.min(whole.length, from + SEARCH_LENGTH);
        const found = (special ? this.#controls : this.#markers).find(whole, from, end);
        const control = special && found ? vocabulary.controlTokens.get(found.text) : undefined;
        if (!found) {
          text += whole.slice(from, end);
          from = end;
          yield { tokens: [], length: 0 };
        } else if (control === undefined) {
          // Cut after its first character, llama.cpp no longer sees the marker.
          const cut = found.at + ([...found.text][0]?.length ?? 1);
          text += whole.slice(from, cut);
          yield* flush(0);
          [from, continued] = [cut, true];
        } else {
          text += whole.slice(from, found.at);
          yield* flush(vocabulary.attributesOf(control));
          yield { tokens: [control], length: found.text.length };
          [from, continued] = [found.at + found.text.length, exact || scheme === "first"];
        }
      }
    }
    yield* flush(0);
  }
}
