import * as v from "valibot";
import { OptionalModel, withModel } from "../common/default-model.ts";
import { invalid, maybe, TokenIds } from "../common/fields.ts";

// llama-server's fields, then vLLM's.
const TokenizeBody = v.object({
  model: OptionalModel,
  content: maybe(v.string()),
  add_special: maybe(v.boolean()),
  with_pieces: maybe(v.boolean()),
  prompt: maybe(v.string()),
  add_special_tokens: maybe(v.boolean()),
});

export const tokenize = withModel("generate", TokenizeBody, async ({ inference }, body) => {
  const target = { model: body.model };
  const text = body.content ?? body.prompt;
  if (text === undefined) throw invalid("content", "is required");
  const addSpecial = body.add_special ?? body.add_special_tokens ?? body.content === undefined;
  const ids = await inference.tokenize(target, { text, addSpecial });
  if (!body.with_pieces) return Response.json({ tokens: ids, count: ids.length });

  const pieces = new Map<number, string>();
  for (const id of new Set(ids)) pieces.set(id, await inference.detokenize(target, { tokens: [id] }));
  return Response.json({ tokens: ids.map((id) => ({ id, piece: pieces.get(id) })), count: ids.length });
});

const DetokenizeBody = v.object({ model: OptionalModel, tokens: TokenIds });

export const detokenize = withModel("generate", DetokenizeBody, async ({ inference }, { model, tokens }) => {
  const text = await inference.detokenize({ model }, { tokens });
  return Response.json({ content: text, prompt: text });
});
