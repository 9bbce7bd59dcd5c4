import { Unconvertible } from "../unconvertible.ts";
import type { Step, TokenizerFile } from "./files.ts";

const CONTRACTIONS = "(?i:'s|'t|'re|'ve|'m|'ll|'d)";
const SPACES = String.raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
const LEAD = String.raw`[^\r\n\p{L}\p{N}]?`;
const [UPPER, LOWER] = [String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`, String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`];
const LLAMA_3 = String.raw`${CONTRACTIONS}|${LEAD}\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|${SPACES}`;

/**
 * llama.cpp has a fixed set of ways to cut text into words, and a file names one. `cuts` are the steps of
 * tokenizer.json that do the same. With `wholeWords`, a word that is in the vocabulary skips the merges.
 */
const PRE_TOKENIZERS: readonly { name: string; cuts: string[]; wholeWords?: boolean }[] = [
  { name: "gpt-2", cuts: ["ByteLevel"] },
  { name: "smollm", cuts: ["Digits", "ByteLevel"] },
  { name: "llama-bpe", cuts: [LLAMA_3], wholeWords: true },
  { name: "dbrx", cuts: [LLAMA_3] },
  { name: "qwen2", cuts: [LLAMA_3.replace("{1,3}", "")] },
  {
    name: "qwen35",
    cuts: [String.raw`${CONTRACTIONS}|${LEAD}[\p{L}\p{M}]+|\p{N}| ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|${SPACES}`],
  },
  {
    name: "tekken",
    cuts: [
      String.raw`${LEAD}${UPPER}*${LOWER}+|${LEAD}${UPPER}+${LOWER}*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|${SPACES}`,
    ],
    wholeWords: true,
  },
];

/** The value of `tokenizer.ggml.pre` for a byte-level tokenizer. */
export function preTokenizerOf({ pre_tokenizer: steps, model }: TokenizerFile): string {
  const cuts = JSON.stringify(steps.flatMap(cutOf));
  const known = PRE_TOKENIZERS.find(
    (each) => JSON.stringify(each.cuts) === cuts && Boolean(each.wholeWords) === Boolean(model.ignore_merges),
  );
  if (known) return known.name;
  throw new Unconvertible("its tokenizer cuts text into words in a way that Berth cannot name to llama.cpp");
}

function cutOf(step: Step): string[] {
  if (step.type === "ByteLevel" && !step.add_prefix_space) return step.use_regex === false ? [] : [step.type];
  if (step.type === "Digits" && step.individual_digits) return [step.type];
  const { Regex: pattern } = Object(step.pattern);
  // Keeping only what the pattern finds is the same as isolating it, since these patterns find everything.
  const isolates = step.behavior === (step.invert ? "Removed" : "Isolated");
  return [step.type === "Split" && isolates ? String(pattern) : JSON.stringify(step)];
}
