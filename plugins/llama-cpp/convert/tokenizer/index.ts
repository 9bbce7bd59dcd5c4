import { join } from "node:path";
import type * as v from "valibot";
import { type Checkpoint, readModelJson } from "../../../shared/checkpoint.ts";
import type { TextConfig } from "../config.ts";
import { float, type Metadata } from "../gguf-writer.ts";
import { Unconvertible } from "../unconvertible.ts";
import { GenerationSettings, TokenizerFile, TokenizerSettings } from "./files.ts";
import { kindMetadata, TOKEN_TYPES, type Tokens } from "./kinds.ts";

/** Some publishers leave tokens of their chat format unmarked. A user's text must not be able to spell them. */
const LOOKS_LIKE_CONTROL = /^<[|｜].*[|｜]>$/;

/** The tokenizer, the chat templates and the suggested sampling, as GGUF keys. `size` is the number of tokens that the weights have. */
export async function tokenizerMetadata(
  checkpoint: Checkpoint,
  config: TextConfig,
  size: number,
): Promise<Metadata> {
  const read = <Schema extends v.GenericSchema>(name: string, schema: Schema) =>
    readModelJson(checkpoint.model, join(checkpoint.folder, name), schema);
  const file = await read("tokenizer.json", TokenizerFile);
  if (!file)
    throw new Unconvertible("it has no tokenizer.json, which the tokenizer's save_pretrained() writes");
  const settings = {
    ...(await read("special_tokens_map.json", TokenizerSettings)),
    ...(await read("tokenizer_config.json", TokenizerSettings)),
  };
  const generation = await read("generation_config.json", GenerationSettings);

  const tokens = tokensOf(file, size);
  const ends = [...(generation?.eos_token_id ?? []), ...config.eos_token_id];
  const keys = {
    ...specialTokens(file, settings, tokens, { start: config.bos_token_id[0], ends }),
    ...kindMetadata(file, tokens),
    tokens: withoutRepeats(tokens.texts),
    token_type: tokens.types,
  };
  return {
    ...Object.fromEntries(Object.entries(keys).map(([key, value]) => [`tokenizer.ggml.${key}`, value])),
    ...templateMetadata(checkpoint, settings),
    "general.sampling.temp": float(generation?.temperature),
    "general.sampling.top_k": generation?.top_k == null ? undefined : Math.max(0, generation.top_k),
    "general.sampling.top_p": float(generation?.top_p),
    "general.sampling.min_p": float(generation?.min_p),
    "general.sampling.penalty_repeat": float(generation?.repetition_penalty),
  };
}

/** Weights often have spare rows, which get a name here. A token that has no row is left out. */
function tokensOf({ model, added_tokens: added }: TokenizerFile, size: number): Tokens {
  const texts = Array.from({ length: size }, (_, token) => `[PAD${token}]`);
  const types = new Int32Array(size).fill(TOKEN_TYPES.unused);
  const set = (token: number, text: string, type: number): void => {
    if (token >= 0 && token < size) [texts[token], types[token]] = [text, type];
  };
  const own = Array.isArray(model.vocab)
    ? model.vocab.map(([text], token) => [text, token] as const)
    : Object.entries(model.vocab);
  for (const [text, token] of own) set(token, text, TOKEN_TYPES.normal);
  for (const { id, content, special } of added) {
    set(
      id,
      content,
      special || LOOKS_LIKE_CONTROL.test(content) ? TOKEN_TYPES.control : TOKEN_TYPES.userDefined,
    );
  }
  const unknown = model.unk_id ?? texts.indexOf(model.unk_token ?? "");
  set(unknown, texts[unknown] ?? "", TOKEN_TYPES.unknown);
  return { texts, types };
}

/** llama.cpp aborts on a vocabulary in which two tokens are spelled alike. */
function withoutRepeats(texts: readonly string[]): string[] {
  const seen = new Set<string>();
  return texts.map((text, token) => (seen.size < seen.add(text).size ? text : `[REPEATED${token}]`));
}

/** `start` and `ends` are the tokens that the model's own settings name. */
function specialTokens(
  file: TokenizerFile,
  settings: TokenizerSettings,
  { texts, types }: Tokens,
  { start, ends }: { start?: number; ends: number[] },
): Metadata {
  const isToken = (token: number | undefined): token is number => token !== undefined && token in texts;
  const idOf = (text: string | null | undefined): number | undefined =>
    [texts.indexOf(text ?? "")].find(isToken);
  const frame = frameOf(file);
  // GGUF has three keys for tokens that end an answer.
  const [eos, eot, eom] = new Set([idOf(frame?.closing), idOf(settings.eos_token), ...ends].filter(isToken));
  const bos = [idOf(frame?.opening), idOf(settings.bos_token), start, eos].find(isToken);
  return {
    bos_token_id: bos,
    eos_token_id: eos,
    eot_token_id: frame?.closing ? undefined : eot,
    eom_token_id: frame?.closing ? undefined : eom,
    unknown_token_id: [types.indexOf(TOKEN_TYPES.unknown), idOf(settings.unk_token)].find(isToken),
    seperator_token_id: idOf(settings.sep_token) ?? idOf(frame?.closing),
    padding_token_id: idOf(settings.pad_token),
    mask_token_id: idOf(settings.mask_token),
    add_bos_token: frame ? frame.opening !== undefined : settings.add_bos_token === true,
    add_eos_token: frame ? frame.closing !== undefined : settings.add_eos_token === true,
    add_sep_token: frame?.doublesSeparator || undefined,
  };
}

interface Frame {
  opening?: string;
  closing?: string;
  /** Whether two tokens stand between the texts of a pair, as in RoBERTa. */
  doublesSeparator: boolean;
}

/** The tokens that the tokenizer puts around a text. Undefined if tokenizer.json does not say. */
function frameOf({ post_processor: steps }: TokenizerFile): Frame | undefined {
  for (const { type, single, pair, cls, sep } of steps) {
    if (Array.isArray(cls) && Array.isArray(sep))
      return { opening: cls[0], closing: sep[0], doublesSeparator: type === "RobertaProcessing" };
    if (!Array.isArray(single) || !Array.isArray(pair)) continue;
    const [opening, closing] = [single[0], single.at(-1)].map((piece) => piece?.SpecialToken?.id);
    if (single.length > 1 + Number(opening !== undefined) + Number(closing !== undefined))
      throw new Unconvertible("its tokenizer puts more than one token before or after a text");
    const closings = pair.filter((piece) => closing !== undefined && piece?.SpecialToken?.id === closing);
    return { opening, closing, doublesSeparator: closings.length > 2 };
  }
  return undefined;
}

function templateMetadata(
  { template, templatePath }: Checkpoint,
  { chat_template: listed }: TokenizerSettings,
): Metadata {
  const named = (name: string): string | undefined =>
    !templatePath && Array.isArray(listed) ? listed.find((each) => each.name === name)?.template : undefined;
  return {
    "tokenizer.chat_template": named("default") ?? template,
    "tokenizer.chat_template.tool_use": named("tool_use"),
  };
}
