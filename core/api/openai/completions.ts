import * as v from "valibot";
import type { PromptToken, TokenLogprob } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import { encodeLogprobs } from "../common/answer.ts";
import { withModel } from "../common/default-model.ts";
import { invalid, maybe, TokenIds, TopLogprobs, unsupported } from "../common/fields.ts";
import { answerChoices, type ChoiceEncoder } from "./choices.ts";
import { decodePromptLogprobs, encodePromptLogprobs, offsetsIn } from "./prompt-logprobs.ts";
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
  const wishes = [decodePromptLogprobs(body), body.echo ? logprobs : undefined].flatMap(
    (wish) => wish?.top ?? [],
  );
  const promptLogprobs = wishes.length > 0 ? { top: Math.max(...wishes) } : undefined;
  if (promptLogprobs && body.suffix) throw invalid("suffix", "cannot go with the prompt's log probabilities");

  const settings = decodeSettings(body);
  const requests = prompts.map((prompt) => {
    const input = defined({ type: "text" as const, prompt, suffix: body.suffix || undefined });
    return defined({ ...settings, input, logprobs, promptLogprobs });
  });
  const echoes: string[] = [];
  for (const prompt of body.echo ? prompts : []) {
    const isText = typeof prompt === "string";
    echoes.push(
      isText ? prompt : await context.inference.detokenize({ model: body.model }, { tokens: prompt }),
    );
  }
  const echoOf = (choice: number): string => echoes[Math.floor(choice / n)] ?? "";
  return answerChoices(context, body, requests, textEncoder(body, echoOf, logprobs?.top));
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

/** `top` is how many alternatives `logprobs` asked for, if it was set. */
function textEncoder(
  body: v.InferOutput<typeof Body>,
  echoOf: (choice: number) => string,
  top?: number,
): ChoiceEncoder {
  const places: { inPrompt(token: string): number; inAnswer: number }[] = [];
  // OpenAI's parallel lists, and beside them the `content` that llama-server's clients read.
  const logprobsOf = (
    prompt: readonly PromptToken[],
    answer: readonly TokenLogprob[],
    choice: number,
  ): object => {
    places[choice] ??= { inPrompt: offsetsIn(echoOf(choice)), inAnswer: echoOf(choice).length };
    const place = places[choice];
    const echoed = body.echo ? prompt : [];
    const content = [
      ...echoed.flatMap(({ token, score }): Entry[] =>
        score
          ? encodeLogprobs([{ token, logprob: score.logprob, top: score.top.slice(0, top) }])
          : [{ token, logprob: null, bytes: [...Buffer.from(token)], top_logprobs: null }],
      ),
      ...encodeLogprobs(answer),
    ];
    return {
      tokens: content.map(({ token }) => token),
      token_logprobs: content.map(({ logprob }) => logprob),
      top_logprobs: content.map(({ top_logprobs }) => top_logprobs && byText(top_logprobs)),
      text_offset: [
        ...echoed.map(({ token }) => place.inPrompt(token)),
        ...answer.map(({ token }) => {
          place.inAnswer += token.length;
          return place.inAnswer - token.length;
        }),
      ],
      content,
    };
  };
  return {
    idPrefix: "cmpl-",
    object: "text_completion",
    chunkObject: "text_completion",
    whole: (answer, choice) => ({
      text: echoOf(choice) + answer.text,
      logprobs: top === undefined ? null : logprobsOf(answer.promptLogprobs, answer.logprobs, choice),
      prompt_logprobs: encodePromptLogprobs(answer.promptLogprobs, body.prompt_logprobs),
    }),
    piece(part, choice, tokens) {
      const prompt = part.type === "prompt-logprobs" ? part.tokens : [];
      const logprobs = prompt.length + tokens.length > 0 ? logprobsOf(prompt, tokens, choice) : null;
      const text = part.type === "text" ? part.delta : part.type === "start" ? echoOf(choice) : "";
      return text !== "" || logprobs || part.type === "finish" ? { text, logprobs } : undefined;
    },
  };
}

type Alternative = { token: string; logprob: number };
/** Nothing came before the first token of a prompt, so it has no probability. */
type Entry = { token: string; logprob: number | null; bytes: number[]; top_logprobs: Alternative[] | null };

/** Parts of characters all read the same, and then the likeliest stands for them. */
function byText(likeliestFirst: readonly Alternative[]): Record<string, number> {
  const logprobs = new Map<string, number>();
  for (const { token, logprob } of likeliestFirst) if (!logprobs.has(token)) logprobs.set(token, logprob);
  return Object.fromEntries(logprobs);
}
