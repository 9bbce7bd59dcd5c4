import * as v from "valibot";
import { TokenIds } from "../config.ts";

/** One stage of a tokenizer: a normalizer, a pre-tokenizer or a post-processor. */
export interface Step {
  type: string;
  [setting: string]: unknown;
}

const StepSchema = v.looseObject({ type: v.string() });

/** A stage is absent, one step, or a sequence of them under a key that differs from stage to stage. */
function stepsOf(stage: unknown): unknown[] {
  if (stage == null) return [];
  const { normalizers, pretokenizers, processors } = stage as Record<string, unknown>;
  const inner = normalizers ?? pretokenizers ?? processors;
  return Array.isArray(inner) ? inner.flatMap(stepsOf) : [stage];
}

const Steps = v.pipe(v.optional(v.unknown(), null), v.transform(stepsOf), v.array(StepSchema));

const isText = (value: unknown): boolean => typeof value === "string";
const isPair = (value: unknown, second: string): boolean =>
  Array.isArray(value) && isText(value[0]) && typeof value[1] === second;

// These two are checked in place, since a copy of a large vocabulary costs a hundred megabytes.
const Vocab = v.custom<Record<string, number> | [string, number][]>((vocab) =>
  Array.isArray(vocab)
    ? vocab.every((entry) => isPair(entry, "number"))
    : typeof vocab === "object" && vocab !== null && Object.values(vocab).every(Number.isInteger),
);
const Merges = v.custom<(string | [string, string])[]>(
  (merges) => Array.isArray(merges) && merges.every((merge) => isText(merge) || isPair(merge, "string")),
);

/** tokenizer.json. */
export const TokenizerFile = v.object({
  added_tokens: v.optional(
    v.array(v.object({ id: v.number(), content: v.string(), special: v.boolean() })),
    [],
  ),
  normalizer: Steps,
  pre_tokenizer: Steps,
  post_processor: Steps,
  model: v.object({
    type: v.optional(v.string()),
    vocab: Vocab,
    merges: v.optional(Merges),
    unk_token: v.nullish(v.string()),
    unk_id: v.nullish(v.number()),
    byte_fallback: v.nullish(v.boolean()),
    ignore_merges: v.nullish(v.boolean()),
    continuing_subword_prefix: v.nullish(v.string()),
  }),
});
export type TokenizerFile = v.InferOutput<typeof TokenizerFile>;

const Token = v.nullish(
  v.union([
    v.string(),
    v.pipe(
      v.object({ content: v.string() }),
      v.transform(({ content }) => content),
    ),
  ]),
);

/** tokenizer_config.json. special_tokens_map.json and chat_template.json each hold some of the same keys. */
export const TokenizerSettings = v.object({
  bos_token: Token,
  eos_token: Token,
  unk_token: Token,
  sep_token: Token,
  cls_token: Token,
  pad_token: Token,
  mask_token: Token,
  add_bos_token: v.nullish(v.boolean()),
  add_eos_token: v.nullish(v.boolean()),
  chat_template: v.nullish(
    v.union([v.string(), v.array(v.object({ name: v.string(), template: v.string() }))]),
  ),
});
export type TokenizerSettings = v.InferOutput<typeof TokenizerSettings>;

/** generation_config.json. */
export const GenerationSettings = v.object({
  eos_token_id: TokenIds,
  temperature: v.nullish(v.number()),
  top_k: v.nullish(v.number()),
  top_p: v.nullish(v.number()),
  min_p: v.nullish(v.number()),
  repetition_penalty: v.nullish(v.number()),
});
