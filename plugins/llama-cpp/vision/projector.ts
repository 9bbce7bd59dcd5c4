import { BerthError } from "../../../sdk/index.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import type { Weights } from "../model/weights.ts";
import { Arena } from "../native/arena.ts";
import { CONSTANTS } from "../native/declarations.ts";
import { Handle } from "../native/handle.ts";
import { type Mtmd, openMtmd, type ProjectorSettings, projectorBytes, projectorParams } from "./library.ts";
import type { Bitmap } from "./pixels.ts";

/** What an image becomes in a prompt: the model's own tokens around it, and one or more tiles of cells. */
export type ImageSegment = { tokens: number[] } | { cells: number; positions: number; causal: boolean };

export interface EncodedTile {
  causal: boolean;
  /** Some of its cells, when the tile begins at `position`. */
  slice(from: number, count: number, position: number): { vectors: Float32Array; positions: Int32Array };
}

/** An image cut and scaled for the projector. */
export interface Tiles extends Disposable {
  parts: ImageSegment[];
  /** Runs the projector on one of the parts. */
  encode(index: number): Promise<EncodedTile>;
}

const AXES = ["t", "y", "x", "z"] as const;

/** A `mtmd_context`. Only one call may run on it at a time. */
export class Projector implements AsyncDisposable {
  readonly #weights: Weights;
  readonly #mtmd: Mtmd;
  readonly #handle: Handle;
  readonly #gpu: boolean;

  static async load(weights: Weights, settings: ProjectorSettings): Promise<Projector> {
    const { native, pool } = weights;
    const mtmd = openMtmd(native, settings.folder);
    const params = projectorParams(mtmd, settings, pool.threads);
    const pointer = await native
      .attempt(() => mtmd.mtmd_init_from_file.async(settings.path, weights.pointer, params), Error)
      .catch(async ({ message }: Error) => {
        // Memory is the cause if the file can be measured, yet will not load even with no model to match.
        const isSound = (await projectorBytes(native, settings)) > 0;
        const alone = isSound ? await mtmd.mtmd_init_from_file.async(settings.path, null, params) : null;
        if (alone) await mtmd.mtmd_free.async(alone);
        throw new BerthError(isSound && !alone ? "insufficient_memory" : "invalid_model", message);
      });
    if (mtmd.mtmd_support_vision(pointer)) return new Projector(weights, mtmd, pointer, params.use_gpu);
    await mtmd.mtmd_free.async(pointer);
    throw new BerthError("invalid_model", "it is for sound alone");
  }

  private constructor(weights: Weights, mtmd: Mtmd, pointer: Pointer, gpu: boolean) {
    this.#weights = weights;
    this.#mtmd = mtmd;
    this.#handle = new Handle("projector", pointer);
    this.#gpu = gpu;
  }

  async cut({ width, height, pixels }: Bitmap): Promise<Tiles> {
    const mtmd = this.#mtmd;
    const { native } = this.#weights;
    using temporary = new DisposableStack();
    using owned = new DisposableStack();
    const arena = temporary.use(new Arena(native));
    const bitmap = temporary.adopt(
      await mtmd.mtmd_bitmap_init.async(width, height, pixels),
      mtmd.mtmd_bitmap_free,
    );
    const list = owned.adopt(mtmd.mtmd_input_chunks_init(), mtmd.mtmd_input_chunks_free);
    const inputs = arena.pointers([arena.pointers([null, bitmap])]);
    await native.attempt(
      async () =>
        (await mtmd.mtmd_tokenize_from_parts.async(this.#handle.pointer, list, inputs, 1, false))
          ? null
          : true,
      (reason) =>
        new BerthError("invalid_request", `The model cannot take this ${width}×${height} image: ${reason}.`),
    );
    const chunks = Array.from({ length: mtmd.mtmd_input_chunks_size(list) }, (_, at) =>
      mtmd.mtmd_input_chunks_get(list, at),
    );
    const resources = owned.move();
    return {
      parts: chunks.map((chunk) => this.#describe(chunk)),
      encode: (index) => this.#encode(chunks[index] ?? null),
      [Symbol.dispose]: () => resources.dispose(),
    };
  }

  #describe(chunk: Pointer | null): ImageSegment {
    const mtmd = this.#mtmd;
    const cells = mtmd.mtmd_input_chunk_get_n_tokens(chunk);
    if (mtmd.mtmd_input_chunk_get_type(chunk) !== CONSTANTS.MTMD_INPUT_CHUNK_TYPE_.text) {
      const causal = !mtmd.mtmd_decode_use_non_causal(this.#handle.pointer, chunk);
      return { cells, causal, positions: mtmd.mtmd_input_chunk_get_n_pos(chunk) };
    }
    const tokens = new Int32Array(cells);
    this.#weights.native.c.memcpy(
      tokens,
      mtmd.mtmd_input_chunk_get_tokens_text(chunk, new BigUint64Array(1)),
      tokens.byteLength,
    );
    return { tokens: [...tokens] };
  }

  async #encode(chunk: Pointer | null): Promise<EncodedTile> {
    const mtmd = this.#mtmd;
    const { native, pointer: model, pool } = this.#weights;
    const run = (): Promise<number> => mtmd.mtmd_encode_chunk.async(this.#handle.pointer, chunk);
    await native.attempt(
      async () => ((await (this.#gpu ? run() : pool.makeWayFor(run))) ? null : true),
      (reason) => new BerthError("engine_failed", `The image could not be encoded: ${reason}.`),
    );
    const cells = mtmd.mtmd_input_chunk_get_n_tokens(chunk);
    const width = native.c.llama_model_n_embd_inp(model);
    const vectors = new Float32Array(cells * width);
    await native.c.memcpy.async(vectors, mtmd.mtmd_get_output_embd(this.#handle.pointer), vectors.byteLength);
    const positionsOf = this.#positions(chunk, cells);
    return {
      causal: !mtmd.mtmd_decode_use_non_causal(this.#handle.pointer, chunk),
      slice: (from, count, position) => ({
        vectors: vectors.subarray(from * width, (from + count) * width),
        positions: Int32Array.from(positionsOf(position).flatMap((axis) => axis.slice(from, from + count))),
      }),
    };
  }

  /** Each axis's position for every cell. It outlives the chunk, so it notes which axes move with the tile. */
  #positions(chunk: Pointer | null, cells: number): (start: number) => number[][] {
    const mtmd = this.#mtmd;
    const each = <Item>(make: (cell: number) => Item): Item[] =>
      Array.from({ length: cells }, (_, cell) => make(cell));
    if (!mtmd.mtmd_decode_use_mrope(this.#handle.pointer)) return (start) => [each((cell) => start + cell)];
    const image = mtmd.mtmd_input_chunk_get_tokens_image(chunk);
    const pairs = each((cell) => ({
      at0: mtmd.mtmd_image_tokens_get_decoder_pos(image, 0, cell),
      at1: mtmd.mtmd_image_tokens_get_decoder_pos(image, 1, cell),
    }));
    return (start) =>
      AXES.map((axis) => pairs.map(({ at0, at1 }) => at0[axis] + start * (at1[axis] - at0[axis])));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#mtmd.mtmd_free.async(this.#handle.take());
  }
}
