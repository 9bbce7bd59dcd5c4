import {
  BerthError,
  type Device,
  type LoadContext,
  type LoadSize,
  type MemoryPlan,
  type ModelContext,
  type PlanContext,
  tokensOf,
  wholePlan,
} from "../../sdk/index.ts";
import { type Attention, readCheckpoint } from "../shared/checkpoint.ts";
import { ranksOf } from "./model.ts";
import type { CommonSpecs } from "./options.ts";

/** Python, torch, and the buffers of one step, for each rank. */
const RANK_BYTES = 2 * 1024 ** 3;
/** vLLM rounds each request up to whole blocks and keeps one spare; hybrid models use large ones. */
const SPARE_TOKENS = 1024;
/** For encoders and recurrent models, whose state the count of tokens does not show. */
const MIN_CACHE_BYTES = 512 * 1024 ** 2;
/** vLLM's own default on all but the largest GPUs. An image must fit in one step, and may need more. */
const STEP_TOKENS = { text: 2048, vision: 4096 };

/** What one rank needs. */
export interface RankMemory {
  fixedBytes: number;
  cacheBytes(size: LoadSize): number;
  /** The most tokens in a step, if `cacheBytes` depends on it. */
  stepTokens?: number;
}

/** With `windowed`, the engine frees the blocks that a sliding layer no longer sees. */
export async function rankMemory(context: ModelContext<CommonSpecs>, windowed: boolean): Promise<RankMemory> {
  const { options, model, draft } = context;
  const { tensorParallelSize = 1, pipelineParallelSize = 1 } = options;
  const parts = await Promise.all([model, ...(draft ? [draft.model] : [])].map(readCheckpoint));
  const wide = options.dtype === "float" || options.dtype === "float32";
  const valueBytes = options.kvCacheDtype?.startsWith("fp8") ? 1 : wide ? 4 : 2;
  const weightBytes = parts.reduce((sum, part) => sum + part.weightBytes, 0) * (wide ? 2 : 1);
  // A draft's layers, or a prompt that is not split into steps, change how vLLM groups and frees blocks.
  const slides =
    windowed &&
    !draft &&
    options.chunkedPrefill !== false &&
    parts.some(({ attention }) => attention.slidingLayers > 0);
  const usualStep = STEP_TOKENS[parts.some(({ vision }) => vision) ? "vision" : "text"];
  const stepTokens = slides ? (options.maxBatchedTokens ?? usualStep) : undefined;
  // Each stage of a pipeline works on one, while another is scheduled.
  const stepsInFlight = pipelineParallelSize + 1;

  function bytesOf(attention: Attention, size: LoadSize): number {
    const { fullLayers, slidingLayers } = padded(attention);
    const tokens = tokensOf(size);
    const seen = stepTokens
      ? Math.min(tokens, size.slots * attention.window + stepsInFlight * stepTokens)
      : tokens;
    const cells = fullLayers * (tokens + SPARE_TOKENS) + slidingLayers * (seen + SPARE_TOKENS);
    // Ranks beyond the number of key heads hold copies.
    const shares = Math.min(tensorParallelSize, attention.keyHeads) * pipelineParallelSize;
    return Math.ceil((cells * attention.values * valueBytes) / shares);
  }
  return {
    fixedBytes: RANK_BYTES + Math.ceil(weightBytes / ranksOf(options)),
    cacheBytes: (size) =>
      Math.max(
        MIN_CACHE_BYTES,
        parts.reduce((sum, part) => sum + bytesOf(part.attention, size), 0),
      ),
    stepTokens,
  };
}

/** vLLM puts the layers of each kind in groups of one size, and pads the last group. */
function padded({ fullLayers, slidingLayers }: Attention): Pick<Attention, "fullLayers" | "slidingLayers"> {
  const [few, many] = [Math.min(fullLayers, slidingLayers), Math.max(fullLayers, slidingLayers)];
  const group = many < 1.5 * few ? many : few || 1;
  const whole = (layers: number): number => Math.ceil(layers / group) * group;
  return { fullLayers: whole(fullLayers), slidingLayers: whole(slidingLayers) };
}

export function sizeOf({ plan, contextSize, slots }: LoadContext<CommonSpecs>): LoadSize {
  return { contextSize, slots, sharedTokens: plan?.sharedTokens };
}

/** Each of this machine's `ranks` takes a GPU of its own, or a part of the RAM. */
export function planRanks(context: PlanContext<CommonSpecs>, rank: RankMemory, ranks: number): MemoryPlan {
  const { devices, model, options } = context;
  if (devices.length > 0 && devices.length < ranks) {
    throw new BerthError(
      "invalid_request",
      `${model.name} is set to run on ${ranks} GPUs here, but there are ${devices.length}. Lower --tensor-parallel-size or --pipeline-parallel-size.`,
    );
  }
  const gpus = devices.slice(0, ranks);
  const bytesOf = (size: LoadSize): number =>
    (rank.fixedBytes + rank.cacheBytes(size)) * (gpus.length > 0 ? 1 : ranks);
  const share = options.gpuMemoryUtilization;
  if (!share || gpus.length === 0) return wholePlan(context, gpus, "whenTight", bytesOf);

  // vLLM fills the share that it is given, so only the window is left to plan.
  const shareOf = ({ totalBytes }: Device): number => Math.floor(totalBytes * share);
  const within = gpus.map((gpu) => ({ ...gpu, freeBytes: shareOf(gpu) }));
  const plan = wholePlan(context, within, "whenTight", bytesOf);
  return { ...plan, devices: gpus.map((gpu) => ({ id: gpu.id, name: gpu.name, bytes: shareOf(gpu) })) };
}
