import { randomBytes } from "node:crypto";
import type { Part } from "../../../../sdk/index.ts";
import type { Constraint, OutputParser } from "../types.ts";
import { type Reading, TextCursor } from "./cursor.ts";
import type { AnswerPlan } from "./plan.ts";

/** Builds a grammar, given what the model wrote between the moment it applies and the next token. */
type Hold = (seen: string) => Constraint | undefined;

/** What was read but not passed on: the parts, and the model's text that they came from. */
export interface Withheld {
  parts: Part[];
  text: string;
}

/** Runs a reading function over text as it arrives, and collects the parts and the grammar that it asks for. */
export class AnswerReader implements OutputParser {
  readonly cursor = new TextCursor();
  mustGoOn = false;
  reasoningEnd: string | undefined;
  /** Whether any text or call has been passed on. */
  hasText = false;
  callCount = 0;
  readonly #reading: Reading;
  /** Every marker that the reading function looks for, run together. Any other control token is dropped. */
  readonly #markers: string;
  readonly #usedIds: Set<string>;
  readonly #parts: Part[] = [];
  #withheld: Withheld | undefined;
  #done = false;
  #constraint: Constraint | undefined;
  #pending: { hold: Hold; seen: string } | undefined;
  #onlyWhileIdle = false;
  #verbatim = false;

  constructor({ format, markers, usedIds, opened }: AnswerPlan, read: (answer: AnswerReader) => Reading) {
    const forms = format ? [format, ...(format.openers ?? [])] : [];
    const { thought, textOpen, hidden, messages } = markers;
    this.#markers = [
      [thought?.open, thought?.close, textOpen, hidden, messages?.text, messages?.aside, format?.otherHeads],
      forms.map(({ open, head }) => [open, head]),
    ].join();
    this.#usedIds = new Set(usedIds);
    this.cursor.rest = opened;
    this.#reading = read(this);
    this.#reading.next();
  }

  get done(): boolean {
    return this.#done;
  }

  // The grammar is built only now, because the token that led to it may have run on past its start.
  get constraint(): Constraint | undefined {
    if (this.#pending) this.#constraint = this.#pending.hold(this.#pending.seen);
    this.#pending = undefined;
    return this.#onlyWhileIdle && this.cursor.rest.trim() !== "" ? undefined : this.#constraint;
  }

  push(text: string, control = false): Part[] {
    if (this.#done || (control && !this.#verbatim && !this.#markers.includes(text))) return [];
    this.cursor.rest += text;
    if (this.#pending) this.#pending.seen += text;
    if (this.#withheld) this.#withheld.text += text;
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
    this.#onlyWhileIdle = false;
    this.#pending = hold && { hold, seen: this.cursor.rest };
  }

  /** As `hold`, but the grammar is lifted while the cursor waits to see whether some text becomes a marker. */
  holdWhileIdle(hold: Hold): void {
    this.hold(hold);
    this.#onlyWhileIdle = true;
  }

  /** Lets reasoning run with no grammar, but not end the turn if the plan asks for more after it. */
  holdForReasoning({ mustCall, schema }: AnswerPlan, end: string | undefined): void {
    this.hold();
    this.reasoningEnd = end;
    this.mustGoOn = mustCall || schema !== undefined;
  }

  /** A grammar counts a control token as its text, so in a value that it holds the text must stay. */
  keepControlTokens(): void {
    this.#verbatim = true;
  }

  /** Reads calls without passing them on, so that the caller can decide later whether they are made. */
  *withhold(reading: Reading<unknown>): Reading<Withheld> {
    const withheld: Withheld = { parts: [], text: this.cursor.rest };
    const { callCount } = this;
    this.#withheld = withheld;
    yield* reading;
    this.#withheld = undefined;
    this.#verbatim = false;
    this.callCount = callCount;
    return { ...withheld, text: withheld.text.slice(0, withheld.text.length - this.cursor.rest.length) };
  }

  release(parts: readonly Part[]): void {
    for (const part of parts) this.#add(part);
    this.callCount += parts.filter(({ type }) => type === "tool-call").length;
  }

  readonly text = (delta: string): void => {
    this.hasText ||= delta.trim() !== "";
    if (delta !== "") this.#add({ type: "text", delta });
  };

  readonly reasoning = (delta: string): void => {
    if (delta !== "") this.#add({ type: "reasoning", delta });
  };

  /** An ID that the model wrote is kept if it is new, so that the call renders as it was generated. */
  startCall(name: string, written?: string): void {
    const id = written && !this.#usedIds.has(written) ? written : `call_${randomBytes(12).toString("hex")}`;
    this.#usedIds.add(id);
    this.keepControlTokens();
    this.#add({ type: "tool-call", index: this.callCount++, id, name });
  }

  readonly arguments = (delta: string): void => {
    if (delta !== "") this.#add({ type: "tool-arguments", index: this.callCount - 1, delta });
  };

  #add(part: Part): void {
    const parts = this.#withheld?.parts ?? this.#parts;
    const last = parts.at(-1);
    if (part.type === "tool-arguments" && last?.type === part.type) last.delta += part.delta;
    else parts.push(part);
  }

  #run(): Part[] {
    // Reading also returns when the text ends, but an answer that was cut short is not complete.
    if (this.#reading.next().done && !this.cursor.ended) this.#done = true;
    return this.#parts.splice(0);
  }
}
