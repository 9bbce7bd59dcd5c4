import type { Engine } from "../../engine.ts";
import type { TokenLogprob } from "../../result.ts";
import { decideByLabels } from "../decisions.ts";

/** The most that OpenAI's API, and vLLM by default, will report. */
const LIKELIEST_TOKENS = 20;

/** A server tells only of the likeliest next tokens, so an option whose label is not among them gets 0. */
export function decideFromLogprobs(generate: NonNullable<Engine["generate"]>): NonNullable<Engine["decide"]> {
  return (request, signal) =>
    decideByLabels(request, async ({ input, labels }) => {
      const asked = {
        input,
        maxTokens: 1,
        logprobs: { top: LIKELIEST_TOKENS },
        cacheScope: request.cacheScope,
      };
      let likeliest: TokenLogprob["top"] = [];
      let usage = { promptTokens: 0, cachedTokens: 0 };
      for await (const part of generate(asked, signal)) {
        if (part.type === "logprobs") likeliest = part.tokens[0]?.top ?? likeliest;
        if (part.type === "finish") usage = part.usage;
      }
      const chanceOf = (texts: string[]): number =>
        likeliest.reduce(
          (sum, { token, logprob }) => sum + (texts.includes(token) ? Math.exp(logprob) : 0),
          0,
        );
      return { probabilities: labels.map(chanceOf), usage };
    });
}
