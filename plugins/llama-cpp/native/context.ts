import type { Pointer } from "../../shared/native/ffi.ts";
import { Batch, type NativeBatch, type TokenRun, type VectorRun } from "./batch.ts";
import { CONSTANTS } from "./declarations.ts";
import { Handle } from "./handle.ts";
import type { Library } from "./library.ts";
import type { Pages } from "./pages.ts";
import type { ThreadPool } from "./thread-pool.ts";

/** A sequence's `whole` state, or the `partial` one: its sliding-window and recurrent layers alone. */
export type StateKind = "whole" | "partial";

interface ContextSettings {
  batchSize: number;
  vocabularySize: number;
  /** The length of a hidden row, and whether this is a draft head, which takes one with each token. */
  hidden: { width: number; isInput: boolean };
  pool: ThreadPool;
  accelerated: boolean;
  /** Pages behind its buffers, which go after it. */
  memory: Disposable;
}

/**
 * On a CPU, a step that should be over within this time runs on the event loop's own thread. Handing it to
 * another wakes that thread on a core where a helper is already spinning, at every token.
 */
const BLOCKING_MS = 80;
const FLAGS: Readonly<Record<StateKind, number>> = {
  whole: CONSTANTS.LLAMA_STATE_SEQ_FLAGS_.none,
  partial: CONSTANTS.LLAMA_STATE_SEQ_FLAGS_.partial_only,
};
const NO_ROOM = 1;
const DECODE_FAILURES: Readonly<Record<number, string>> = {
  [-1]: "it refused the batch",
  [-2]: "it could not allocate memory for the step",
};

/** The step did not run, and nothing has changed. */
export class NoRoom extends Error {
  override message = "its cache has no room for the step";
}

/** A `llama_context`. Two calls at once on it, or a token outside the vocabulary, can abort the process. */
export class Context implements AsyncDisposable {
  /** Whether a GPU may take part. */
  readonly accelerated: boolean;
  readonly #library: Library;
  readonly #handle: Handle;
  readonly #settings: ContextSettings;
  readonly #batch: Batch;
  readonly #logitRows = new Map<Pointer, Float32Array>();
  #attached: Pointer | undefined;
  #lastStep = { tokens: 1, ms: Number.POSITIVE_INFINITY };

  constructor(library: Library, pointer: Pointer, settings: ContextSettings) {
    this.#library = library;
    this.#handle = new Handle("context", pointer);
    this.accelerated = settings.accelerated;
    this.#settings = settings;
    this.#batch = new Batch(library, settings.batchSize, settings.hidden.isInput ? settings.hidden.width : 0);
  }

  get pointer(): Pointer {
    return this.#handle.pointer;
  }

