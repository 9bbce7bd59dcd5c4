import type { Sampling } from "../../../../sdk/index.ts";
import { unsupported } from "../../common/fields.ts";

/** llama-server's samplers in the order that Berth runs them, each with the values that turn it off. */
const SAMPLERS: Readonly<Record<string, Sampling>> = {
  penalties: { repeatPenalty: 1, presencePenalty: 0, frequencyPenalty: 0 },
  dry: { dryMultiplier: 0 },
  top_n_sigma: { topNSigma: 0 },
  top_k: { topK: 0 },
  typ_p: { typicalP: 1 },
  top_p: { topP: 1 },
  min_p: { minP: 0 },
  xtc: { xtcProbability: 0 },
  temperature: { temperature: 1, temperatureRange: 0 },
};
const ORDER = Object.keys(SAMPLERS);
const OTHER_NAMES: Readonly<Record<string, string>> = {
  typical_p: "typ_p",
  typical: "typ_p",
  temp: "temperature",
};

/** Turns off each sampler that a request's `samplers` leaves out. */
export function withOnlySamplers(sampling: Sampling, listed: readonly string[]): Sampling {
  const names = listed.map((name) => name.replaceAll("-", "_")).map((name) => OTHER_NAMES[name] ?? name);
  const places = names.map((name) => ORDER.indexOf(name)).filter((place) => place >= 0);
  if (places.some((place, index) => place < (places[index - 1] ?? 0)))
    throw unsupported("this order of samplers", `List them in the order ${ORDER.join(", ")}.`);
  const turnedOff = ORDER.filter((name) => !names.includes(name)).map((name) => SAMPLERS[name]);
  // llama-server's `infill` sampler keeps only very likely tokens. The nearest here is to take the likeliest.
  return Object.assign({}, sampling, ...turnedOff, names.includes("infill") && { topK: 1 });
}
