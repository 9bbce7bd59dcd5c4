import { BerthError } from "../../../sdk/index.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import type { Arena } from "../native/arena.ts";
import { CONSTANTS, type ContextParams, type ModelParams } from "../native/declarations.ts";
import { gpusOf } from "../native/devices.ts";
import { shouldRepack } from "../native/kernels.ts";
import type { Native } from "../native/start.ts";
import { batchSizeOf, type Options } from "../options.ts";
import type { ModelFacts, Pooling } from "./facts.ts";

/** Where a model's weights go. */
export interface Placing {
  /** -1 is all. */
  gpuLayers: number;
  /** By name. */
  devices: readonly string[];
  splitMode?: keyof typeof CONSTANTS.LLAMA_SPLIT_MODE_;
  mainGpu?: number;
  tensorSplit?: readonly number[];
  /** `bufferType` is a name such as `CPU` or `CUDA0`. */
  tensorOverrides?: readonly { pattern: string; bufferType: string }[];
  /** Reads the weights, whatever the `mmap` option says. */
  unmapped?: true;
  /** Also loads the layers of a draft head that the file holds. */
  withHead?: true;
}

/** Where a model's weights and state go. */
export interface Layout extends Placing {
  /** One request's window. */
  contextSize: number;
  slots: number;
  /** The size of one pool of cells for all slots, at least a window. Left out, each slot has a window's own. */
  sharedCells?: number;
  /** Whether the pool has one more sequence than slots, through which a long state is read out a part at a time. */
  hasSpare?: boolean;
  /** How many tokens a recurrent state can go back, so that the model can speculate. Each costs a copy of it. */
  rollback?: number;
  /** Whether there is room for the model's draft head. */
  usesHead?: boolean;
  /** The prompt cache's share of RAM. */
  ramCacheBytes: number;
}

/** The sizes of one native context. */
export interface ContextShape {
  /** Over all sequences. */
  cells: number;
  sequences: number;
  shared: boolean;
  hasSpare?: boolean;
  rollback?: number;
  batchSize: number;
  /** The most tokens of a step that give an output. */
  outputs: number;
  pooling: Pooling;
  /** Whether it starts out giving embeddings. */
  embeddings: boolean;
}

export const ALL_LAYERS = -1;
/** The most tokens that one step checks beyond an answer's own. */
const MAX_GUESS_TOKENS = 32;
/** llama.cpp rounds each run of cells up to a multiple of this. */
const CELL_UNIT = 256;

/** A draft model is small, so all of it joins the model's layers on the first of their GPUs. */
export function draftPlacing({ gpuLayers, devices }: Placing): Placing {
  return { gpuLayers: gpuLayers === 0 ? 0 : ALL_LAYERS, devices: devices.slice(0, 1) };
}

/** So does a head that has a file of its own. */
export function headPlacing(placing: Placing): Placing {
  return { ...draftPlacing(placing), withHead: true };
}

export function generationShape(
  { contextSize, slots, sharedCells, hasSpare, rollback }: Omit<Layout, keyof Placing | "ramCacheBytes">,
  options: Options,
): ContextShape {
  const padded = (cells: number): number => Math.ceil(cells / CELL_UNIT) * CELL_UNIT;
  const shared = sharedCells !== undefined;
  const cells = shared ? padded(sharedCells) : padded(contextSize) * slots;
  const batchSize = Math.min(cells, Math.max(batchSizeOf(options), 2 * slots));
  const sequences = slots + (hasSpare ? 1 : 0);
  const outputs = Math.min(batchSize, Math.max(sequences, MAX_GUESS_TOKENS + 1));
  return {
    cells,
    sequences,
    shared,
    hasSpare,
    rollback,
    batchSize,
    outputs,
    pooling: "none",
    embeddings: false,
  };
}

export function isRecurrent({ tensors }: ModelFacts): boolean {
  return tensors.some(({ name }) => /\.(ssm_|shortconv|time_mix)/.test(name));
}

/**
 * Phi-3 and its like have two sets of RoPE factors, which give different answers. llama.cpp takes the long ones
 * when a sequence has more cells to draw on than the model's original context.
 */
export function usesLongRope(facts: ModelFacts, cells: number): boolean {
  const original =
    facts.number("rope.scaling.original_context_length") ?? facts.number("context_length") ?? 0;
  return facts.tensorNames.has("rope_factors_long.weight") && cells > original;
}

