import { closeSync, openSync, readSync } from "node:fs";
import type { GgufTensor } from "../../../sdk/index.ts";
import type { Weights } from "../model/weights.ts";
import { CONSTANTS, POINTERS } from "../native/declarations.ts";

/** A model's input. From `secondFrom` on, its tokens are those of the second text of a pair. */
export interface EncoderInput {
  tokens: readonly number[];
  secondFrom?: number;
}

type Rows = (index: number) => Float32Array;

/**
 * A BERT ranker tells the document from the query by a vector that is added to each token, one for each text.
 * llama.cpp always adds the first. So such a model is given vectors in place of tokens, with the difference of
 * the two already added to the document's.
 */
export class SecondText implements Disposable {
  readonly #file: number;
  readonly #embeddingOf: Rows;
  readonly #difference: Float32Array;

  /** Undefined for a model that does not tell the texts apart in this way. */
  static of(weights: Weights): SecondText | undefined {
    const find = (name: string) => weights.facts.tensors.find((tensor) => tensor.name === name);
    const [table, types] = [find("token_embd.weight"), find("token_types.weight")];
    const isBert = weights.vocabulary.type === CONSTANTS.LLAMA_VOCAB_TYPE_.wpm;
    return isBert && table && types && (types.shape[1] ?? 1) > 1
      ? new SecondText(weights, table, types)
      : undefined;
  }

  private constructor(weights: Weights, table: GgufTensor, types: GgufTensor) {
    this.#file = openSync(weights.facts.path, "r");
    this.#embeddingOf = this.#rowsOf(weights, table);
    const typeVector = this.#rowsOf(weights, types);
    const first = typeVector(0);
    this.#difference = typeVector(1).map((value, at) => value - (first[at] ?? 0));
  }

  /** One vector for each token, input after input. */
  vectorsOf(inputs: readonly EncoderInput[]): Float32Array {
    const width = this.#difference.length;
    const vectors = new Float32Array(width * inputs.reduce((sum, { tokens }) => sum + tokens.length, 0));
    let filled = 0;
    for (const { tokens, secondFrom = tokens.length } of inputs) {
      for (const [index, token] of tokens.entries()) {
        const row = this.#embeddingOf(token);
        vectors.set(
          index < secondFrom ? row : row.map((value, at) => value + (this.#difference[at] ?? 0)),
          filled,
        );
        filled += width;
      }
    }
    return vectors;
  }

  /** Reads a table's rows from the file, as 32-bit numbers whatever its type. */
  #rowsOf({ native }: Weights, { shape: [width = 0, count = 1], type, offset, byteSize }: GgufTensor): Rows {
    const { c, koffi, binder } = native;
    const types: Readonly<Record<string, number>> = CONSTANTS.GGML_TYPE_;
    const traits = koffi.decode(
      c.ggml_get_type_traits(types[type.toLowerCase()] ?? 0),
      binder.typeOf("ggml_type_traits"),
    );
    const widen =
      type === "F32"
        ? undefined
        : koffi.decode(traits.to_float, binder.prototypeOf(POINTERS.ggml_to_float_t));
    return (index) => {
      const stored = new Uint8Array(byteSize / count);
      readSync(this.#file, stored, 0, stored.length, offset + index * stored.length);
      const row = widen ? new Float32Array(width) : new Float32Array(stored.buffer);
      widen?.(stored, row, width);
      return row;
    };
  }

  [Symbol.dispose](): void {
    closeSync(this.#file);
  }
}
