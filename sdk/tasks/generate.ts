import * as v from "valibot";
import { generateChecks, tokenizeChecks } from "../conformance/generate.ts";
import { settingChecks } from "../conformance/settings.ts";
import type { GenerateRequest } from "../request.ts";
import type { FinishPart, Timings, Usage } from "../result.ts";
import { checkCount } from "./limits.ts";
import { count, type Fields, finite, list, partsNeeding, present, tagged, text } from "./schemas.ts";
import type { TaskFor } from "./task.ts";

const logprob = { token: text, logprob: v.number() };
const score = v.object({ logprob: finite, rank: count, top: v.array(v.object({ id: count, ...logprob })) });
const usage = { promptTokens: count, cachedTokens: count, completionTokens: count } satisfies Fields<Usage>;
const timings = {
  promptMs: finite,
  completionMs: finite,
  draftTokens: v.optional(count),
  acceptedDraftTokens: v.optional(count),
} satisfies Fields<Timings>;

function checkRequest({ input, stop = [] }: GenerateRequest): void {
  if (input.type === "chat") {
    checkCount("messages", input.messages.length);
    checkCount("tools", input.tools?.length);
  }
  checkCount("stop strings", stop.length);
  for (const each of stop) checkCount("characters in a stop string", each.length);
}

export const generateTask: TaskFor<"generate"> = {
  capability: "generate",
  verb: "generate text",
  mode: "completion",
  streams: true,
  contract: v.variant("type", [
    tagged("start", { promptTokens: v.optional(count), cachedTokens: v.optional(count) }),
    tagged("text", { delta: text }),
    tagged("reasoning", { delta: text }),
    tagged("logprobs", { tokens: v.array(v.object({ ...logprob, top: v.array(v.object(logprob)) })) }),
    tagged("prompt-logprobs", {
      tokens: v.array(v.object({ id: count, token: text, score: v.optional(score) })),
    }),
    tagged("tool-call", { index: count, id: text, name: text }),
    tagged("tool-arguments", { index: count, delta: text }),
    tagged("finish", {
      reason: v.picklist(["stop", "length", "tool-calls"]),
      stopSequence: v.optional(text),
      usage: v.object(usage),
      timings: v.optional(v.object(timings)),
      cacheDivergence: v.optional(v.object({ tokenIndex: count, before: text, cached: text, prompt: text })),
    } satisfies Fields<Omit<FinishPart, "type">>),
  ]),
  needed: partsNeeding({
    text: { delta: present },
    reasoning: { delta: present },
    logprobs: { tokens: list },
    "prompt-logprobs": { tokens: list },
    "tool-call": { name: present },
    "tool-arguments": { delta: present },
    finish: { usage: v.object({}) },
  }),
  checkRequest,
  checks: [...generateChecks, ...settingChecks],
};

const converts = { verb: "count or convert tokens", streams: false } as const;

export const tokenizeTask: TaskFor<"tokenize"> = {
  ...converts,
  contract: v.array(count),
  needed: list,
  checks: tokenizeChecks,
};
export const detokenizeTask: TaskFor<"detokenize"> = { ...converts, contract: text, needed: present };
export const countTokensTask: TaskFor<"countTokens"> = {
  ...converts,
  contract: count,
  needed: present,
  checkRequest,
};
