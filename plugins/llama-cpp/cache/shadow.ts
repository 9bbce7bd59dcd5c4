import { NoRoom } from "../native/context.ts";
import type { ContextMemory } from "./memory.ts";
import { type BatchEntry, evaluate, Sequence } from "./sequence.ts";

/**
 * A slot's tokens in the cells of the model's draft head. The head reads each token together with the model's
 * hidden row for the token before it. Those rows wait here until the head next runs, so it lags behind its slot.
 */
export class Shadow extends Sequence {
  readonly #slot: Sequence;
  /** The model's hidden rows for the slot's last tokens, which the head takes as input. */
  #hidden: Float32Array[] = [];
  /** The index of the token that the first of those rows belongs to. */
  #hiddenFrom = 0;

  constructor(head: ContextMemory, slot: Sequence) {
    super(head, slot.id);
    this.#slot = slot;
  }

  get lag(): number {
    return this.#slot.length - this.length;
  }

  /** Takes the hidden rows of the tokens that the slot has just gained. */
  note(rows: readonly Float32Array[]): void {
    const from = this.#slot.length - rows.length;
    const kept = this.#hiddenFrom + this.#hidden.length === from ? this.#hidden : [];
    const all = [...kept, ...rows];
    this.#hidden = all.slice(Math.max(0, all.length - this.lag - 1));
    this.#hiddenFrom = this.#slot.length - this.#hidden.length;
  }

  /** To be called when the slot has gone back. */
  follow(): void {
    const { length } = this.#slot;
    this.trim(length);
    this.#hidden = this.#hidden.slice(0, Math.max(0, length - this.#hiddenFrom));
  }

  /** What the head must evaluate to hold the first `end` of `tokens`, which start with the slot's. */
  entryUpTo(tokens: readonly number[], end: number): BatchEntry {
    const rowsFrom = this.#hidden.length > 0 ? this.#hiddenFrom : this.#slot.length;
    // A prefix whose state the head could not keep is left out, and it guesses from the later tokens alone.
    if (this.length < rowsFrom) this.#skipTo(rowsFrom);
    const from = this.length;
    // The head has no way to read an image's vectors, so it has only the hidden rows for those cells.
    const own = tokens.slice(from, end).map((token) => Math.max(0, token));
    const hidden = own.map((_, index) => this.#hidden[from + index - 1 - this.#hiddenFrom]);
    return { sequence: this, tokens: own, hidden, outputs: 0 };
  }

  async catchUp(): Promise<void> {
    const { tokens } = this.#slot;
    try {
      while (this.lag > 0) {
        const entry = this.entryUpTo(tokens, this.length + this.memory.batchSize);
        if (entry.tokens.length > 0) await evaluate(this.memory, [entry]);
      }
    } catch (error) {
      if (!(error instanceof NoRoom)) throw error;
      this.#skipTo(tokens.length);
    }
  }

  #skipTo(length: number): void {
    this.clear();
    this.append(this.#slot.tokens.slice(0, length));
  }
}
