import type { OptionSpecs, OptionValues } from "../../sdk/index.ts";
import { TUNING } from "./tuning-options.ts";

const CACHE_TYPES = ["f32", "f16", "bf16", "q8_0", "q4_0", "q4_1", "iq4_nl", "q5_0", "q5_1"] as const;

export const OPTIONS = {
  // A worker starts its native code before it knows its model, so only the config file sets these two.
  gpu: {
    type: "string",
    description:
      "Which GPU build to try; vulkan also takes an integrated GPU that may be slower than the CPU",
    choices: ["auto", "metal", "cuda", "vulkan", "off"],
    default: "auto",
    trusted: true,
    placesOnGpu: true,
  },
  softwareGpu: {
    type: "boolean",
    description: "Accept a Vulkan device that the CPU emulates, for testing",
    default: false,
    trusted: true,
  },
  gpuLayers: {
    type: "integer",
    description: "Layers to keep on the GPU; -1 is all, and left out it is as many as fit",
    min: -1,
    max: 100_000,
    flags: ["--n-gpu-layers", "--gpu-layers", "-ngl"],
  },
  cpuMoe: {
    type: "boolean",
    description: "Keep all experts in RAM; left out, as many as do not fit on the GPU",
    flags: ["--cpu-moe", "-cmoe"],
    placesOnGpu: true,
  },
  cpuMoeLayers: {
    type: "integer",
    description: "Keep the experts of the first this many layers in RAM, and no others",
    min: 0,
    max: 1_000_000_000,
    flags: ["--n-cpu-moe", "-ncmoe"],
    placesOnGpu: true,
  },
  overrideTensor: {
    type: "string",
    description: "PATTERN=BUFFER pairs that place tensors, such as exps=CPU",
    pattern: "[^-/\\s][^/\\s]*",
    flags: ["--override-tensor", "-ot"],
    placesOnGpu: true,
  },
  device: {
    type: "string",
    description: "The devices to use, such as CUDA0,CUDA1, or none",
    pattern: "\\w+(,\\w+)*",
    flags: ["--device", "-dev"],
    placesOnGpu: true,
  },
  splitMode: {
    type: "string",
    description: "How to split a model over GPUs",
    choices: ["none", "layer", "row", "tensor"],
    flags: ["--split-mode", "-sm"],
    placesOnGpu: true,
  },
  tensorSplit: {
    type: "string",
    description: "Each GPU's share, such as 3,1",
    pattern: "[0-9.]+(,[0-9.]+)*",
    flags: ["--tensor-split", "-ts"],
    placesOnGpu: true,
  },
  mainGpu: {
    type: "integer",
    description: "The GPU for what is not split",
    min: 0,
    max: 1_000_000_000,
    flags: ["--main-gpu", "-mg"],
    placesOnGpu: true,
  },
  batchSize: {
    type: "integer",
    description: "The most tokens evaluated in one step",
    default: 512,
    min: 32,
    max: 65_536,
    flags: ["--batch-size", "-b"],
  },
  microBatchSize: {
    type: "integer",
    description: "A further cap on the tokens in one step",
    min: 32,
    max: 65_536,
    flags: ["--ubatch-size", "-ub"],
  },
  flashAttention: {
    type: "string",
    description: "Whether to use flash attention",
    choices: ["auto", "on", "off"],
    default: "auto",
    flags: ["--flash-attn", "-fa"],
  },
  cacheTypeK: {
    type: "string",
    description: "How attention keys are stored",
    choices: CACHE_TYPES,
    default: "f16",
    flags: ["--cache-type-k", "-ctk"],
  },
  cacheTypeV: {
    type: "string",
    description: "How attention values are stored",
    choices: CACHE_TYPES,
    default: "f16",
    flags: ["--cache-type-v", "-ctv"],
  },
  swaFull: {
    type: "boolean",
    description: "Keep every token in sliding-window layers, which takes more memory",
    default: false,
    flags: ["--swa-full"],
  },
  sharedCells: {
    type: "boolean",
    description: "Let all requests share one window's cells; left out, they do when memory is tight",
    flags: ["--kv-unified", "-kvu", "--no-kv-unified"],
  },
  cacheRam: {
    type: "integer",
    description: "MiB of RAM for prompts that no slot holds; left out, or -1, the memory plan decides",
    min: -1,
    max: 1_000_000_000,
    flags: ["--cache-ram", "-cram"],
  },
  mmap: {
    type: "boolean",
    description: "Map the weights instead of reading them",
    default: true,
    flags: ["--mmap", "--no-mmap"],
  },
  mlock: {
    type: "boolean",
    description: "Keep the weights from being swapped out",
    default: false,
    flags: ["--mlock"],
  },
  speculation: {
    type: "string",
    description:
      "Guess ahead in every way that pays, only from known text, only with the model's head, or not",
    choices: ["auto", "ngram-simple", "draft-mtp", "none"],
    default: "auto",
    flags: ["--spec-type"],
  },
  ...TUNING,
  pooling: {
    type: "string",
    description: "How token vectors become one embedding; left out, the model says",
    choices: ["mean", "cls", "last", "rank"],
    flags: ["--pooling"],
  },
} as const satisfies OptionSpecs;

export type LlamaCppSpecs = typeof OPTIONS;
export type Options = OptionValues<LlamaCppSpecs>;

export const DEFAULT_OPTIONS = Object.fromEntries(
  Object.entries(OPTIONS).map(([name, spec]) => [name, "default" in spec ? spec.default : undefined]),
) as Options;

export function batchSizeOf(options: Options): number {
  return Math.min(options.batchSize, options.microBatchSize ?? options.batchSize);
}

/** The context that a model reaches once the options have stretched its positions. */
export function stretchedContext(
  trained: number | undefined,
  options: Partial<Pick<Options, "ropeScaling" | "ropeScale" | "ropeFrequencyScale" | "yarnOriginalContext">>,
): number | undefined {
  const scale = options.ropeScale || 1 / (options.ropeFrequencyScale || 1);
  if (trained === undefined || options.ropeScaling === "none") return trained;
  return scale > 1
    ? Math.max(trained, Math.floor((options.yarnOriginalContext || trained) * scale))
    : trained;
}
