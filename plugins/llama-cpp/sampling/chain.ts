import type { Pointer } from "../../shared/native/ffi.ts";
import type { Weights } from "../model/weights.ts";
import { Arena } from "../native/arena.ts";
import type { SamplerSettings } from "./settings.ts";

/** How many tokens the first mirostat estimates the distribution from. */
const MIROSTAT_SAMPLE = 100;

/** llama.cpp's samplers, in llama-server's order, so that a seed gives its tokens. The caller frees the chain. */
export async function createChain(
  { native, vocabulary }: Weights,
  settings: SamplerSettings,
): Promise<Pointer> {
  const { c } = native;
  const { seed, mirostat, mirostatEntropy, mirostatRate, temperature } = settings;
  const chain = c.llama_sampler_chain_init({ no_perf: true }) as Pointer;
  const add = (sampler: Pointer | null): undefined => c.llama_sampler_chain_add(chain, sampler);

  if (settings.biases.size > 0) {
    const pairs = new Int32Array(2 * settings.biases.size);
    const values = new Float32Array(pairs.buffer);
    for (const [at, [token, bias]] of [...settings.biases].entries())
      [pairs[2 * at], values[2 * at + 1]] = [token, bias];
    add(c.llama_sampler_init_logit_bias(vocabulary.size, settings.biases.size, pairs));
  }
  if (settings.repeatLastN > 0) {
    const { repeatLastN, repeatPenalty, frequencyPenalty, presencePenalty } = settings;
    add(
      c.llama_sampler_init_penalties(
        vocabulary.size,
        repeatLastN,
        repeatPenalty,
        frequencyPenalty,
        presencePenalty,
      ),
    );
  }
  if (settings.dryWindow > 0) {
    const { dryMultiplier, dryBase, dryAllowedLength, dryWindow, dryBreakers } = settings;
    using arena = new Arena(native);
    const breakers = arena.pointers(dryBreakers.map((text) => arena.text(text)));
    // It searches the whole vocabulary for each breaker.
    add(
      await c.llama_sampler_init_dry.async(
        vocabulary.pointer,
        dryMultiplier,
        dryBase,
        dryAllowedLength,
        dryWindow,
        breakers,
        dryBreakers.length,
      ),
    );
  }
  if (mirostat > 0) {
    add(c.llama_sampler_init_temp_ext(temperature, 0, 1));
    if (mirostat > 1) add(c.llama_sampler_init_mirostat_v2(seed, mirostatEntropy, mirostatRate));
    else
      add(
        c.llama_sampler_init_mirostat(vocabulary.size, seed, mirostatEntropy, mirostatRate, MIROSTAT_SAMPLE),
      );
    return chain;
  }
  add(c.llama_sampler_init_top_n_sigma(settings.topNSigma));
  add(c.llama_sampler_init_top_k(settings.topK));
  add(c.llama_sampler_init_typical(settings.typicalP, 0));
  add(c.llama_sampler_init_top_p(settings.topP, 0));
  add(c.llama_sampler_init_min_p(settings.minP, 0));
  add(c.llama_sampler_init_xtc(settings.xtcProbability, settings.xtcThreshold, 0, seed));
  add(c.llama_sampler_init_temp_ext(temperature, settings.temperatureRange, settings.temperatureExponent));
  add(c.llama_sampler_init_dist(seed));
  return chain;
}
