import { type LoadSize, type PlanContext, tokensOf } from "../../../sdk/index.ts";
import { embeddingShape } from "../model/embedding-shape.ts";
import { generates, type ModelFacts } from "../model/facts.ts";
import type { HeadFacts } from "../model/head.ts";
import { draftPlacing, generationShape, isRecurrent, type Layout, type Placing } from "../model/layout.ts";
import { MAX_SEQUENCES } from "../native/batch.ts";
import type { Native } from "../native/start.ts";
import type { LlamaCppSpecs } from "../options.ts";
import { expertsInRam, type Gpu, Layers, sharesAskedFor } from "./asked.ts";
import { Meter } from "./meter.ts";
import { costsOf, splitByCost, splitByCount, sum } from "./split.ts";

const MIB = 1024 ** 2;
/** The runtime, the native libraries and the tokenizer's tables. */
const PROCESS_BYTES = 160 * MIB;
/** What a driver keeps on a GPU for each process, which llama.cpp does not count. */
export const DRIVER_BYTES = 256 * MIB;
/** Layers differ in their state, so a split by weights is corrected by what was measured. */
const BALANCING_PASSES = 3;

/** How much of a model goes to the GPUs. */
export interface Offload {
  gpus: readonly Gpu[];
  gpuLayers: number;
  /** How many layers keep their experts in RAM, beyond those that options name. */
  expertLayers: number;
  /** The layers on each GPU, once that is settled. */
  layers?: number[];
}

/** A measured load. */
export interface Trial {
  layout: Omit<Layout, "ramCacheBytes">;
  /** For each GPU of the offload. */
  layers: number[];
  gpuBytes: number[];
  /** What is left on the GPUs together, or a negative number if any of them is too full. */
  spareOnGpu: number;
  ramBytes: number;
  stateBytes: number;
}

/** What is loaded with a model's weights. */
export interface Extras {
  draft: ModelFacts | undefined;
  head: HeadFacts | undefined;
  /** How many guessed tokens a recurrent state should be able to take back. */
  rollback: number;
  projectorBytes: number;
  /** Whether several slots draw on one pool of cells, even where each could have a window of its own. */
  pooled: boolean;
}

/** Measures one model, with its extras and adapters, in whatever place and size. */
export class FitTrials implements Disposable {
  readonly layers: Layers;
  readonly #context: PlanContext<LlamaCppSpecs>;
  readonly #facts: ModelFacts;
  readonly #meter: Meter;
  readonly #slotsForSpare: number;
  readonly #extras: Extras;
  readonly #head: Meter | undefined;
  readonly #draft: Meter | undefined;

  constructor(native: Native, context: PlanContext<LlamaCppSpecs>, facts: ModelFacts, extras: Extras) {
    const { draft, head } = extras;
    this.#extras = extras;
    // Where a sequence costs a recurrent state or a sliding window, only a plan with room for many gets a spare one.
    this.#slotsForSpare = isRecurrent(facts) || facts.number("attention.sliding_window") ? 5 : 2;
    this.layers = new Layers(facts, context.options);
    this.#context = context;
    this.#facts = facts;
    this.#meter = new Meter(native, facts, context.options);
    this.#head = head?.facts === facts ? this.#meter : head && new Meter(native, head.facts, context.options);
    this.#draft = draft && generates(facts) ? new Meter(native, draft, context.options) : undefined;
  }

  /** With the layers shared among the GPUs so that they fit, if any sharing does. */
  of(offload: Offload, size: LoadSize, margin: number): Trial {
    const { gpus, gpuLayers, expertLayers } = offload;
    const { options } = this.#context;
    const rooms = gpus.map(({ freeBytes }) => freeBytes - margin);
    const measure = (counts: number[], split = counts): Trial =>
      this.#measure(offload, size, rooms, counts, split);
    if (gpus.length < 2) return measure(gpus.map(() => gpuLayers));
    const asked = sharesAskedFor(options, gpus);
    if (options.splitMode === "tensor" || options.splitMode === "row") {
      const everyLayer = gpus.map(() => gpuLayers);
      return measure(everyLayer, asked ?? gpus.map(() => 1));
    }
    if (asked) return measure(splitByCount(gpuLayers, asked));
    if (offload.layers) return measure(offload.layers);

    const weights = this.layers.weights(gpuLayers, this.layers.withExperts.slice(0, expertLayers));
    let trial = measure(splitByCost(weights, rooms));
    let best = trial;
    for (let pass = 1; pass < BALANCING_PASSES; pass++) {
      if (best.spareOnGpu >= 0 || sum(trial.gpuBytes) > sum(rooms)) break;
      const { stateBytes, layers, gpuBytes } = trial;
      const costs = weights.map((bytes) => bytes + stateBytes / this.layers.count);
      const shares = costsOf(costs, layers).map(
        (cost, gpu) => cost + (rooms[gpu] ?? 0) - (gpuBytes[gpu] ?? 0),
      );
      trial = measure(splitByCost(costs, shares));
      if (trial.spareOnGpu > best.spareOnGpu) best = trial;
    }
    return best;
  }

