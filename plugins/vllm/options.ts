import type { OptionSpecs } from "../../sdk/index.ts";
import { flag, PYTHON_OPTION } from "../shared/options.ts";

const NAME = { pattern: "[a-z0-9][a-z0-9_.-]*" } as const;
const COUNT = { min: 1, max: 1_000_000_000 } as const;
const RANKS = { min: 1, max: 1024 } as const;

/** Passed on as they are, by this backend and by vllm-metal. */
export const PASSED = {
  dtype: flag("string", "--dtype", "The number type of weights and activations", {
    choices: ["auto", "half", "float16", "bfloat16", "float", "float32"],
  }),
  quantization: flag("string", "--quantization -q", "How the weights are quantized", NAME),
  kvCacheDtype: flag("string", "--kv-cache-dtype", "The number type of the attention cache", NAME),
  blockSize: flag("integer", "--block-size", "Tokens in one block of the cache", COUNT),
  maxBatchedTokens: flag("integer", "--max-num-batched-tokens", "The most tokens in one step", COUNT),
  maxLogprobs: flag("integer", "--max-logprobs", "The most alternatives reported for a token", COUNT),
  tokenizerMode: flag("string", "--tokenizer-mode", "Which tokenizer library to use", NAME),
  loadFormat: flag("string", "--load-format", "How to read the weights", {
    choices: ["auto", "safetensors", "mistral"],
  }),
  prefixCaching: flag(
    "boolean",
    "--enable-prefix-caching --no-enable-prefix-caching",
    "Reuse prompts' prefixes",
  ),
  chunkedPrefill: flag(
    "boolean",
    "--enable-chunked-prefill --no-enable-chunked-prefill",
    "Split long prompts",
  ),
  disableLogStats: flag("boolean", "--disable-log-stats", "Keep throughput figures out of the log"),
  disableCustomAllReduce: flag("boolean", "--disable-custom-all-reduce", "Use NCCL for every all-reduce"),
  tensorParallelSize: flag("integer", "--tensor-parallel-size -tp", "Ranks that share each layer", RANKS),
  pipelineParallelSize: flag(
    "integer",
    "--pipeline-parallel-size -pp",
    "Ranks that share out the layers",
    RANKS,
  ),
  expertParallel: flag("boolean", "--enable-expert-parallel", "Spread a mixture's experts over the ranks"),
} as const satisfies OptionSpecs;

export const COMMON_OPTIONS = {
  ...PASSED,
  python: PYTHON_OPTION,
  enforceEager: flag("boolean", "--enforce-eager --no-enforce-eager", "Skip compiling; the default on a CPU"),
  gpuMemoryUtilization: flag(
    "number",
    "--gpu-memory-utilization",
    "The share of the GPU to fill; left out, what the context size and slots need",
    { min: 0.01, max: 1 },
  ),
  toolParser: flag("string", "--tool-call-parser", "Left out, the one that fits the template; or none", NAME),
  reasoningParser: flag(
    "string",
    "--reasoning-parser",
    "Left out, the one that fits the template; or none",
    NAME,
  ),
  hfOverrides: flag(
    "string",
    "--hf-overrides",
    "A JSON object that replaces sizes and RoPE settings of config.json",
  ),
} as const satisfies OptionSpecs;

const trusted = { trusted: true } as const;

export const OPTIONS = {
  ...COMMON_OPTIONS,
  build: {
    type: "string",
    description: "Which build to install; auto is cuda where there is an NVIDIA GPU",
    choices: ["auto", "cuda", "cpu"],
    default: "auto",
    ...trusted,
  },
  nodes: {
    type: "integer",
    description: "Machines that share a model, through --nnodes",
    ...RANKS,
    ...trusted,
  },
  masterAddress: {
    type: "string",
    description: "This machine's address, as the other nodes reach it",
    ...trusted,
  },
  masterPort: {
    type: "integer",
    description: "The port on which the nodes meet; left out, a free one for each model",
    min: 1,
    max: 65_535,
    ...trusted,
  },
  rayAddress: {
    type: "string",
    description: "HOST:PORT of a running Ray cluster, in place of nodes",
    ...trusted,
  },
  networkInterface: {
    type: "string",
    description: "The interface that joins the nodes, such as eth0",
    ...trusted,
  },
} as const satisfies OptionSpecs;

export type CommonSpecs = typeof COMMON_OPTIONS;
export type VllmSpecs = typeof OPTIONS;
