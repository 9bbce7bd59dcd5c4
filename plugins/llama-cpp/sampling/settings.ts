import { randomInt } from "node:crypto";
import type { Sampling } from "../../../sdk/index.ts";
import type { Weights } from "../model/weights.ts";
import type { Options } from "../options.ts";

/** llama-server's defaults, and the key under `general.sampling` by which a model's header changes each. */
const DEFAULTS = {
  temperature: [0.8, "temp"],
  topK: [40, "top_k"],
  topP: [0.95, "top_p"],
  minP: [0.05, "min_p"],
  typicalP: [1],
  topNSigma: [-1],
  temperatureRange: [0],
  temperatureExponent: [1],
  xtcProbability: [0, "xtc_probability"],
  xtcThreshold: [0.1, "xtc_threshold"],
  mirostat: [0, "mirostat"],
  mirostatEntropy: [5, "mirostat_tau"],
  mirostatRate: [0.1, "mirostat_eta"],
  repeatPenalty: [1, "penalty_repeat"],
  repeatLastN: [64, "penalty_last_n"],
  presencePenalty: [0],
  frequencyPenalty: [0],
  dryMultiplier: [0],
  dryBase: [1.75],
  dryAllowedLength: [2],
  dryWindow: [64],
} as const satisfies Partial<Record<keyof Sampling, readonly [number, string?]>>;

type Numeric = keyof typeof DEFAULTS;

export const SAMPLING_SETTINGS: readonly (keyof Sampling)[] = [
  ...(Object.keys(DEFAULTS) as Numeric[]),
  "seed",
  "logitBias",
  "ignoreEos",
  "dryBreakers",
];

export interface SamplerSettings extends Record<Numeric, number> {
  seed: number;
  biases: ReadonlyMap<number, number>;
  banned: ReadonlySet<number>;
  ignoreEos: boolean;
  dryBreakers: readonly string[];
}

const BANNED_BIAS = -100;
const DRY_BREAKERS = ["\n", ":", '"', "*"];

/** The request's settings over the model's options, over those in its header, over the defaults. */
export function samplingNumbers(
  facts: Weights["facts"],
  options: Partial<Record<Numeric, number>>,
  sampling: Sampling = {},
): Record<Numeric, number> {
  const entries = Object.entries<readonly [number, string?]>(DEFAULTS).map(([name, [fallback, key]]) => {
    const suggested = facts.metadata[`general.sampling.${key}`];
    const value = sampling[name as Numeric] ?? options[name as Numeric];
    return [name, value ?? (typeof suggested === "number" ? suggested : fallback)];
  });
  return Object.fromEntries(entries);
}

export function samplerSettings(
  { facts, vocabulary }: Weights,
  options: Options,
  sampling: Sampling,
  contextSize: number,
): SamplerSettings {
  const numbers = samplingNumbers(facts, options, sampling);
  // Some files and Modelfiles write 0 for "off", and llama.cpp would divide by it.
  if (!(numbers.repeatPenalty > 0)) numbers.repeatPenalty = 1;
  const window = (tokens: number): number => (tokens < 0 ? contextSize : Math.min(tokens, contextSize));
  const penalizes = numbers.repeatPenalty !== 1 || numbers.presencePenalty || numbers.frequencyPenalty;

  const biases = Object.entries(sampling.logitBias ?? {}).map(
    ([token, bias]) => [Number(token), bias] as const,
  );
  vocabulary.check(
    biases.map(([token]) => token),
    "The logit bias",
  );
  const suppressed = facts.metadata["tokenizer.ggml.suppress_tokens"];
  const banned = [
    ...(Array.isArray(suppressed) ? suppressed.map(Number) : []),
    ...biases.flatMap(([token, bias]) => (bias <= BANNED_BIAS ? token : [])),
  ];
  return {
    ...numbers,
    topK: Math.min(numbers.topK, vocabulary.size),
    repeatLastN: penalizes ? window(numbers.repeatLastN) : 0,
    dryWindow: numbers.dryMultiplier > 0 ? window(numbers.dryWindow) : 0,
    dryAllowedLength: Math.min(numbers.dryAllowedLength, contextSize),
    dryBreakers: sampling.dryBreakers ?? DRY_BREAKERS,
    seed: sampling.seed === undefined || sampling.seed === -1 ? randomInt(2 ** 32 - 1) : sampling.seed >>> 0,
    biases: new Map(biases.filter(([, bias]) => bias > BANNED_BIAS)),
    banned: new Set(banned.filter((token) => vocabulary.has(token))),
    ignoreEos: sampling.ignoreEos === true,
  };
}