/** The result points into `arena`. */
export function modelParams(
  native: Native,
  facts: ModelFacts,
  layout: Placing,
  options: Options,
  arena: Arena,
): ModelParams {
  const { c } = native;
  const modes = CONSTANTS.LLAMA_LOAD_MODE_;
  const params = c.llama_model_default_params();
  params.n_gpu_layers = layout.gpuLayers;
  if (options.mmap && !layout.unmapped) params.load_mode = options.mlock ? modes.mmap_mlock : modes.mmap;
  else params.load_mode = options.mlock ? modes.mlock : modes.none;
  params.use_extra_bufts = shouldRepack(native.kernels, facts.tensors);
  params.load_mtp = layout.withHead === true;
  if (layout.splitMode) params.split_mode = CONSTANTS.LLAMA_SPLIT_MODE_[layout.splitMode];
  if (layout.mainGpu !== undefined) params.main_gpu = layout.mainGpu;

  const gpus = gpusOf(native);
  params.devices = arena.pointers([
    ...layout.devices.map((name) => named(gpus, name, "device").pointer),
    null,
  ]);
  if (layout.tensorSplit) {
    const shares = new Float32Array(c.llama_max_devices());
    shares.set(layout.tensorSplit);
    params.tensor_split = arena.bytes(shares);
  }
  if (layout.tensorOverrides) {
    const types = [
      c.ggml_backend_cpu_buffer_type(),
      ...gpus.map(({ pointer }) => c.ggml_backend_dev_buffer_type(pointer)),
    ].map((pointer) => ({ pointer, name: c.ggml_backend_buft_name(pointer) }));
    const pairs = layout.tensorOverrides.flatMap(({ pattern, bufferType }) => [
      arena.text(pattern),
      named(types, bufferType, "buffer type").pointer,
    ]);
    params.tensor_buft_overrides = arena.pointers([...pairs, null, null]);
  }
  return params;
}

export function named<Item extends { name: string }>(
  items: readonly Item[],
  name: string,
  kind: string,
): Item {
  const item = items.find((candidate) => candidate.name === name);
  if (item) return item;
  const names = items.map((candidate) => candidate.name).join(", ") || "none";
  throw new BerthError("invalid_request", `There is no ${kind} "${name}" here. Choose from: ${names}.`);
}

/** With a `target`, they are for that context's draft head. */
export function contextParams(
  { c }: Native,
  shape: ContextShape,
  options: Options,
  target?: Pointer,
): ContextParams {
  return {
    ...c.llama_context_default_params(),
    ...(target !== undefined && { ctx_type: CONSTANTS.LLAMA_CONTEXT_TYPE_.mtp, ctx_other: target }),
    ...ropeParams(options),
    n_ctx: shape.cells,
    n_seq_max: shape.sequences,
    n_rs_seq: target === undefined ? (shape.rollback ?? 0) : 0,
    kv_unified: shape.shared,
    n_batch: shape.batchSize,
    n_ubatch: shape.batchSize,
    n_outputs_max: shape.outputs,
    pooling_type: CONSTANTS.LLAMA_POOLING_TYPE_[shape.pooling],
    embeddings: shape.embeddings,
    flash_attn_type: flashAttentionOf(options),
    type_k: CONSTANTS.GGML_TYPE_[options.cacheTypeK],
    type_v: CONSTANTS.GGML_TYPE_[options.cacheTypeV],
    swa_full: options.swaFull,
  };
}

export function flashAttentionOf(options: Options): number {
  const name = ({ auto: "auto", on: "enabled", off: "disabled" } as const)[options.flashAttention];
  return CONSTANTS.LLAMA_FLASH_ATTN_TYPE_[name];
}

/** Only those that the options set. */
export function ropeParams(options: Options): Partial<ContextParams> {
  const params = {
    rope_scaling_type: options.ropeScaling && CONSTANTS.LLAMA_ROPE_SCALING_TYPE_[options.ropeScaling],
    rope_freq_base: options.ropeFrequencyBase,
    rope_freq_scale: options.ropeScale ? 1 / options.ropeScale : options.ropeFrequencyScale,
    yarn_orig_ctx: options.yarnOriginalContext,
    yarn_ext_factor: options.yarnExtrapolation,
    yarn_attn_factor: options.yarnAttention,
    yarn_beta_fast: options.yarnBetaFast,
    yarn_beta_slow: options.yarnBetaSlow,
  };
  return Object.fromEntries(Object.entries(params).filter(([, value]) => value !== undefined));
}
