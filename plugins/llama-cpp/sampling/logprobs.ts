import type { TokenLogprob } from "../../../sdk/index.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import { likeliest, logSumExp } from "./logits.ts";

/** JSON has no infinity; this is what OpenAI reports for a token with no chance. */
const LEAST_LOGPROB = -9999;

/** The model's own probabilities of a token and of the `top` likeliest, before any sampling setting or grammar. */
export function scoreOf(
  vocabulary: Vocabulary,
  logits: Float32Array,
  token: number,
  top: number,
): { logprob: number; top: { id: number; token: string; logprob: number }[] } {
  const best = likeliest(logits, Math.max(1, top));
  const scale = logSumExp(logits, logits[best[0] ?? token] ?? 0);
  const ofToken = (id: number): number => Math.max(LEAST_LOGPROB, (logits[id] ?? 0) - scale);
  return {
    logprob: ofToken(token),
    top: best.slice(0, top).map((id) => ({ id, token: vocabulary.decode([id]), logprob: ofToken(id) })),
  };
}

export function logprobOf(
  vocabulary: Vocabulary,
  logits: Float32Array,
  token: number,
  top: number,
): TokenLogprob {
  const score = scoreOf(vocabulary, logits, token, top);
  return {
    token: vocabulary.decode([token]),
    logprob: score.logprob,
    top: score.top.map(({ id, ...other }) => other),
  };
}
