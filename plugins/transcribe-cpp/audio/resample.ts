import { SAMPLE_RATE } from "./limits.ts";

/** Zero crossings of the filter on each side. With a Blackman window, what would alias falls by some 70 dB. */
const CROSSINGS = 16;
/** The share of the lower rate's band that is kept. */
const BAND = 0.94;
/** Positions between two input samples for which the filter is worked out. */
const PHASES = 256;

export function joined(pieces: readonly Float32Array[]): Float32Array {
  const whole = new Float32Array(pieces.reduce((sum, { length }) => sum + length, 0));
  let offset = 0;
  for (const piece of pieces) {
    whole.set(piece, offset);
    offset += piece.length;
  }
  return whole;
}

/** `length` is even. Two sums, since the processor must wait for each addition to one. */
function dot(a: Float32Array, fromA: number, b: Float32Array, fromB: number, length: number): number {
  let even = 0;
  let odd = 0;
  for (let index = 0; index < length; index += 2) {
    even += (a[fromA + index] as number) * (b[fromB + index] as number);
    odd += (a[fromA + index + 1] as number) * (b[fromB + index + 1] as number);
  }
  return even + odd;
}

/** Brings a stream of samples to `SAMPLE_RATE`, with a windowed sinc filter. */
export class Resampler {
  readonly #step: number;
  /** How many input samples on each side an output is made from. */
  readonly #reach: number;
  readonly #filters: Float32Array;
  #pending: Float32Array;
  /** Where in `#pending` the next output's first input is. */
  #position = 0;

  constructor(readonly rate: number) {
    this.#step = rate / SAMPLE_RATE;
    const cutoff = BAND / Math.max(1, this.#step);
    const reach = Math.ceil(CROSSINGS / cutoff);
    this.#reach = reach;
    this.#pending = new Float32Array(reach - 1);
    this.#filters = Float32Array.from({ length: this.#step === 1 ? 0 : PHASES * 2 * reach }, (_, index) => {
      const distance = (index % (2 * reach)) - (reach - 1) - Math.floor(index / (2 * reach)) / PHASES;
      const [angle, edge] = [Math.PI * distance * cutoff, (Math.PI * distance) / reach];
      const window = 0.42 + 0.5 * Math.cos(edge) + 0.08 * Math.cos(2 * edge);
      return cutoff * window * (angle === 0 ? 1 : Math.sin(angle) / angle);
    });
  }

  push(samples: Float32Array): Float32Array {
    const [step, filters, taps] = [this.#step, this.#filters, 2 * this.#reach];
    if (step === 1) return samples;
    const input = joined([this.#pending, samples]);
    const output = new Float32Array(Math.max(0, Math.ceil((input.length - taps - this.#position) / step)));
    for (let index = 0; index < output.length; index++) {
      const position = this.#position + index * step;
      const first = position | 0;
      const filter = (((position - first) * PHASES) | 0) * taps;
      output[index] = dot(input, first, filters, filter, taps);
    }
    const next = this.#position + output.length * step;
    this.#pending = input.slice(Math.floor(next));
    this.#position = next % 1;
    return output;
  }

  /** The outputs that were waiting for later input. */
  finish(): Float32Array {
    return this.push(new Float32Array(this.#step === 1 ? 0 : this.#reach + 1));
  }
}
