import {
  BerthError,
  type DecideRequest,
  type DecideResult,
  decideByLabels,
  type GenerateRequest,
  type Part,
} from "../../../sdk/index.ts";
import { commonLength } from "../cache/tokens.ts";
import type { Prompt } from "../prompt/prompter.ts";
import type { Tokenizer } from "../prompt/tokenizer.ts";
import { likeliest, logSumExp } from "../sampling/logits.ts";

/** Makes a job one of several questions about a state. */
export interface QuestionReader {
  /** How many of the prompt's tokens the next question will start from. The rest is not worth keeping. */
  stateLength: number;
  /** Takes the logits that follow the prompt. */
  read(logits: Float32Array): void;
}

/** What deciding needs of the engine. */
export interface Answering {
  tokenizer: Tokenizer;
  promptOf(request: GenerateRequest, signal: AbortSignal): Promise<Prompt>;
  answer(
    request: GenerateRequest,
    prompt: Prompt,
    signal: AbortSignal,
    question: QuestionReader,
  ): AsyncIterable<Part>;
}

/** Reads each option's exact probability from the logits, with no token sampled. */
export function decideFromLogits(
  engine: Answering,
  request: DecideRequest,
  signal: AbortSignal,
): Promise<DecideResult> {
  const { cacheScope } = request;
  let state: Prompt | undefined;
  return decideByLabels(request, async ({ input, stateInput, labels }) => {
    const tokens = labels.map((texts) => tokensOf(texts, engine.tokenizer));
    const asked = { input, maxTokens: 0, cacheScope };
    const prompt = await engine.promptOf(asked, signal);
    state ??= await engine.promptOf({ input: stateInput, cacheScope }, signal);
    let probabilities: number[] = [];
    const read = (logits: Float32Array): void => {
      const scale = logSumExp(logits, logits[likeliest(logits, 1)[0] ?? 0] ?? 0);
      probabilities = tokens.map((ids) =>
        ids.reduce((sum, id) => sum + Math.exp((logits[id] ?? 0) - scale), 0),
      );
    };
    const stateLength = commonLength(state.tokens, prompt.tokens);
    for await (const part of engine.answer(asked, prompt, signal, { stateLength, read }))
      if (part.type === "finish") return { probabilities, usage: part.usage };
    throw new BerthError("engine_failed", "A question ended with no answer.");
  });
}

/** Those of an option's labels that are one token each. */
function tokensOf(texts: readonly string[], tokenizer: Tokenizer): number[] {
  const tokens = texts.map((text) => tokenizer.spell(text)).filter(({ length }) => length === 1);
  if (tokens.length > 0) return [...new Set(tokens.flat())];
  const message = `This model has no single token for the answer "${texts[0]?.trim()}". Ask it as a choice, or use another model.`;
  throw new BerthError("invalid_request", message);
}
