import type { FinishPart, Part } from "../../../sdk/index.ts";
import type { Constraint, OutputParser } from "../../shared/chat/types.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import { StopStrings } from "./stop-strings.ts";

/** Turns sampled tokens into parts. Stop strings apply to the visible text, not to reasoning or tool calls. */
export class AnswerWriter {
  readonly #vocabulary: Vocabulary;
  readonly #parser: OutputParser;
  readonly #grammar: Constraint | undefined;
  readonly #stops: StopStrings;
  readonly #decoder = new TextDecoder("utf-8", { ignoreBOM: true });
  /** How many more bytes the last character needs. */
  #bytesOwed = 0;
  /** Whether the model gave its end token. */
  ended = false;
  #calledTool = false;

  /** `grammar` is the request's own, which holds for all but the reasoning. */
  constructor(vocabulary: Vocabulary, parser: OutputParser, stops: readonly string[], grammar?: Constraint) {
    this.#grammar = grammar;
    this.#vocabulary = vocabulary;
    this.#parser = parser;
    this.#stops = new StopStrings(stops);
  }

  get constraint(): Constraint | undefined {
    return this.#grammar && this.reasoningEnd === undefined ? this.#grammar : this.#parser.constraint;
  }

  get reasoningEnd(): string | undefined {
    return this.#parser.reasoningEnd;
  }

  get mustGoOn(): boolean {
    return this.#parser.mustGoOn === true || (this.#grammar !== undefined && this.reasoningEnd !== undefined);
  }

  get complete(): boolean {
    return this.ended || this.#parser.done || this.#stops.matched !== undefined;
  }

  /** False while the last token leaves a character unfinished. */
  get whole(): boolean {
    return this.#bytesOwed === 0;
  }

  dropUnfinished(): void {
    this.#decoder.decode();
    this.#bytesOwed = 0;
  }

  push(token: number): Part[] {
    const vocabulary = this.#vocabulary;
    this.ended = vocabulary.endTokens.has(token);
    if (this.ended) return [];
    const bytes = vocabulary.bytesOf(token);
    this.#bytesOwed = bytes.reduce(bytesOwedAfter, this.#bytesOwed);
    const text = this.#decoder.decode(bytes, { stream: true });
    if (text === "") return [];
    // A parser hides a control token that means nothing to it, yet one may be a stop string.
    return this.#filter(this.#parser.push(text, vocabulary.isControl(token) && !this.#stops.has(text)));
  }

  /** Releases held text. The bytes of a character that was cut short are dropped. */
  end(): { parts: Part[] } & Pick<FinishPart, "reason" | "stopSequence"> {
    const parts = [...this.#filter(this.#parser.end()), ...textParts(this.#stops.flush())];
    const stopSequence = this.#stops.matched;
    if (!this.complete) return { parts, reason: "length" };
    if (this.#calledTool) return { parts, reason: "tool-calls" };
    return stopSequence === undefined ? { parts, reason: "stop" } : { parts, reason: "stop", stopSequence };
  }

  #filter(parts: readonly Part[]): Part[] {
    return parts.flatMap((part) => {
      if (this.#stops.matched !== undefined) return [];
      if (part.type === "text") return textParts(this.#stops.push(part.delta));
      this.#calledTool ||= part.type === "tool-call";
      return [...textParts(this.#stops.flush()), part];
    });
  }
}

/** In UTF-8, a byte's leading ones count the bytes of the character that it starts. A single one continues it. */
function bytesOwedAfter(owed: number, byte: number): number {
  const ones = Math.clz32(~byte << 24);
  return Math.max(0, (ones === 1 ? owed : ones) - 1);
}

function textParts(delta: string): Part[] {
  return delta === "" ? [] : [{ type: "text", delta }];
}
