import { mkdir, readFile, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import * as v from "valibot";

/** What a guessed token is assumed to add to a step until that is measured. It is low, so that it gets measured. */
const FIRST_TOKEN_COST = 0.04;
const FIRST_DEPTH = 3;
/** A plain step's time is the median of this many. */
const PLAIN_SAMPLES = 3;
/** A step grows with its conversations, so the plain one is timed again after this many that were not plain. */
const PLAIN_PERIOD = 128;
/** How far a cost moves towards a new sample. A slow step is often only a busy machine, so it counts for less. */
const LEARNING_RATES = { cheaper: 0.5, dearer: 0.3 };
/** What is left of the costs after a guess was turned down for them, so that one bad sample does not last. */
const DOUBT = 0.999;

const Remembered = v.record(v.string(), v.pipe(v.number(), v.minValue(0), v.finite()));

/**
 * What guessing costs this model on this device, as it is measured while answering. Each cost is the time that it
 * adds to a plain step of as many answers, as a share of that step.
 */
export class StepCosts {
  readonly #path: string | undefined;
  readonly #costs: Map<string, number>;
  /** By the number of answers: the latest plain steps' times, and how many other steps have come since. */
  readonly #plain = new Map<number, { samples: number[]; age: number }>();
  #lastShape = "";
  #changed = false;

  /** `path` is where they are remembered between loads. A file that cannot be read is only a fresh start. */
  static async recall(path: string | undefined): Promise<StepCosts> {
    const read = async (file: string) => v.parse(Remembered, JSON.parse(await readFile(file, "utf8")));
    return new StepCosts(path, path === undefined ? {} : await read(path).catch(() => ({})));
  }

  constructor(path?: string, costs: Record<string, number> = {}) {
    this.#path = path;
    this.#costs = new Map(Object.entries(costs));
  }

  async remember(): Promise<void> {
    if (this.#path === undefined || !this.#changed) return;
    this.#changed = false;
    try {
      await mkdir(dirname(this.#path), { recursive: true });
      await writeFile(this.#path, JSON.stringify(Object.fromEntries(this.#costs)));
    } catch {
      // They will be measured again.
    }
  }

  /** Whether the next step of this many answers must be a plain one, to compare the others with. */
  wantsPlainStep(answers: number): boolean {
    const plain = this.#plain.get(answers);
    return !plain || plain.age >= PLAIN_PERIOD;
  }

  /** The cost of checking each number of guessed tokens an answer, from none up to `limit`. */
  ofChecking(answers: number, limit: number): number[] {
    const costs = this.#estimate(answers, limit);
    const deepest = costs.findLastIndex((_, depth) => depth === 0 || this.#costs.has(`${answers}×${depth}`));
    // A deep guess is dear on a slow device, so depths are tried a few at a time.
    return costs.fill(Number.POSITIVE_INFINITY, 2 * deepest + FIRST_DEPTH + 1);
  }

  /** Those that were measured, and a line through them for the rest. */
  #estimate(answers: number, limit: number): number[] {
    const costs = [0];
    let known = { depth: 0, cost: 0 };
    for (let depth = 1; depth <= limit; depth++) {
      const cost = this.#costs.get(`${answers}×${depth}`);
      // Beyond the last measure, half of its slope: a device does better with more tokens at once.
      const slope = known.depth > 0 ? known.cost / known.depth / 2 : FIRST_TOKEN_COST * answers;
      costs.push(cost ?? known.cost + slope * (depth - known.depth));
      if (cost === undefined) continue;
      for (let between = known.depth + 1; between < depth; between++)
        costs[between] = known.cost + ((cost - known.cost) * (between - known.depth)) / (depth - known.depth);
      known = { depth, cost };
    }
    return costs;
  }

  /** The cost of one token an answer from the drafter of this name. */
  ofDrafting(name: string, answers: number): number {
    return this.#costs.get(`${answers}×${name}`) ?? 0;
  }

  noteStep(answers: number, depth: number, ms: number): void {
    const shape = `${answers}×${depth}`;
    const repeats = shape === this.#lastShape;
    this.#lastShape = shape;
    const plain = this.#plain.get(answers);
    if (depth > 0) {
      if (plain) plain.age++;
      this.#learn(
        shape,
        this.#costs.get(shape) ?? this.#estimate(answers, depth)[depth] ?? 0,
        Math.min(depth, ms / this.#plainMs(answers) - 1),
      );
    } else if (repeats) {
      // The first step of a shape also builds its graph, which a row of plain steps does not.
      const recent = plain && plain.age < PLAIN_PERIOD ? plain.samples : (plain?.samples.slice(-1) ?? []);
      this.#plain.set(answers, { samples: [...recent, ms].slice(-PLAIN_SAMPLES), age: 0 });
    }
  }

  noteDrafting(name: string, answers: number, msPerToken: number): void {
    this.#learn(
      `${answers}×${name}`,
      this.ofDrafting(name, answers),
      Math.min(1, msPerToken / this.#plainMs(answers)),
    );
  }

  noteDeclined(answers: number): void {
    for (const [key, cost] of this.#costs)
      if (key.startsWith(`${answers}×`)) this.#costs.set(key, cost * DOUBT);
  }

  #plainMs(answers: number): number {
    const samples = this.#plain.get(answers)?.samples.toSorted((a, b) => a - b) ?? [];
    return samples[(samples.length - 1) >> 1] ?? Number.NaN;
  }

  /** Even a first sample only moves the `cost` that was assumed, since it may include compiling a kernel. */
  #learn(key: string, cost: number, sample: number): void {
    if (Number.isNaN(sample)) return;
    const rate = sample < cost ? LEARNING_RATES.cheaper : LEARNING_RATES.dearer;
    this.#costs.set(key, Math.max(0, cost + (sample - cost) * rate));
    this.#changed = true;
  }
}
