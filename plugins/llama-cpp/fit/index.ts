import {
  EXPERTS_WINDOW,
  grownSize,
  type LoadSize,
  largestFitting,
  leastSize,
  type MemoryPlan,
  type PlanContext,
  ramTakenOn,
  type Sizing,
  SMALLEST_WINDOW,
  tokensOf,
  USEFUL_WINDOW,
} from "../../../sdk/index.ts";
import { generates, type ModelFacts } from "../model/facts.ts";
import { headOf } from "../model/head.ts";
import { isRecurrent, type Layout, usesLongRope } from "../model/layout.ts";
import { runnableFacts } from "../model/weights.ts";
import type { Native } from "../native/start.ts";
import type { LlamaCppSpecs, Options } from "../options.ts";
import { type Gpu, gpusAskedFor } from "./asked.ts";
import { projectorNeed } from "./projector.ts";
import { type Guessing, type Sized, withRoomToSpeculate } from "./speculation.ts";
import { sum } from "./split.ts";
import { DRIVER_BYTES, FitTrials, type Offload, type Trial } from "./trials.ts";

const MIB = 1024 ** 2;
/** Left free on each GPU, for what kernels allocate as they run. With the driver's part it is llama.cpp's 1 GiB. */
const MARGIN_BYTES = 1024 * MIB - DRIVER_BYTES;
/** A CPU is too slow to fill more than this, and the plan would keep the RAM from other models. */
const MOST_CPU_TOKENS = 262_144;
const RAM_CACHE = {
  leastBytes: 512 * MIB,
  mostBytes: 8192 * MIB,
  mostOnSharedRam: 1536 * MIB,
  shareOfSpare: 1 / 3,
};
const ON_CPU: Offload = { gpus: [], gpuLayers: 0, expertLayers: 0 };

/** The shortest window that a try accepts, and what it leaves free on each GPU. */
interface Attempt {
  floor: number;
  margin: number;
}

interface Choice {
  offload: Offload;
  size: LoadSize;
  trial: Trial;
}

/** Weights on the GPU, then one long window, then more requests at once. */
export async function fit(native: Native, context: PlanContext<LlamaCppSpecs>): Promise<MemoryPlan> {
  const { options } = context;
  const facts = await runnableFacts(native, context.model);
  const head = generates(facts) ? await headOf(native, facts, context) : undefined;
  const draft = context.draft && !head ? await runnableFacts(native, context.draft.model) : undefined;
  const gpus = gpusAskedFor(native, context.devices, options);
  const projectorBytes = await projectorNeed(native, context, gpus[0]?.name);
  const goal = context.contextSize ?? context.contextGoal;
  // A pool larger than the window would switch such a model to its long RoPE factors, and change its answers.
  const mayPool = options.sharedCells ?? (usesLongRope(facts, goal) || !usesLongRope(facts, Infinity));
  const sizing: Sizing = {
    wish: context,
    sharing: !generates(facts) || !mayPool ? "never" : options.sharedCells ? "always" : "whenTight",
    mostTokens: mostTokensOn(gpus),
    manySlots: generates(facts) && !allocatesToMeasure(native, facts),
  };
  const planWith = (guessing: Guessing): Sized => {
    const pooled = sizing.sharing !== "never";
    using trials = new FitTrials(native, context, facts, { ...guessing, draft, projectorBytes, pooled });
    const choice =
      (gpus.length === 0 && ample(trials, sizing, context)) || search(trials, sizing, gpus, context);
    const fits = choice.trial.spareOnGpu >= 0 && ramOf(choice.trial, choice.offload) <= context.ramBytes;
    return { plan: planOf(trials, choice, context, generates(facts)), layout: choice.trial.layout, fits };
  };
  return withRoomToSpeculate(planWith, head, context);
}

/** llama.cpp v0.4.0 really allocates recurrent states to measure them, which for many slots is more than a Mac has. */
function allocatesToMeasure({ release }: Native, facts: ModelFacts): boolean {
  return release.name === "v0.4.0" && isRecurrent(facts);
}

function mostTokensOn(gpus: readonly Gpu[]): number | undefined {
  if (gpus.length === 0) return MOST_CPU_TOKENS;
  // A GPU's cells take their memory at once. Where other programs need that too, the pool is a single window.
  return sharesRam(gpus) ? 0 : undefined;
}

function sharesRam(gpus: readonly Gpu[]): boolean {
  return gpus.some(({ unified }) => unified);
}

/** The largest size, on the CPU, if that leaves half the RAM. It spares a small model's first load the search. */
function ample(
  trials: FitTrials,
  sizing: Sizing,
  { ramBytes }: PlanContext<LlamaCppSpecs>,
): Choice | undefined {
  const size = grownSize(sizing, leastSize(sizing, USEFUL_WINDOW), () => 1);
  const trial = trials.of(ON_CPU, size, 0);
  return trial.ramBytes <= ramBytes / 2 ? { offload: ON_CPU, size, trial } : undefined;
}

