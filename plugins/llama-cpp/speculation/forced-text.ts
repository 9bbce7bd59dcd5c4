import type { Job } from "../generate/job.ts";
import type { Run } from "../generate/run.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import type { Tokenizer } from "../prompt/tokenizer.ts";
import type { Grammar } from "../sampling/grammar.ts";
import type { Drafter, Guess } from "./drafter.ts";
import { HitRates } from "./hit-rates.ts";

const MAX_LENGTH = 96;
/** How much of an answer shows its way of spacing JSON. */
const SPACING_TOKENS = 48;
/** The text is all but certain, yet the model may split it into other tokens. */
const FIRST_HIT_RATE = 0.9;
const PRINTABLE = Array.from({ length: 94 }, (_, index) => String.fromCharCode(33 + index));
const SPACES = [" ", "\n", "\t"];
/** The places in JSON where white space is the model's choice, by the mark before it; and what is usual. */
const USUAL_SPACING: Readonly<Record<string, string>> = { ":": " ", ",": " " };
const SPACED = /([{[,:])(\s*)(?=\S)/g;

/** Guesses what an answer has no choice about: the text of its grammar, or the end of a reasoning that is cut short. */
export class ForcedTextDrafter implements Drafter {
  readonly #vocabulary: Vocabulary;
  readonly #tokenizer: Tokenizer;
  readonly #alphabet: Alphabet;
  readonly #rates = new HitRates(FIRST_HIT_RATE);
  readonly #next = new WeakMap<Job, number[]>();

  constructor(vocabulary: Vocabulary, tokenizer: Tokenizer) {
    this.#vocabulary = vocabulary;
    this.#tokenizer = tokenizer;
    this.#alphabet = new Alphabet(vocabulary, tokenizer);
  }

  chances({ job }: Run, limit: number): number[] {
    const tokens = (job.imposed.length > 0 ? job.imposed : this.#forced(job)).slice(0, limit);
    this.#next.set(job, tokens);
    return this.#rates.chances(job, tokens.length);
  }

  draft(runs: readonly Run[], depth: number): Guess[] {
    return runs.map(({ job }) => this.#rates.guessOf(job, this.#next.get(job)?.slice(0, depth) ?? []));
  }

  #forced({ grammar, tokens, promptLength }: Job): number[] {
    if (!grammar) return [];
    const written = this.#vocabulary.decode(
      tokens.slice(Math.max(promptLength, tokens.length - SPACING_TOKENS)),
    );
    return this.#tokenizer.spell(forcedText(grammar, this.#alphabet, written));
  }
}

/** A token for each ASCII character, with which to ask a grammar what may come next. */
export class Alphabet {
  readonly tokens = new Map<string, number>();
  readonly letters = new Map<number, string>();
  readonly printable: readonly number[];

  constructor(vocabulary: Vocabulary, tokenizer: Tokenizer) {
    for (const letter of [...PRINTABLE, ...SPACES]) {
      const [token, more] = tokenizer.spell(letter);
      if (token === undefined || more !== undefined || vocabulary.decode([token]) !== letter) continue;
      this.tokens.set(letter, token);
      this.letters.set(token, letter);
    }
    this.printable = PRINTABLE.flatMap((letter) => this.tokens.get(letter) ?? []);
  }
}

/**
 * The text that a grammar leaves no choice about, such as keys and punctuation. Where it allows white space,
 * this goes on as `written`, the end of the answer so far, was spaced.
 */
export function forcedText(grammar: Grammar, alphabet: Alphabet, written: string): string {
  const onlyLetter = (state: Grammar): string | undefined => {
    const allowed = state.allowed(alphabet.printable);
    return allowed.length === 1 ? alphabet.letters.get(allowed[0] as number) : undefined;
  };
  if (onlyLetter(grammar) === undefined) return "";
  const spacing = { ...USUAL_SPACING };
  for (const [, mark = "", space = ""] of written.matchAll(SPACED)) {
    spacing[mark] = space;
    if (mark === "{" && space.includes("\n")) spacing[","] = space;
  }

  using state = grammar.clone();
  const accept = (letter: string): boolean => {
    const token = alphabet.tokens.get(letter);
    return token !== undefined && state.accept(token);
  };
  let text = "";
  while (text.length < MAX_LENGTH) {
    const [, mark = "", begun = ""] = /(\S)(\s*)$/.exec(written.slice(-40) + text) ?? [];
    const space = spacing[mark] ?? "";
    for (const letter of space.startsWith(begun) ? space.slice(begun.length) : "")
      if (accept(letter)) text += letter;
    let letter = onlyLetter(state);
    // The grammar may ask for white space of its own.
    if (letter === undefined && state.allowed(alphabet.printable).length === 0)
      letter = SPACES.find((one) => state.allows(alphabet.tokens.get(one) ?? 0));
    if (letter === undefined || !accept(letter)) break;
    text += letter;
  }
  // A space belongs to the token after it, which is the model's to choose.
  return text.replace(/ $/, "");
}
