import * as v from "valibot";
import type { TokenLogprob } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import { encodeLogprobs } from "../common/answer.ts";
import { withModel } from "../common/default-model.ts";
import { invalid, maybe, TokenIds, TopLogprobs, unsupported } from "../common/fields.ts";
import { answerChoices, type ChoiceEncoder } from "./choices.ts";
import { CompletionSettings, decodeSettings } from "./settings.ts";

export const Prompts = v.union([v.string(), TokenIds, v.array(v.union([v.string(), TokenIds]))]);

const Body = v.looseObject({
  ...CompletionSettings.entries,
  prompt: Prompts,
  suffix: maybe(v.string()),
  echo: maybe(v.boolean()),
  logprobs: maybe(v.union([TopLogprobs, v.boolean()])),
  best_of: maybe(v.number()),
});

/** Every answer is held until the last is done. This is as many inputs as OpenAI takes for embeddings. */
const MAX_ANSWERS = 2048;

export const completions = withModel("generate", Body, async (context, body) => {
  const n = body.n ?? 1;
  const prompts = promptsOf(body.prompt, n);
  if ((body.best_of ?? n) > n) throw unsupported("best_of", "Ask for that many choices with `n`.");
  const top = body.logprobs ?? (body.n_probs || false);
  const logprobs = top === false ? undefined : { top: Number(top) };
  if (body.echo && logprobs) throw unsupported("echo with logprobs", "Only generated tokens are scored.");

  const settings = decodeSettings(body);
  const requests = prompts.map((prompt) => {
    const input = defined({ type: "text" as const, prompt, suffix: body.suffix || undefined });
    return defined({ ...settings, input, logprobs });
  });
  const echoes: string[] = [];
  for (const prompt of body.echo ? prompts : []) {
    const isText = typeof prompt === "string";
    echoes.push(
      isText ? prompt : await context.inference.detokenize({ model: body.model }, { tokens: prompt }),
    );
  }
  const echoOf = (choice: number): string => echoes[Math.floor(choice / n)] ?? "";
  return answerChoices(context, body, requests, textEncoder(echoOf, logprobs !== undefined));
});

/** `n` is how many answers each is to get. */
export function promptsOf(prompt: v.InferOutput<typeof Prompts>, n: number): (string | number[])[] {
  if (typeof prompt === "string" || v.is(TokenIds, prompt)) {
    if (Array.isArray(prompt) && prompt.length === 0) throw invalid("prompt", "must not be an empty list");
    return [prompt];
  }
  if (prompt.length * n <= MAX_ANSWERS) return prompt;
  throw invalid("prompt", `the prompts times n may be at most ${MAX_ANSWERS}; send several requests`);
}

function textEncoder(echoOf: (choice: number) => string, withLogprobs: boolean): ChoiceEncoder {
  const offsets: number[] = [];
  // OpenAI's parallel lists, and beside them the `content` that llama-server's clients read.
  const logprobsOf = (tokens: readonly TokenLogprob[], choice: number): object => {
    const content = encodeLogprobs(tokens);
    return {
      tokens: content.map(({ token }) => token),
      token_logprobs: content.map(({ logprob }) => logprob),
      top_logprobs: content.map((entry) =>
        Object.fromEntries(entry.top_logprobs.map(({ token, logprob }) => [token, logprob])),
      ),
      text_offset: content.map(({ token }) => {
        const offset = offsets[choice] ?? 0;
        offsets[choice] = offset + token.length;
        return offset;
      }),
      content,
    };
  };
  return {
    idPrefix: "cmpl-",
    object: "text_completion",
    chunkObject: "text_completion",
    whole: (answer, choice) => ({
      text: echoOf(choice) + answer.text,
      logprobs: withLogprobs ? logprobsOf(answer.logprobs, choice) : null,
    }),
    piece(part, choice, tokens) {
      const logprobs = tokens.length > 0 ? logprobsOf(tokens, choice) : null;
      const text = part.type === "text" ? part.delta : part.type === "start" ? echoOf(choice) : "";
      return text !== "" || logprobs || part.type === "finish" ? { text, logprobs } : undefined;
    },
  };
}