  get #memory(): Pointer | null {
    return this.#library.c.llama_get_memory(this.pointer);
  }

  /** How many tokens its recurrent state can go back: none where there is no such state, or the architecture cannot. */
  get rollback(): number {
    return this.#library.c.llama_n_rs_seq(this.pointer);
  }

  /** Outputs are then read by their token's index in the batch. `vectors`, one for each token, stand in for them. */
  evaluate(runs: readonly TokenRun[], vectors?: Float32Array): Promise<void> {
    return this.#decode(this.#batch.ofTokens(runs, vectors));
  }

  /** Unless `causal`, the vectors all attend to each other. */
  async evaluateVectors(run: VectorRun, causal: boolean): Promise<void> {
    const { c } = this.#library;
    c.llama_set_causal_attn(this.pointer, causal);
    await this.#decode(this.#batch.ofVectors(run)).finally(() => c.llama_set_causal_attn(this.pointer, true));
  }

  async #decode(batch: NativeBatch): Promise<void> {
    const { c } = this.#library;
    const { pool, accelerated } = this.#settings;
    const { pointer, threads } = pool.current();
    if (pointer !== this.#attached) {
      c.llama_attach_threadpool(this.pointer, pointer, pointer);
      c.llama_set_n_threads(this.pointer, threads, threads);
      this.#attached = pointer;
    }
    const expectedMs = this.#lastStep.ms * Math.max(1, batch.n_tokens / this.#lastStep.tokens);
    // A GPU's own threads log, which needs the event loop to be free.
    const decode = accelerated || expectedMs > BLOCKING_MS ? c.llama_decode.async : c.llama_decode;
    const startedAt = performance.now();
    const status = await pool.observe(() => decode(this.pointer, batch));
    if (status === NO_ROOM) throw new NoRoom();
    if (status !== 0) throw new Error(DECODE_FAILURES[status] ?? "the computation failed");
    if (accelerated) await c.llama_synchronize.async(this.pointer);
    this.#lastStep = { tokens: batch.n_tokens, ms: performance.now() - startedAt };
  }

  /** A view that holds until the next step. */
  logits(index: number): Float32Array {
    const address = this.#library.c.llama_get_logits_ith(this.pointer, index);
    if (address === null) throw new Error("the step gave no logits");
    const row = this.#logitRows.get(address) ?? this.#floats(address, this.#settings.vocabularySize);
    this.#logitRows.set(address, row);
    return row;
  }

  /** Has each step keep the last hidden row of all its tokens, or only of those that give logits. */
  keepHiddenRows(of: "all" | "outputs"): void {
    this.#library.c.llama_set_embeddings_nextn(this.pointer, true, of === "outputs");
  }

  /** A copy of one of those. */
  hiddenRow(index: number): Float32Array {
    const { c } = this.#library;
    const address = c.llama_get_embeddings_nextn_ith(this.pointer, index);
    if (address === null) throw new Error("the step gave no hidden row");
    const row = new Float32Array(this.#settings.hidden.width);
    c.memcpy(row, address, row.byteLength);
    return row;
  }

  /** A view of a sequence's pooled output, or with no pooling of a token's, which holds until the next step. */
  embedding(index: number, length: number, pooled: boolean): Float32Array {
    const { c } = this.#library;
    const address = (pooled ? c.llama_get_embeddings_seq : c.llama_get_embeddings_ith)(this.pointer, index);
    if (address === null) throw new Error("the model gave no embedding");
    return this.#floats(address, length);
  }

  #floats(address: Pointer, length: number): Float32Array {
    return new Float32Array(this.#library.koffi.view(address, length * Float32Array.BYTES_PER_ELEMENT));
  }

  setEmbedding(on: boolean): void {
    this.#library.c.llama_set_embeddings(this.pointer, on);
  }

  /** Removes positions from a sequence; -1 is its end. False if this kind of memory cannot. */
  remove(sequence: number, from: number, to = -1): boolean {
    return this.#library.c.llama_memory_seq_rm(this.#memory, sequence, from, to);
  }

  /** On shared cells, lends a range of positions. Otherwise it copies all, at the start of the next step. */
  copy(source: number, target: number, from = -1, to = -1): void {
    this.#library.c.llama_memory_seq_cp(this.#memory, source, target, from, to);
  }

  /** The first position that every layer still holds. */
  oldest(sequence: number): number {
    return this.#library.c.llama_memory_seq_pos_min(this.#memory, sequence);
  }

  stateSize(sequence: number, kind: StateKind): number {
    return this.#library.c.llama_state_seq_get_size_ext(this.pointer, sequence, FLAGS[kind]);
  }

  /** `into` may be larger than the state. */
  async readState(sequence: number, kind: StateKind, into: Pages | Uint8Array): Promise<void> {
    const [memory, size] = spanOf(into);
    const { llama_state_seq_get_data_ext: read } = this.#library.c;
    if ((await read.async(this.pointer, memory, size, sequence, FLAGS[kind])) === 0)
      throw new Error("the state could not be read");
  }

  /** After a failure the sequence must be cleared. */
  async writeState(sequence: number, kind: StateKind, from: Pages | Uint8Array): Promise<boolean> {
    const [memory, size] = spanOf(from);
    const { llama_state_seq_set_data_ext: write } = this.#library.c;
    return (await write.async(this.pointer, memory, size, sequence, FLAGS[kind])) === size;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#library.c.llama_free.async(this.#handle.take());
    this.#settings.memory[Symbol.dispose]();
  }
}

function spanOf(memory: Pages | Uint8Array): [Pointer | Uint8Array, number] {
  return memory instanceof Uint8Array ? [memory, memory.length] : [memory.pointer, memory.size];
}