function search(
  trials: FitTrials,
  sizing: Sizing,
  gpus: readonly Gpu[],
  context: PlanContext<LlamaCppSpecs>,
): Choice {
  const { options } = context;
  const movesExperts =
    gpus.length > 0 && trials.layers.withExperts.length > 0 && options.cpuMoeLayers === undefined;

  function place({ floor, margin }: Attempt): {
    offload: Offload;
    least: LoadSize;
    spare(size: LoadSize): number;
  } {
    const least = leastSize(sizing, floor);
    const offload = offloadFor(trials, usable(gpus, options, margin), options, movesExperts, least, margin);
    // GPUs that could not take everything are full, and have nothing to gain from another split.
    if (offload.expertLayers > 0 || offload.gpuLayers < trials.layers.count)
      offload.layers = trials.of(offload, least, margin).layers;
    const spare = (size: LoadSize): number => {
      const trial = trials.of(offload, size, margin);
      return Math.min(trial.spareOnGpu, context.ramBytes - ramOf(trial, offload));
    };
    return { offload, least, spare };
  }

  const allMemory = context.ramBytes + sum(gpus.map((gpu) => gpu.freeBytes - ramTakenOn(gpu, gpu.freeBytes)));
  const floors = movesExperts ? [EXPERTS_WINDOW, EXPERTS_WINDOW / 2, EXPERTS_WINDOW / 4] : [];
  const attempts = [
    ...[...floors, USEFUL_WINDOW].map((floor) => ({ floor, margin: MARGIN_BYTES })),
    { floor: USEFUL_WINDOW, margin: 0 },
  ];
  let chosen = { floor: SMALLEST_WINDOW, margin: 0 };
  for (const attempt of attempts) {
    const { offload, least, spare } = place(attempt);
    if (spare(least) >= 0) chosen = attempt;
    const { ramBytes, gpuBytes, stateBytes } = trials.of(offload, least, attempt.margin);
    const isHopeless = ramBytes + sum(gpuBytes) - 2 * stateBytes - MARGIN_BYTES > allMemory;
    if (chosen === attempt || isHopeless) break;
  }

  const { offload, least, spare } = place(chosen);
  // The margin is given up only as far as a useful window needs.
  const isStrained = chosen.margin === 0 && chosen.floor === USEFUL_WINDOW;
  const size = isStrained ? least : grownSize(sizing, least, spare);
  return { offload, size, trial: trials.of(offload, size, chosen.margin) };
}

function planOf(
  trials: FitTrials,
  { offload, size, trial }: Choice,
  context: PlanContext<LlamaCppSpecs>,
  cachesPrompts: boolean,
): MemoryPlan {
  const spareRam = Math.max(0, context.ramBytes - ramOf(trial, offload));
  const wantedCache = Math.min(
    sharesRam(offload.gpus) ? RAM_CACHE.mostOnSharedRam : RAM_CACHE.mostBytes,
    Math.max(RAM_CACHE.leastBytes, (2 * trial.stateBytes * size.contextSize) / tokensOf(size)),
  );
  const { cacheRam = -1 } = context.options;
  const cacheBytes =
    cacheRam < 0
      ? Math.min(wantedCache, spareRam * RAM_CACHE.shareOfSpare)
      : Math.min(cacheRam * MIB, spareRam);
  const ramCacheBytes = cachesPrompts ? Math.floor(cacheBytes) : 0;

  const { count, withExperts, withExpertsInRam } = trials.layers;
  const cpuLayers = count - offload.gpuLayers;
  const inRam = new Set([...withExpertsInRam, ...withExperts.slice(0, offload.expertLayers)]);
  const layout: Layout = { ...trial.layout, ramCacheBytes };
  return {
    ...size,
    ramBytes: trial.ramBytes + ramCacheBytes,
    devices: offload.gpus.map(({ id, name }, gpu) => ({
      id,
      name,
      bytes: trial.gpuBytes[gpu] ?? 0,
      layers: trial.layers[gpu],
    })),
    cpuLayers,
    expertLayersInRam: [...inRam].filter((layer) => layer >= cpuLayers).length || undefined,
    details: layout,
  };
}

function ramOf({ ramBytes, gpuBytes }: Trial, { gpus }: Offload): number {
  return ramBytes + sum(gpus.map((gpu, index) => ramTakenOn(gpu, gpuBytes[index] ?? 0)));
}

/** Leaves out a GPU with no room to speak of, unless an option counts on it. */
function usable(gpus: readonly Gpu[], options: Options, margin: number): readonly Gpu[] {
  const isCounted = [options.device, options.tensorSplit, options.overrideTensor].some(Boolean);
  const roomy = gpus.filter(({ freeBytes }) => freeBytes > margin + 2 * DRIVER_BYTES);
  return isCounted || (roomy.length === 0 && options.gpuLayers) ? gpus : roomy;
}

/** As much as fits beside `size`: experts leave the GPU first, and then whole layers. */
function offloadFor(
  trials: FitTrials,
  gpus: readonly Gpu[],
  { gpuLayers: asked }: Options,
  movesExperts: boolean,
  size: LoadSize,
  margin: number,
): Offload {
  if (gpus.length === 0) return ON_CPU;
  const { count, withExperts } = trials.layers;
  const most = asked === undefined || asked < 0 ? count : Math.min(asked, count);
  const movable = movesExperts ? withExperts.length : 0;
  const offload = (gpuLayers: number, kept = 0): Offload => ({
    gpus,
    gpuLayers,
    expertLayers: movable - kept,
  });
  const spare = (gpuLayers: number, kept?: number): number =>
    trials.of(offload(gpuLayers, kept), size, margin).spareOnGpu;

  if (spare(most, movable) >= 0) return offload(most, movable);
  if (spare(most) >= 0)
    return offload(
      most,
      largestFitting(0, movable, 1, (kept) => spare(most, kept)),
    );
  if (asked) return offload(most);
  // With no layer on it, a GPU still takes over the work of long prompts.
  return spare(0) >= 0 ? offload(largestFitting(0, most, 1, spare)) : ON_CPU;
}