  #measure(offload: Offload, size: LoadSize, rooms: number[], layers: number[], split: number[]): Trial {
    const { gpus, gpuLayers, expertLayers } = offload;
    const { model, options } = this.#context;
    const overrides = [
      ...this.layers.overrides,
      ...expertsInRam(this.layers.withExperts.slice(0, expertLayers)),
    ];
    const tensorOverrides = gpus.length > 0 && overrides.length > 0 ? overrides : undefined;
    const isWhole = gpuLayers === this.layers.count && !tensorOverrides;
    // Metal would take the whole span of the file that holds its tensors, with the CPU's in between.
    const mustRead = (gpu: Gpu): boolean => !gpu.allowsMapping || (gpu.mapsFiles && !isWhole);
    const placing: Placing = {
      gpuLayers,
      devices: gpus.map(({ name }) => name),
      splitMode: gpus.length > 1 ? options.splitMode : undefined,
      mainGpu: gpus.length > 1 ? options.mainGpu : undefined,
      tensorSplit: gpus.length > 1 && gpuLayers > 0 ? split : undefined,
      tensorOverrides,
      unmapped: (gpuLayers > 0 && gpus.some(mustRead)) || undefined,
      withHead: this.#head === this.#meter || undefined,
    };
    const { contextSize, slots } = size;
    const { pooled, rollback, projectorBytes } = this.#extras;
    const sharedCells = pooled && slots > 1 ? tokensOf(size) : size.sharedTokens;
    const hasSpare = sharedCells !== undefined && slots >= this.#slotsForSpare && slots < MAX_SEQUENCES;
    const sizes = { contextSize, slots, sharedCells, hasSpare };
    const shape = generates(this.#facts)
      ? generationShape({ ...sizes, rollback }, options)
      : embeddingShape(this.#facts, options, contextSize);
    const main = this.#meter.measure(placing, shape, this.#head);
    const draft = this.#draft?.measure(
      draftPlacing(placing),
      generationShape({ contextSize, slots: 1 }, options),
    );
    const usages = draft ? [main, draft] : [main];

    const adapters = sum(model.files.map(({ role, size: bytes }) => (role === "adapter" ? bytes : 0)));
    const extras = adapters + projectorBytes;
    const onFirstGpu = gpuLayers === 0 ? 0 : options.projectorOffload === false ? adapters : extras;
    const on = (name: string): number => sum(usages.map((usage) => usage.gpus.get(name) ?? 0));
    // Rows are counted on the GPU of their layer, though every GPU holds its share of them.
    const byRows = placing.splitMode === "row";
    const divided = byRows ? sum(gpus.map(({ name }) => on(name))) : main.mesh.divided;
    const gpuBytes = gpus.map(({ name }, gpu) => {
      const share = (divided * (split[gpu] ?? 0)) / (sum(split) || 1);
      const own = share + main.mesh.each + (byRows ? 0 : on(name));
      return Math.ceil(DRIVER_BYTES + own + (gpu === 0 ? onFirstGpu : 0));
    });
    const logits = generates(this.#facts)
      ? 4 * (this.#head ? 2 : 1) * shape.outputs * this.#facts.vocabularySize
      : 0;
    return {
      layout: { ...placing, ...sizes, rollback: main.rollback, usesHead: this.#head !== undefined },
      ...{ layers, gpuBytes },
      spareOnGpu: spareOf(rooms.map((room, gpu) => room - (gpuBytes[gpu] ?? 0))),
      ramBytes: PROCESS_BYTES + logits + sum(usages.map(({ ramBytes }) => ramBytes)) + (extras - onFirstGpu),
      stateBytes: main.stateBytes,
    };
  }

  [Symbol.dispose](): void {
    this.#meter[Symbol.dispose]();
    this.#head?.[Symbol.dispose]();
    this.#draft?.[Symbol.dispose]();
  }
}

function spareOf(spares: readonly number[]): number {
  if (spares.length === 0) return Number.POSITIVE_INFINITY;
  const shortfall = sum(spares.filter((spare) => spare < 0));
  return shortfall < 0 && sum(spares) >= 0 ? shortfall : sum(spares);
}
