import type { GenerateRequest, PromptToken } from "../../../sdk/index.ts";
import { invalid } from "../common/fields.ts";
import type { CompletionSettings } from "./settings.ts";

/** What vLLM's `prompt_logprobs` asks for. As there, a stream has no place for the answer. */
export function decodePromptLogprobs(body: CompletionSettings): GenerateRequest["promptLogprobs"] {
  if (body.prompt_logprobs === undefined) return undefined;
  if (body.stream) throw invalid("prompt_logprobs", "cannot be streamed; leave out `stream`");
  return { top: body.prompt_logprobs };
}

/** vLLM's form: null for the first token, and then the prompt's own token and the `top` likeliest, by ID. */
export function encodePromptLogprobs(
  tokens: readonly PromptToken[],
  top: number | undefined,
): unknown[] | undefined {
  if (top === undefined) return undefined;
  return tokens.map(({ id, token, score }) => {
    if (!score) return null;
    const likeliest = score.top.slice(0, top).map((other, index) => ({ ...other, rank: index + 1 }));
    return Object.fromEntries(
      [...likeliest, { id, token, ...score }].map(({ id, token, logprob, rank }) => [
        id,
        { logprob, rank, decoded_token: token },
      ]),
    );
  });
}

/**
 * Returns a function that says where each token of a prompt, in turn, begins in its text. Adding up their lengths
 * would go wrong at a token that the tokenizer added, and at one that is only a part of a character.
 */
export function offsetsIn(text: string): (token: string) => number {
  let at = 0;
  let isInCharacter = false;
  return (token) => {
    // Some tokenizers put a space before the first word.
    const piece = at === 0 && !text.startsWith(token) ? token.trimStart() : token;
    const found = text.startsWith(piece, at)
      ? at
      : isInCharacter && !piece.includes(BROKEN)
        ? text.indexOf(piece, at)
        : -1;
    isInCharacter = found < 0 && (isInCharacter || piece.includes(BROKEN));
    if (found < 0) return at;
    at = found + piece.length;
    return found;
  };
}

/** What the bytes of a part of a character are decoded to. */
const BROKEN = "\uFFFD";
