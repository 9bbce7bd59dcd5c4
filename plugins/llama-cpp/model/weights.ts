import { BerthError, type LoadContext, type Model } from "../../../sdk/index.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import { Arena } from "../native/arena.ts";
import { Context } from "../native/context.ts";
import { POINTERS } from "../native/declarations.ts";
import { Handle } from "../native/handle.ts";
import type { Pages } from "../native/pages.ts";
import type { Native } from "../native/start.ts";
import type { ThreadPool } from "../native/thread-pool.ts";
import { withUntouchedBuffers } from "../native/untouched-buffers.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { incompatible, type ModelFacts, pathsOf, readFacts } from "./facts.ts";
import { contextFailure, loadFailure } from "./failures.ts";
import { ALL_LAYERS, type ContextShape, contextParams, modelParams, type Placing } from "./layout.ts";
import { Vocabulary } from "./vocabulary.ts";

/** A model in memory, with its adapters. It must outlive its contexts. */
export interface Weights extends AsyncDisposable {
  native: Native;
  facts: ModelFacts;
  pointer: Pointer;
  vocabulary: Vocabulary;
  pool: ThreadPool;
  /** Whether every layer runs on a GPU, where a step costs little more for holding more tokens. */
  offloaded: boolean;
  /** Tells the log and `berth doctor` of a slower path that this load has to take, and what it costs. */
  fallBack(sentence: string): void;
  /** With a `target`, it runs the draft head of that context's model. */
  createContext(shape: ContextShape, target?: Context): Promise<Context>;
}

const LARGE_BUFFER_BYTES = 32 * 1024 ** 2;

export async function runnableFacts(native: Native, model: Model): Promise<ModelFacts> {
  const facts = await readFacts(model);
  if (native.release.architectures.includes(facts.architecture)) return facts;
  throw incompatible(model, `it does not know the architecture "${facts.architecture}"`);
}

export function isOffloaded(facts: ModelFacts, { gpuLayers }: Placing): boolean {
  return gpuLayers === ALL_LAYERS || gpuLayers >= (facts.number("block_count") ?? 0);
}

export async function loadWeights(
  native: Native,
  facts: ModelFacts,
  { layout, pool, load }: { layout: Placing; pool: ThreadPool; load: LoadContext<LlamaCppSpecs> },
): Promise<Weights> {
  const { c } = native;
  const { options } = load;
  const source = facts.model;
  await using owned = new AsyncDisposableStack();
  const params = modelParams(native, facts, layout, options, owned.use(new Arena(native)));
  using progress = native.binder.callback(POINTERS.llama_progress_callback, (share: number) => {
    const total = source.files.reduce((sum, file) => sum + (file.role === "weights" ? file.size : 0), 0);
    load.onProgress?.({ phase: "load", done: Math.round(share * total), total });
    return !load.signal.aborted;
  });
  const pointer = await native.attempt(
    () => c.llama_model_load_from_file.async(facts.path, { ...params, progress_callback: progress.pointer }),
    (reason) => {
      if (load.signal.aborted) return new BerthError("cancelled", "The load was cancelled.");
      return loadFailure(native, facts, params, reason);
    },
  );
  const handle = new Handle("model", pointer);
  owned.defer(() => c.llama_model_free.async(handle.take()));
  const adapters = await loadAdapters(native, pointer, source);
  const vocabulary = new Vocabulary(native, handle, facts);
  const resources = owned.move();

  return {
    native,
    facts,
    get pointer() {
      return handle.pointer;
    },
    vocabulary,
    pool,
    offloaded: isOffloaded(facts, layout),
    fallBack: (sentence) => load.onFallback?.(sentence),
    async createContext(shape, target) {
      const accelerated = layout.devices.length > 0;
      using memory = new DisposableStack();
      const wanted = contextParams(native, shape, options, target?.pointer);
      const create = (): Promise<Pointer> =>
        native.attempt(
          () => c.llama_init_from_model.async(handle.pointer, wanted),
          (reason) => contextFailure(native, facts, { params, context: wanted }, reason),
        );
      // Zeroing the cells of long windows would take seconds, and RAM that most conversations never use.
      const cells = {
        wanted: (bytes: number) => bytes >= LARGE_BUFFER_BYTES,
        keep: (pages: Pages) => memory.use(pages),
      };
      const context = await (accelerated ? create() : withUntouchedBuffers(native, cells, create));
      if (adapters.length > 0) {
        const scales = new Float32Array(adapters.length).fill(1);
        c.llama_set_adapters_lora(context, BigUint64Array.from(adapters), adapters.length, scales);
      }
      const { batchSize } = shape;
      const settings = {
        batchSize,
        pool,
        vocabularySize: vocabulary.size,
        hidden: { width: c.llama_model_n_embd_out(handle.pointer), isInput: target !== undefined },
        accelerated,
        memory: memory.move(),
      };
      return new Context(native, context, settings);
    },
    [Symbol.asyncDispose]: () => resources.disposeAsync(),
  };
}

/** The model frees them with itself. */
async function loadAdapters(native: Native, model: Pointer, source: Model): Promise<Pointer[]> {
  const adapters: Pointer[] = [];
  const misfit = (reason: string): Error => {
    const message = `An adapter of ${source.name} does not fit its weights: ${reason}.`;
    return new BerthError("invalid_model", `${message} Package it with the model that it was trained on.`);
  };
  for (const path of pathsOf(source, "adapter")) {
    adapters.push(await native.attempt(() => native.c.llama_adapter_lora_init.async(model, path), misfit));
  }
  return adapters;
}
