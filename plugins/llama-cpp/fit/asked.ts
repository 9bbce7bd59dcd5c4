import { BerthError, type Device } from "../../../sdk/index.ts";
import type { ModelFacts } from "../model/facts.ts";
import { named, type Placing } from "../model/layout.ts";
import { gpusOf, usualGpus } from "../native/devices.ts";
import type { Native } from "../native/start.ts";
import type { Options } from "../options.ts";

/** A GPU that a model may use, under llama.cpp's name for it. */
export interface Gpu extends Device {
  /** Whether it works on a mapped file in place. */
  mapsFiles: boolean;
  /** Whether weights may reach it through a mapped file. If not, the mapping would be a second copy in RAM. */
  allowsMapping: boolean;
}

type Override = NonNullable<Placing["tensorOverrides"]>[number];

/** llama.cpp's own pattern for `--cpu-moe`. */
const EXPERTS = "ffn_(up|down|gate_up|gate)_(ch|)exps";

/** Those that `--device`, `--split-mode none` and `--main-gpu` leave, in llama.cpp's order. */
export function gpusAskedFor(native: Native, offered: readonly Device[], options: Options): Gpu[] {
  const all = native.gpu ? gpusOf(native) : [];
  const names = options.device === "none" ? [] : options.device?.split(",");
  let chosen = names ? [...new Set(names)].map((name) => named(all, name, "device")) : usualGpus(all);
  if (options.splitMode === "none" && chosen.length > 0) {
    const main = chosen[options.mainGpu ?? 0];
    if (!main)
      throw misplaced(`--main-gpu ${options.mainGpu} is past the last GPU, which is ${chosen.length - 1}`);
    chosen = [main];
  }
  // An integrated GPU beside a card is not offered, but may be named.
  return chosen.map((gpu) => {
    const { id, name, totalBytes, unified, mapsFiles, allowsMapping } = gpu;
    const { freeBytes, reservedBytes } = offered.find((device) => device.id === id) ?? gpu;
    return { id, name, totalBytes, freeBytes, reservedBytes, unified, mapsFiles, allowsMapping };
  });
}

/** Each GPU's share under `--tensor-split`. */
export function sharesAskedFor({ tensorSplit }: Options, gpus: readonly Gpu[]): number[] | undefined {
  if (tensorSplit === undefined || gpus.length < 2) return undefined;
  const given = tensorSplit.split(",").map(Number);
  const shares = gpus.map((_, index) => given[index] ?? 0);
  if (given.length <= gpus.length && shares.every(Number.isFinite) && shares.some((share) => share > 0))
    return shares;
  throw misplaced(
    `--tensor-split ${tensorSplit} must give a number for each of the ${gpus.length} GPUs, and not only zeros`,
  );
}

export function expertsInRam(layers: readonly number[]): Override[] {
  return layers.length > 0
    ? [{ pattern: `blk\\.(${layers.join("|")})\\.${EXPERTS}`, bufferType: "CPU" }]
    : [];
}

/** What a model's tensors weigh, and where `--override-tensor`, `--cpu-moe` and `--n-cpu-moe` put them. */
export class Layers {
  /** With the output layer, which is the last. */
  readonly count: number;
  readonly overrides: Override[];
  /** The layers whose experts no option has sent to RAM. */
  readonly withExperts: number[];
  /** Those whose experts one has. */
  readonly withExpertsInRam: number[];
  readonly #bytes: { plain: number; experts: number }[];

  constructor({ tensors, number }: ModelFacts, options: Options) {
    this.count = (number("block_count") ?? 0) + 1;
    const first = Math.min(this.count - 1, options.cpuMoe ? this.count : (options.cpuMoeLayers ?? 0));
    const pairs = options.overrideTensor?.split(",").map(overrideOf) ?? [];
    this.overrides = [...pairs, ...expertsInRam(Array.from({ length: first }, (_, layer) => layer))];

    const matchers = this.overrides.map(({ pattern, bufferType }) => ({
      test: new RegExp(pattern),
      bufferType,
    }));
    const isExpert = new RegExp(EXPERTS);
    const inRam = new Set<number>();
    this.#bytes = Array.from({ length: this.count }, () => ({ plain: 0, experts: 0 }));
    const output = tensors.some(({ name }) => name === "output.weight")
      ? "output.weight"
      : "token_embd.weight";
    for (const { name, byteSize } of tensors) {
      const layer = name === output ? this.count - 1 : Number(/^blk\.(\d+)\./.exec(name)?.[1]);
      const [bytes, moved] = [this.#bytes[layer], matchers.find(({ test }) => test.test(name))];
      if (bytes && !moved) bytes[isExpert.test(name) ? "experts" : "plain"] += byteSize;
      if (moved?.bufferType === "CPU" && isExpert.test(name)) inRam.add(layer);
    }
    this.withExperts = this.#bytes.flatMap(({ experts }, layer) => (experts > 0 ? [layer] : []));
    this.withExpertsInRam = [...inRam];
  }

  /** What each of the last `gpuLayers` puts on its GPU, if the experts of `moved` go to RAM. */
  weights(gpuLayers: number, moved: readonly number[]): number[] {
    const all = this.#bytes.map(({ plain, experts }, layer) => plain + (moved.includes(layer) ? 0 : experts));
    return all.slice(this.count - gpuLayers);
  }
}

function overrideOf(pair: string): Override {
  const [, pattern, bufferType] = /^(.+)=([^=]+)$/.exec(pair) ?? [];
  if (pattern === undefined || bufferType === undefined)
    throw misplaced(`--override-tensor takes PATTERN=BUFFER, such as exps=CPU, and not "${pair}"`);
  try {
    new RegExp(pattern);
  } catch {
    throw misplaced(`"${pattern}" of --override-tensor is not a regular expression`);
  }
  return { pattern, bufferType };
}

function misplaced(problem: string): BerthError {
  return new BerthError(
    "invalid_request",
    `${problem}. Correct the model's runtime flags with "berth configure".`,
  );
}
