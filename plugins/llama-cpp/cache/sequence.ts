import type { TokenRun } from "../native/batch.ts";
import type { Pages } from "../native/pages.ts";
import type { ContextMemory } from "./memory.ts";
import type { ImageSpan } from "./tokens.ts";

export interface BatchEntry extends Pick<TokenRun, "tokens" | "outputs" | "hidden"> {
  sequence: Sequence;
}

/** Copies the rows of the tokens `[from, to)` out of a state. */
export type RowReader = (from: number, to: number) => Uint8Array;

/** Evaluates the entries in one step, and returns the index of each one's first row of logits. */
export async function evaluate(
  { context }: ContextMemory,
  entries: readonly BatchEntry[],
): Promise<number[]> {
  // With separate cells, llama.cpp passes over the weights once for each run of ascending, adjacent sequence IDs.
  const ordered = entries.toSorted((a, b) => a.sequence.id - b.sequence.id);
  await context.evaluate(
    ordered.map(({ sequence, tokens, outputs, hidden }) => ({
      sequence: sequence.id,
      position: sequence.positionOf(sequence.length),
      tokens,
      outputs,
      hidden,
    })),
  );
  const rows: number[] = [];
  let count = 0;
  for (const entry of ordered) {
    entry.sequence.append(entry.tokens);
    count += entry.tokens.length;
    rows[entries.indexOf(entry)] = count - entry.outputs;
  }
  return rows;
}

/** Cells that were filled together, from the token `start` on. Sequences that share them share this object. */
interface Fill {
  start: number;
  /** Whether another sequence has been given some of them. */
  lent?: boolean;
}

/** How many of a pool's cells these take, counting shared ones once. */
export function cellsOf(sequences: readonly Sequence[]): number {
  const ends = new Map<Fill, number>();
  for (const { fills, length } of sequences) {
    for (const [index, fill] of fills.entries()) {
      const end = Math.min(length, fills[index + 1]?.start ?? length);
      ends.set(fill, Math.max(end, ends.get(fill) ?? fill.start));
    }
  }
  return [...ends].reduce((sum, [{ start }, end]) => sum + end - start, 0);
}

/** One run of tokens and the model's state after them. `tokens` always matches the native state. */
export class Sequence {
  tokens: number[] = [];
  /** The images of the prompt that it serves, including any that it has not reached yet. */
  images: readonly ImageSpan[] = [];
  fills: Fill[] = [];
  readonly id: number;
  protected readonly memory: ContextMemory;
  /** Whether new tokens extend the last fill. They cannot if another sequence may hold other tokens in that range. */
  #filling = false;

  constructor(memory: ContextMemory, id: number) {
    this.memory = memory;
    this.id = id;
  }

  get length(): number {
    return this.tokens.length;
  }

  positionOf(index: number): number {
    const before = this.images.filter(({ start, length }) => start + length <= index);
    return before.reduce((position, { length, positions }) => position - length + positions, index);
  }

  /** The shortest length that it can be trimmed to without a checkpoint. */
  get floor(): number {
    if (this.memory.window === undefined) return this.#floorFrom(0);
    return this.#floorFrom(this.memory.context.oldest(this.id));
  }

  /** The shortest length that a checkpoint taken now could bring back, as that holds only the last window. */
  get checkpointFloor(): number {
    const end = this.positionOf(this.length);
    return Math.max(this.floor, this.#floorFrom(end - (this.memory.window ?? end)));
  }

  #floorFrom(oldest: number): number {
    const { trims, window = 0 } = this.memory;
    if (!trims) return this.length;
    const shift = this.length - this.positionOf(this.length);
    return oldest <= 0 ? 0 : Math.min(this.length, oldest + shift + window - 1);
  }

