import type { Pointer } from "../../shared/native/ffi.ts";
import type { ModelFacts } from "../model/facts.ts";
import { badSettings, loadFailure, withoutAllocating } from "../model/failures.ts";
import { type ContextShape, contextParams, headPlacing, modelParams, type Placing } from "../model/layout.ts";
import { Arena } from "../native/arena.ts";
import { breakdownOf } from "../native/breakdown.ts";
import { CONSTANTS } from "../native/declarations.ts";
import type { Native } from "../native/start.ts";
import type { Options } from "../options.ts";

/** Bytes of a load, by where they go. */
export interface BytesUsed {
  /** By GPU's name. */
  gpus: Map<string, number>;
  /** On GPUs that act as one: what they divide among them, and what each needs whole. */
  mesh: { divided: number; each: number };
  ramBytes: number;
  /** How much of the whole is attention's and recurrent layers' state. */
  stateBytes: number;
  /** How much of the rollback that was asked for the architecture takes. */
  rollback: number;
}

/** Has llama.cpp lay a model out without allocating it. */
export class Meter implements Disposable {
  readonly #native: Native;
  readonly #facts: ModelFacts;
  readonly #options: Options;
  readonly #known = new Map<string, BytesUsed>();
  /** A search comes back to the same few placings with other contexts. */
  readonly #models = new Map<string, Pointer>();
  readonly #owned = new DisposableStack();

  constructor(native: Native, facts: ModelFacts, options: Options) {
    this.#native = native;
    this.#facts = facts;
    this.#options = options;
  }

  /** `head` measures the draft head: this same meter if it is in the model's file. */
  measure(placing: Placing, shape: ContextShape, head?: Meter): BytesUsed {
    const key = JSON.stringify([placing, shape, head !== undefined]);
    const usage = this.#known.get(key) ?? this.#measure(placing, shape, head);
    this.#known.set(key, usage);
    return usage;
  }

  #measure(placing: Placing, shape: ContextShape, head: Meter | undefined): BytesUsed {
    const native = this.#native;
    const { c } = native;
    using contexts = new DisposableStack();
    const create = (model: Pointer, target?: Pointer): Pointer =>
      contexts.adopt(
        native.quietly(
          () => c.llama_init_from_model(model, contextParams(native, shape, this.#options, target)),
          (reason) => badSettings(this.#facts.model, reason),
        ),
        c.llama_free,
      );
    const context = create(this.#model(placing));
    const parts = breakdownOf(native, context);
    if (head) {
      const own = breakdownOf(
        native,
        create(head.#model(head === this ? placing : headPlacing(placing)), context),
      );
      parts.push(...own.map((part) => (head === this ? { ...part, weights: 0 } : part)));
    }
    const { cpu, accel, meta } = CONSTANTS.GGML_BACKEND_DEVICE_TYPE_;
    const usage: BytesUsed = {
      gpus: new Map(),
      mesh: { divided: 0, each: 0 },
      ramBytes: 0,
      stateBytes: 0,
      rollback: c.llama_n_rs_seq(context),
    };
    for (const { bufferType, weights, state, compute } of parts) {
      const bytes = weights + state + compute;
      const device = c.ggml_backend_buft_is_host(bufferType)
        ? null
        : c.ggml_backend_buft_get_device(bufferType);
      const type = device === null ? cpu : c.ggml_backend_dev_type(device);
      usage.stateBytes += state;
      if (type === cpu || type === accel) usage.ramBytes += bytes;
      else if (type === meta) {
        usage.mesh.divided += weights + state;
        usage.mesh.each += compute;
      } else {
        const name = c.ggml_backend_dev_name(device);
        usage.gpus.set(name, (usage.gpus.get(name) ?? 0) + bytes);
      }
    }
    return usage;
  }

  #model(placing: Placing): Pointer {
    const key = JSON.stringify(placing);
    const known = this.#models.get(key);
    if (known) return known;
    const native = this.#native;
    const arena = this.#owned.use(new Arena(native));
    const params = {
      ...withoutAllocating(modelParams(native, this.#facts, placing, this.#options, arena)),
      kv_overrides: arena.bytes(withoutVocabulary(native, this.#facts)),
    };
    const model = native.quietly(
      () => native.c.llama_model_load_from_file(this.#facts.path, params),
      (reason) => loadFailure(native, this.#facts, params, reason),
    );
    this.#owned.defer(() => native.c.llama_model_free(model));
    this.#models.set(key, model);
    return model;
  }

  [Symbol.dispose](): void {
    this.#owned.dispose();
  }
}

/** Building a tokenizer is most of the time of a load that reads no weights, and only its size matters here. */
function withoutVocabulary({ koffi, binder }: Native, { architecture, vocabularySize }: ModelFacts): Buffer {
  const { int, str } = CONSTANTS.LLAMA_KV_OVERRIDE_TYPE_;
  const struct = binder.typeOf("llama_model_kv_override");
  // An entry with an empty key ends the list.
  const list = Buffer.alloc(3 * koffi.sizeof(struct));
  const entry = (index: number, tag: number, key: string): Buffer => {
    const bytes = list.subarray(index * koffi.sizeof(struct));
    bytes.writeInt32LE(tag);
    bytes.write(key, koffi.offsetof(struct, "key"));
    return bytes.subarray(koffi.offsetof(struct, "val_str"));
  };
  entry(0, str, "tokenizer.ggml.model").write("none");
  entry(1, int, `${architecture}.vocab_size`).writeBigInt64LE(BigInt(vocabularySize));
  return list;
}
