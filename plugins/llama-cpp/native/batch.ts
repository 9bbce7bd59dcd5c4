import type { Pointer, Struct } from "../../shared/native/ffi.ts";
import type { STRUCTS } from "./declarations.ts";
import type { Library } from "./library.ts";

export type NativeBatch = Struct<typeof STRUCTS.llama_batch>;

export interface TokenRun {
  sequence: number;
  /** Of the first token. */
  position: number;
  tokens: readonly number[];
  /** For how many of the last tokens to compute an output. */
  outputs: number;
  /** For a draft head: the hidden row that goes with each token. One that is missing is all zeros. */
  hidden?: readonly (Float32Array | undefined)[];
}

/** Vectors in place of tokens, as an image gives. */
export interface VectorRun {
  sequence: number;
  count: number;
  vectors: Float32Array;
  /** `count` positions for each of the model's position axes. */
  positions: Int32Array;
}

/** llama.cpp's own limit. */
export const MAX_SEQUENCES = 256;
const POSITION_AXES = 4;

/** The arrays behind a `llama_batch`, filled anew for each step. */
export class Batch {
  readonly #library: Library;
  readonly #tokens: Int32Array;
  readonly #positions: Int32Array;
  readonly #sequences: BigUint64Array;
  readonly #outputs: Int8Array;
  /** Each token belongs to one sequence, so it points at one of these. */
  readonly #ids = Int32Array.from({ length: MAX_SEQUENCES }, (_, id) => id);
  readonly #ones: Int32Array;
  readonly #hidden: Float32Array;
  readonly #hiddenWidth: number;
  readonly #firstId: Pointer;
  readonly #struct: NativeBatch;

  /** `hiddenWidth` is for a draft head, whose tokens each come with a row of that length. */
  constructor(library: Library, capacity: number, hiddenWidth = 0) {
    const { address } = library.koffi;
    this.#library = library;
    this.#tokens = new Int32Array(capacity);
    this.#positions = new Int32Array(POSITION_AXES * capacity);
    this.#sequences = new BigUint64Array(capacity);
    this.#outputs = new Int8Array(capacity);
    this.#ones = new Int32Array(capacity).fill(1);
    this.#hidden = new Float32Array(capacity * hiddenWidth);
    this.#hiddenWidth = hiddenWidth;
    // Asking for an array's buffer fixes where it lies.
    this.#firstId = address(this.#ids.buffer);
    this.#struct = {
      n_tokens: 0,
      token: address(this.#tokens.buffer),
      embd: hiddenWidth > 0 ? address(this.#hidden.buffer) : null,
      pos: address(this.#positions.buffer),
      n_seq_id: address(this.#ones.buffer),
      seq_id: address(this.#sequences.buffer),
      logits: address(this.#outputs.buffer),
    };
  }

  ofTokens(runs: readonly TokenRun[], vectors?: Float32Array): NativeBatch {
    let count = 0;
    for (const { sequence, position, tokens, outputs, hidden = [] } of runs) {
      const end = count + tokens.length;
      this.#tokens.set(tokens, count);
      for (let at = count; at < end; at++) this.#positions[at] = position + at - count;
      this.#hidden.fill(0, count * this.#hiddenWidth, end * this.#hiddenWidth);
      for (const [index, row] of hidden.entries())
        if (row) this.#hidden.set(row, (count + index) * this.#hiddenWidth);
      this.#assign(sequence, count, end, outputs);
      count = end;
    }
    return this.#with(count, vectors);
  }

  ofVectors({ sequence, count, vectors, positions }: VectorRun): NativeBatch {
    this.#positions.set(positions);
    this.#assign(sequence, 0, count, 0);
    return this.#with(count, vectors);
  }

  #with(count: number, vectors: Float32Array | undefined): NativeBatch {
    if (!vectors) return { ...this.#struct, n_tokens: count };
    const embd = this.#library.koffi.address(vectors.buffer) + BigInt(vectors.byteOffset);
    return { ...this.#struct, n_tokens: count, token: null, embd };
  }

  #assign(sequence: number, from: number, to: number, outputs: number): void {
    this.#sequences.fill(this.#firstId + BigInt(Int32Array.BYTES_PER_ELEMENT * sequence), from, to);
    this.#outputs.fill(0, from, to - outputs).fill(1, to - outputs, to);
  }
}