  /** Notes tokens that the context has evaluated. */
  append(tokens: readonly number[]): void {
    if (!this.#filling) this.fills.push({ start: this.length });
    this.#filling = true;
    for (const token of tokens) this.tokens.push(token);
  }

  /** Goes back to `length` tokens. If its kind of memory cannot, it is emptied instead. */
  trim(length: number): void {
    if (length < this.length && length < this.floor) this.clear();
    else this.takeBack(length);
  }

  /** Drops wrong guesses right after their step, which even a recurrent state with rollback can do. */
  takeBack(length: number): void {
    if (length >= this.length) return;
    if (length > 0 && this.memory.context.remove(this.id, this.positionOf(length))) this.forget(length);
    else this.clear();
  }

  clear(): void {
    this.memory.context.remove(this.id, -1);
    this.forget(0);
  }

  protected forget(length: number): void {
    this.tokens.length = length;
    const last = this.fills.at(-1);
    this.fills = this.fills.filter(({ start }) => start < length);
    this.#filling &&= last === this.fills.at(-1) && !last?.lent;
  }

  /**
   * Takes the first `length` tokens of `source`, through `scratch` if that is given. A memory with checkpoints
   * needs one for that length.
   */
  async copy(
    source: Sequence,
    length: number,
    checkpoint: Uint8Array | undefined,
    scratch?: Pages,
  ): Promise<void> {
    const { context, shared } = this.memory;
    this.clear();
    if (shared) context.copy(source.id, this.id, -1, this.positionOf(length));
    else if (scratch) {
      await context.readState(source.id, "whole", scratch);
      if (!(await context.writeState(this.id, "whole", scratch))) return this.clear();
    } else {
      context.copy(source.id, this.id);
      // llama.cpp puts the copy off until the next step, where it would overwrite the checkpoint. So force one now.
      const position = source.positionOf(source.length);
      await context.evaluate([{ sequence: this.id, position, tokens: [0], outputs: 0 }]);
    }
    this.tokens = source.tokens.slice(0, length);
    this.fills = source.fills.map((fill) => Object.assign(fill, { lent: true }));
    await this.rewind(length, checkpoint);
  }

  /** Goes back to `length` tokens by a checkpoint that covers them. It is left empty if that fails. */
  async rewind(length: number, checkpoint: Uint8Array | undefined): Promise<void> {
    const { context, checkpoints } = this.memory;
    const restored =
      !checkpoints || (checkpoint && (await context.writeState(this.id, checkpoints, checkpoint)));
    if (checkpoints === "whole") this.fills = [{ start: 0 }];
    if (restored && context.remove(this.id, this.positionOf(length))) this.forget(length);
    else this.clear();
  }

  /** Gives the most bytes that its present state takes with some number of its tokens left out. */
  measure(): (tokens: number) => number {
    const { context, rows } = this.memory;
    const bytes = context.stateSize(this.id, "whole");
    return (tokens) => bytes - tokens * (rows?.rowBytes ?? 0);
  }

  /**
   * Copies a state that holds the tokens `[from, to)` into `scratch`, and gives a function that cuts their rows out
   * of it. llama.cpp reads out all that a sequence holds. So a part is first lent to the spare sequence, and without
   * one, `to` must be the end, and the tokens before `from` are removed: the sequence must then be cleared.
   */
  async readRows(from: number, to: number, scratch: Pages): Promise<RowReader> {
    const { context, rows, shared, hasSpare, sequences } = this.memory;
    if (!rows) throw new Error("its state has no rows");
    const id = hasSpare ? sequences - 1 : this.id;
    if (hasSpare) context.copy(this.id, id, this.positionOf(from), this.positionOf(to));
    else if (from > 0) context.remove(id, 0, this.positionOf(from));
    try {
      await context.readState(id, "whole", scratch);
    } finally {
      if (hasSpare) context.remove(id, -1);
    }
    const read = rows.reader(scratch, to - from, shared ? 0 : id);
    return (start, end) => read(start - from, end - from);
  }

  /** Replaces all that it holds by a state that covers `tokens`. It is left empty if that fails. */
  async restore(tokens: readonly number[], state: Pages | Uint8Array): Promise<void> {
    const { context } = this.memory;
    this.clear();
    const restored = await context.writeState(this.id, "whole", state);
    if (restored && context.remove(this.id, this.positionOf(tokens.length))) this.append(tokens);
    else this.clear();
  }
}
