import { randomBytes } from "node:crypto";
import type { Part } from "../../../../sdk/index.ts";
import type { Constraint, OutputParser } from "../types.ts";
import { Cursor, type Reading } from "./cursor.ts";
import type { Plan } from "./plan.ts";

/** Builds a grammar, given what the model wrote between the moment it applies and the next token. */
type Hold = (seen: string) => Constraint | undefined;

interface AnswerOptions {
  read(answer: Answer): Reading;
  /** Every marker that `read` looks for, run together. */
  markers: string;
  /** The IDs of the conversation's calls so far. */
  usedIds: readonly string[];
}

/** Runs a reader over text as it arrives, and collects what the reader makes of it. */
export class Answer implements OutputParser {
  readonly cursor = new Cursor();
  mustGoOn = false;
  reasoningEnd: string | undefined;
  readonly #reading: Reading;
  readonly #markers: string;
  readonly #usedIds: Set<string>;
  readonly #parts: Part[] = [];
  #calls = 0;
  #done = false;
  #constraint: Constraint | undefined;
  #pending: { hold: Hold; seen: string } | undefined;
  #verbatim = false;

  constructor({ read, markers, usedIds }: AnswerOptions) {
    this.#markers = markers;
    this.#usedIds = new Set(usedIds);
    this.#reading = read(this);
    this.#reading.next();
  }

  get done(): boolean {
    return this.#done;
  }

  // Built on first use: the token that leads to a grammar may run on past its start.
  get constraint(): Constraint | undefined {
    if (this.#pending) this.#constraint = this.#pending.hold(this.#pending.seen);
    this.#pending = undefined;
    return this.#constraint;
  }

  push(text: string, control = false): Part[] {
    if (this.#done || (control && !this.#verbatim && !this.#markers.includes(text))) return [];
    this.cursor.rest += text;
    if (this.#pending) this.#pending.seen += text;
    return this.#run();
  }

  end(): Part[] {
    this.cursor.ended = true;
    return this.#run();
  }

  /** From here on this grammar holds, or none does. */
  hold(hold?: Hold): void {
    this.mustGoOn = false;
    this.reasoningEnd = undefined;
    this.#constraint = undefined;
    this.#pending = hold && { hold, seen: this.cursor.rest };
  }

  /** Lets reasoning run with no grammar, but not end the turn if the plan asks for more after it. */
  holdForReasoning({ mustCall, schema }: Plan, end: string | undefined): void {
    this.hold();
    this.reasoningEnd = end;
    this.mustGoOn = mustCall || schema !== undefined;
  }

  /** A grammar counts a control token as its text, so in a value that it holds the text must stay. */
  keepControlTokens(): void {
    this.#verbatim = true;
  }

  readonly text = (delta: string): void => {
    if (delta !== "") this.#parts.push({ type: "text", delta });
  };

  readonly reasoning = (delta: string): void => {
    if (delta !== "") this.#parts.push({ type: "reasoning", delta });
  };

  /** An ID that the model wrote is kept if it is new, so that the call renders as it was generated. */
  startCall(name: string, written?: string): void {
    const id = written && !this.#usedIds.has(written) ? written : `call_${randomBytes(12).toString("hex")}`;
    this.#usedIds.add(id);
    this.keepControlTokens();
    this.#parts.push({ type: "tool-call", index: this.#calls++, id, name });
  }

  readonly arguments = (delta: string): void => {
    if (delta !== "") this.#parts.push({ type: "tool-arguments", index: this.#calls - 1, delta });
  };

  #run(): Part[] {
    // Every reader returns when the text ends, which does not make an answer that was cut short complete.
    if (this.#reading.next().done && !this.cursor.ended) this.#done = true;
    return this.#parts.splice(0);
  }
}
