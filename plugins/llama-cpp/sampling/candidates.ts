import type { Pointer } from "../../shared/native/ffi.ts";
import type { Library } from "../native/library.ts";

/** An ID, a logit and a probability. */
const WORDS_EACH = 3;
/** The 32-bit words of a `llama_token_data_array`, on the little-endian 64-bit targets that Berth has. */
export const ARRAY_WORDS = { size: 2, selected: 4, sorted: 6, all: 8 } as const;

/** The list of tokens that llama.cpp's samplers work on. One serves a whole model. */
export class Candidates {
  readonly #library: Library;
  readonly #ids: Int32Array;
  readonly #logits: Float32Array;
  readonly #array = new Int32Array(ARRAY_WORDS.all);
  readonly #data = new BigUint64Array(this.#array.buffer, 0, 1);
  readonly #address: Pointer;

  constructor(library: Library, capacity: number) {
    this.#library = library;
    this.#ids = new Int32Array(WORDS_EACH * capacity);
    this.#logits = new Float32Array(this.#ids.buffer);
    this.#address = library.koffi.address(this.#ids.buffer);
  }

  /** The token that a chain of samplers picks from `tokens`, or from all, but never one of the `banned`. */
  pick(
    chain: Pointer,
    logits: Float32Array,
    tokens: readonly number[] | undefined,
    banned: ReadonlySet<number>,
  ): number | undefined {
    const count = this.#fill(tokens, logits);
    if (!tokens) for (const token of banned) this.#logits[WORDS_EACH * token + 1] = Number.NEGATIVE_INFINITY;
    if (count === 0) return undefined;
    this.#apply(chain, count);
    // XTC drops the first candidates by moving the pointer.
    const dropped = Number((this.#data[0] as Pointer) - this.#address) / Int32Array.BYTES_PER_ELEMENT;
    const at = dropped + WORDS_EACH * (this.#array[ARRAY_WORDS.selected] ?? -1);
    return Number.isFinite(this.#logits[at + 1]) ? this.#ids[at] : undefined;
  }

  /** Those of the tokens that a grammar allows next. */
  allowedBy(grammar: Pointer, tokens: readonly number[]): number[] {
    this.#apply(grammar, this.#fill(tokens, undefined));
    return tokens.filter((_, at) => this.#logits[WORDS_EACH * at + 1] === 0);
  }

  #fill(tokens: readonly number[] | undefined, logits: Float32Array | undefined): number {
    const [ids, values] = [this.#ids, this.#logits];
    const count = tokens?.length ?? logits?.length ?? 0;
    for (let at = 0; at < count; at++) {
      const token = tokens ? (tokens[at] as number) : at;
      ids[WORDS_EACH * at] = token;
      values[WORDS_EACH * at + 1] = logits ? (logits[token] as number) : 0;
      values[WORDS_EACH * at + 2] = 0;
    }
    return count;
  }

  #apply(sampler: Pointer, count: number): void {
    const array = this.#array;
    this.#data[0] = this.#address;
    array[ARRAY_WORDS.size] = count;
    array.fill(-1, ARRAY_WORDS.selected, ARRAY_WORDS.sorted);
    array[ARRAY_WORDS.sorted] = 0;
    this.#library.c.llama_sampler_apply(sampler, array);
  }
}
