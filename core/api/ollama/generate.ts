import * as v from "valibot";
import type { Message } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import { chatInput, textContent } from "../common/conversation.ts";
import { invalid, maybe, refuseSettings, TokenIds, unsupported } from "../common/fields.ts";
import { imageContent } from "../common/images.ts";
import { withBody } from "../http/route.ts";
import { type AnswerChunk, answer, loadOrUnload } from "./answer.ts";
import { decodeContext, encodeContext } from "./context.ts";
import { AnswerSettings, decodeSettings, decodeThink } from "./settings.ts";

const Body = v.looseObject({
  ...AnswerSettings.entries,
  prompt: maybe(v.string()),
  suffix: maybe(v.string()),
  system: maybe(v.string()),
  template: maybe(v.string()),
  raw: maybe(v.boolean()),
  images: maybe(v.array(v.string())),
  context: maybe(TokenIds),
});

/** Editors send this template to mean `raw`. */
const BARE_PROMPT = /^\{\{-?\s*\.Prompt\s*-?\}\}$/;

const piece = ({ text = "", reasoning }: AnswerChunk): object => ({
  response: text,
  thinking: reasoning || undefined,
});

export const generate = withBody(Body, async (context, body) => {
  refuseSettings(body, { width: [0], height: [0], steps: [0] });
  const { prompt = "", suffix, system, template } = body;
  const images = (body.images ?? []).map((image) => imageContent(image));
  if (!prompt && !suffix && images.length === 0) return loadOrUnload(context, body, { piece });
  if (template && !BARE_PROMPT.test(template)) {
    throw unsupported("template", "Put it in a Modelfile, or render the prompt yourself and set `raw`.");
  }

  if (body.raw || suffix || template) {
    if (images.length > 0)
      throw unsupported("images with raw or suffix", "Let the model's template place them.");
    if (body.context?.length || (body.raw && system))
      throw invalid("raw", "takes neither system nor context");
    const input = defined({ type: "text" as const, prompt, suffix: suffix || undefined });
    return answer(context, body, { input, ...decodeSettings(body) }, { piece });
  }

  const earlier = decodeContext(body.context);
  const messages: Message[] = earlier.flatMap(([asked, answered]) => [
    { role: "user", content: textContent(asked) },
    { role: "assistant", content: textContent(answered) },
  ]);
  if (system) messages.unshift({ role: "system", content: textContent(system) });
  messages.push({ role: "user", content: [...images, ...textContent(prompt)] });
  const request = { input: chatInput({ messages, reasoning: decodeThink(body) }), ...decodeSettings(body) };
  const last = (text: string): object => ({ context: encodeContext([...earlier, [prompt, text]]) });
  return answer(context, body, request, { piece, last });
});
