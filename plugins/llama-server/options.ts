import type { OptionSpecs } from "../../sdk/index.ts";
import { OPTIONS as BUILT_IN } from "../llama-cpp/options.ts";
import { TUNING } from "../llama-cpp/tuning-options.ts";
import { flag } from "../shared/options.ts";

const COUNT = { min: 0, max: 1_000_000_000 } as const;
const OR_ALL = { min: -1, max: 1_000_000_000 } as const;
const NUMBERS = { pattern: "[0-9.]+(,[0-9.]+)*" } as const;

const { gpuLayers, flashAttention, cacheTypeK, cacheTypeV, swaFull, pooling, microBatchSize, mmap, mlock } =
  BUILT_IN;
const { cpuMoe, cpuMoeLayers, overrideTensor, device, splitMode, tensorSplit, mainGpu } = BUILT_IN;

/** Passed on as they are. The built-in engine's options keep their names, so a model can move between the two. */
export const PASSED = {
  gpuLayers,
  flashAttention,
  cacheTypeK,
  cacheTypeV,
  swaFull,
  pooling,
  microBatchSize,
  batchSize: { ...BUILT_IN.batchSize, default: 2048 },
  speculation: flag("string", "--spec-type", "How to guess ahead", { pattern: "[a-z][a-z0-9,-]*" }),

  ...{ cpuMoe, cpuMoeLayers, overrideTensor, device, splitMode, tensorSplit, mainGpu },
  fit: flag("string", "--fit -fit", "Whether to move layers off the GPU until they fit", {
    choices: ["on", "off"],
  }),
  fitTarget: flag("string", "--fit-target -fitt", "MiB to leave free on each GPU", NUMBERS),
  draftGpuLayers: flag(
    "integer",
    "--gpu-layers-draft --n-gpu-layers-draft -ngld",
    "The draft model's GPU layers",
    OR_ALL,
  ),
  kvOffload: flag("boolean", "--kv-offload --no-kv-offload", "Keep the attention cache on the GPU"),
  opOffload: flag("boolean", "--op-offload --no-op-offload", "Let the GPU work on tensors that are in RAM"),
  repack: flag("boolean", "--repack --no-repack", "Rearrange weights for the CPU"),
  numa: flag("string", "--numa", "How to use NUMA nodes", { choices: ["distribute", "isolate", "numactl"] }),
  batchThreads: flag("integer", "--threads-batch -tb", "Threads for prompts", { min: 1, max: 4096 }),

  cacheRam: flag("integer", "--cache-ram -cram", "MiB for prompts that no slot holds", {
    ...OR_ALL,
    default: 512,
  }),
  cacheReuse: flag("integer", "--cache-reuse", "The shortest piece of a prompt to reuse by shifting", COUNT),
  checkpoints: flag("integer", "--ctx-checkpoints --swa-checkpoints", "Checkpoints for each slot", COUNT),

  samplers: flag("string", "--samplers", "The order of samplers", { pattern: "\\w+(;\\w+)*" }),
  ...TUNING,
} as const satisfies OptionSpecs;

export const OPTIONS = {
  ...PASSED,
  mmap,
  mlock,
  path: {
    type: "string",
    description: "A llama-server program or its folder, in place of the one that Berth builds or finds",
    trusted: true,
  },
  cmakeArgs: {
    type: "string",
    description: "CMake arguments for the build; left out, those for CUDA or ROCm if its compiler is there",
    trusted: true,
  },
} as const satisfies OptionSpecs;

export type LlamaServerSpecs = typeof OPTIONS;
