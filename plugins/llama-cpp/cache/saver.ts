import { setImmediate } from "node:timers/promises";
import type { Mutex } from "../../shared/mutex.ts";
import { type ContextMemory, storedRowBytes } from "./memory.ts";
import { endOf, type Piece, type PieceMatch, prefixHasher } from "./pieces.ts";
import type { RowReader, Sequence } from "./sequence.ts";
import type { Slot } from "./slot.ts";
import { type PieceStore, warn } from "./store.ts";
import { commonLength, splitsImage, wholePrefix } from "./tokens.ts";

/** A conversation shorter than this is quicker to evaluate again than it is worth keeping. */
const MIN_SAVED_TOKENS = 128;
const MIN_NEW_TOKENS = 16;
/** Saving a slot that stays in use may copy its whole state, so it is saved early only once this much is new. */
const MIN_EARLY_TOKENS = 512;
const MIN_EARLY_SHARE = 0.25;
export const SAVE_BYTES = {
  /** Copying a piece of this size holds up running answers for a few milliseconds. */
  piece: 16 * 1024 ** 2,
  /** Where a state can be read out in parts, other answers take a step after each of this size. */
  part: 128 * 1024 ** 2,
};
/** How many checkpoints of one conversation stay in RAM, not counting those that others are likely to start from. */
const MAX_CHECKPOINTS = 6;
/** A turn's checkpoint is written early only after this many times its size in rows, as the next replaces it. */
const ROWS_PER_CHECKPOINT = 4;

/** A conversation on its way from a slot to the store. */
interface Saving {
  slot: Slot;
  scope: string;
  tokens: readonly number[];
  /** The slot's `lastUse`, which tells whether it still holds this conversation. */
  use: number;
  /** Whether the slot is to be emptied. */
  leaving: boolean;
  abandoned?: boolean;
  /** Says that the slot is needed no longer, which is before the store has every piece. */
  release(): void;
  done: Promise<void>;
}

/** The rows of a conversation that the store lacks. */
interface RowsToSave {
  from: number;
  toDisk: boolean;
  /** The slot, and its shadow if a piece holds the head's rows after the model's. */
  sources: { sequence: Sequence; bytesWithout(tokens: number): number }[];
}

/** Moves state from slots into the store. A save goes on beside the steps, and holds the mutex only to read. */
export class Saver {
  readonly #memory: ContextMemory;
  readonly #store: PieceStore;
  readonly #mutex: Mutex;
  readonly #savings = new Set<Saving>();

  constructor(memory: ContextMemory, store: PieceStore, mutex: Mutex) {
    this.#memory = memory;
    this.#store = store;
    this.#mutex = mutex;
  }

  /** Keeps what the slot will need to come back to its present length. The caller must hold the mutex. */
  async checkpoint(slot: Slot, lasting: boolean): Promise<void> {
    const { context, checkpoints: kind } = this.#memory;
    if (!kind || !slot.shareable || slot.length === 0) return;
    const { scope, tokens, length, checkpointFloor: start } = slot;
    const match = this.#store.match(scope, tokens);
    let piece = match.checkpoints.find((hit) => hit.end === length && hit.piece.start <= start)?.piece;
    if (!piece) {
      const data = new Uint8Array(context.stateSize(slot.id, kind));
      await context.readState(slot.id, kind, data);
      const prefix = prefixHasher(tokens)(start);
      const key = {
        scope,
        kind: "checkpoint",
        prefix,
        start,
        tokens: Int32Array.from(tokens.slice(start)),
      } as const;
      piece = this.#store.add(key, data);
      this.#thin(match, length);
    }
    piece.lasting ||= lasting;
    // Another conversation's checkpoints may push it out of RAM before its own conversation is saved.
    if (lasting && piece.write === "never" && length >= MIN_SAVED_TOKENS) piece.write = "late";
    this.#store.touch([piece]);
    this.#store.tidy();
  }

  /** Drops a checkpoint if there are too many: the one closest to the one before it, which saves the least work. */
  #thin(match: PieceMatch, length: number): void {
    const own = match.checkpoints
      .map(({ piece }) => piece)
      .filter((piece) => piece.data && !piece.lasting && piece.write === "never" && endOf(piece) < length)
      .sort((a, b) => endOf(a) - endOf(b));
    if (own.length < MAX_CHECKPOINTS) return;
    // The newest is where the next turn is likeliest to part from this one.
    const ends = own.slice(0, -1).map(endOf);
    const gaps = ends.map((end, index) => end - (ends[index - 1] ?? 0));
    const closest = own[gaps.indexOf(Math.min(...gaps))];
    if (closest) this.#store.dropFromRam(closest);
  }

  isWorthSaving(slot: Slot): boolean {
    return slot.shareable && slot.length >= MIN_SAVED_TOKENS;
  }

  /** Empties a slot, keeping its conversation. If a request goes on from it meanwhile, it stays as it is. */
  displace(slot: Slot): Promise<void> {
    return this.#save(slot, true);
  }

  /** Keeps a slot's conversation, before another goes on from part of it. */
  keep(slot: Slot): Promise<void> {
    return this.#save(slot, false);
  }

  /** For a pause between requests: saves a slot that has grown a lot, in case the process is killed. */
  async saveIfGrown(slot: Slot): Promise<void> {
    const { context, rows, hasSpare } = this.#memory;
    if (!this.#store.disk || !slot.shareable || slot.length < MIN_EARLY_TOKENS) return;
    const match = this.#store.match(slot.scope, slot.tokens);
    const grown = slot.length - (rows ? match.rowsEnd : savedCheckpointEnd(match));
    if (grown < Math.max(MIN_EARLY_TOKENS, slot.length * MIN_EARLY_SHARE)) return;
    const bytes = await this.#mutex.hold(async () => context.stateSize(slot.id, "whole"));
    if (!slot.busy && (hasSpare || this.#store.hasRoomFor(bytes))) await this.keep(slot);
  }

  #save(slot: Slot, leaving: boolean): Promise<void> {
    const earlier = [...this.#savings].filter((other) => other.slot === slot);
    const { promise: released, resolve: release } = Promise.withResolvers<void>();
    const { scope, tokens, lastUse: use } = slot;
    const saving: Saving = { slot, scope, tokens: [...tokens], use, leaving, release, done: released };
    // An earlier save must have put its pieces in the store, or this one would read them again.
    saving.done = Promise.all(earlier.map(({ done }) => done))
      .then(() => this.#move(saving))
      .catch((error: unknown) => warn("could not save a prompt", error))
      .then(() => this.#mutex.hold(async () => this.#letGo(saving)))
      .finally(() => this.#savings.delete(saving));
    this.#savings.add(saving);
    return released;
  }

  #letGo(saving: Saving): void {
    if (saving.leaving && isStillHeld(saving)) saving.slot.clear();
    saving.leaving = false;
    saving.release();
  }

  async #move(saving: Saving): Promise<void> {
    const { rows, hasSpare } = this.#memory;
    const { slot, tokens } = saving;
    const inTurn = <Result>(work: () => Promise<Result>): Promise<Result | undefined> =>
      this.#mutex.hold(async () => (isStillHeld(saving) && this.isWorthSaving(slot) ? work() : undefined));
    const plan = await inTurn(() => this.#begin(saving));
    if (!plan || !rows) return;

    const rowBytes = storedRowBytes(this.#memory);
    for (let from = plan.from; from < tokens.length; ) {
      const to = hasSpare ? endAfter(tokens, from, SAVE_BYTES.part / rowBytes) : tokens.length;
      const first = hasSpare || saving.leaving ? from : 0;
      using owned = new DisposableStack();
      const reads: (() => Promise<RowReader>)[] = [];
      for (const { sequence, bytesWithout } of plan.sources) {
        const scratch = owned.use(await this.#store.scratch(bytesWithout(tokens.length - (to - first))));
        if (!scratch) return;
        await scratch.pages.touch();
        reads.push(() => sequence.readRows(first, to, scratch.pages));
      }
      const readers = await inTurn(async () => {
        // Reading may remove tokens from the slot, so it must be emptied before the mutex is released.
        using _ = { [Symbol.dispose]: () => to === tokens.length && this.#letGo(saving) };
        const results: RowReader[] = [];
        for (const read of reads) results.push(await read());
        return results;
      });
      if (!readers) return;
      await this.#cut(saving, readers, { from, to, rowBytes, toDisk: plan.toDisk });
      from = to;
    }
  }

  /** Saves the slot's checkpoint, and returns the tokens whose keys and values the store still lacks, if any. */
  async #begin({ slot, scope, tokens }: Saving): Promise<RowsToSave | undefined> {
    const { context, checkpoints } = this.#memory;
    await this.checkpoint(slot, false);
    const match = this.#store.match(scope, tokens);
    const toDisk = context.stateSize(slot.id, "whole") <= (this.#store.disk?.maxBytes ?? 0);
    if (toDisk) this.#schedule(match, slot);
    this.#store.touch(
      [...match.rows, ...match.checkpoints.filter((hit) => hit.piece.write !== "never")].map(pieceOf),
    );
    this.#store.tidy();
    const from = wholePrefix(tokens, match.rowsEnd);
    if (tokens.length - from < (checkpoints ? 1 : MIN_NEW_TOKENS)) return undefined;
    await slot.storedShadow?.catchUp();
    const sources = [slot, slot.storedShadow ?? []].flat();
    return {
      from,
      toDisk,
      sources: sources.map((sequence) => ({ sequence, bytesWithout: sequence.measure() })),
    };
  }

  /** Chooses which of a conversation's pieces go to disk. Of its turns' checkpoints only the last is needed. */
  #schedule(match: PieceMatch, { promptLength, length }: Slot): void {
    // An answer may be spelled otherwise once it is history, so the surest is the last one inside the prompt.
    const inside = match.checkpoints.filter(({ piece }) => piece.start < promptLength);
    const latest = (inside.length > 0 ? inside : match.checkpoints).toSorted((a, b) => a.end - b.end).at(-1);
    const saved = savedCheckpointEnd(match);
    const rowBytes = this.#memory.rows?.rowBytes;
    for (const { piece } of match.rows) piece.write = "soon";
    for (const { piece, end } of match.checkpoints) {
      const paidFor = rowBytes
        ? (length - saved) * rowBytes >= ROWS_PER_CHECKPOINT * piece.bytes
        : length >= 2 * saved;
      const first = saved === 0 && !match.checkpoints.some((hit) => hit.piece.lasting);
      if (piece.lasting) piece.write = end >= MIN_SAVED_TOKENS ? "soon" : "never";
      if (piece === latest?.piece) piece.write = piece.lasting || paidFor || first ? "soon" : "late";
      else if (!piece.lasting && end === endOf(piece)) piece.write = "never";
    }
  }

  async #cut(
    saving: Saving,
    readers: readonly RowReader[],
    { from, to, rowBytes, toDisk }: { from: number; to: number; rowBytes: number; toDisk: boolean },
  ): Promise<void> {
    const { scope, tokens } = saving;
    const hashOf = prefixHasher(tokens);
    const pieces: Piece[] = this.#store.match(scope, tokens).rows.map(pieceOf);
    for (let start = from; start < to; ) {
      await setImmediate();
      if (saving.abandoned) return;
      const end = Math.min(to, endAfter(tokens, start, SAVE_BYTES.piece / rowBytes));
      const key = { scope, kind: "rows", prefix: hashOf(start), start } as const;
      const piece = this.#store.add(
        { ...key, tokens: Int32Array.from(tokens.slice(start, end)) },
        joined(readers.map((read) => read(start, end))),
      );
      if (toDisk) piece.write = "soon";
      pieces.push(piece);
      this.#store.touch(pieces);
      await this.#store.makeRoom();
      start = end;
    }
  }

  /** A save under way that will give the store more of this prompt than `known` tokens. */
  pendingFor(scope: string, prompt: readonly number[], known: number): Promise<void> | undefined {
    return [...this.#savings].find(
      (saving) => saving.scope === scope && commonLength(saving.tokens, prompt) > known + MIN_NEW_TOKENS,
    )?.done;
  }

  /** Waits until the store has all that is on its way there. */
  async settle(): Promise<void> {
    await Promise.all([...this.#savings].map(({ done }) => done));
  }

  async abandon(): Promise<void> {
    for (const saving of this.#savings) saving.abandoned = true;
    await this.settle();
  }
}

/** In a buffer of its own, which the store frees as a whole. */
function joined(parts: readonly Uint8Array[]): Uint8Array {
  if (parts.length === 1) return parts[0] as Uint8Array;
  const all = new Uint8Array(parts.reduce((sum, { length }) => sum + length, 0));
  let offset = 0;
  for (const part of parts) {
    all.set(part, offset);
    offset += part.length;
  }
  return all;
}

function isStillHeld({ slot, use, tokens }: Saving): boolean {
  return slot.lastUse === use && slot.length === tokens.length;
}

/** The end of a run of about `count` tokens, which is never inside an image. */
function endAfter(tokens: readonly number[], start: number, count: number): number {
  let end = Math.min(tokens.length, start + Math.ceil(count));
  while (splitsImage(tokens, end)) end++;
  return end;
}

const pieceOf = ({ piece }: { piece: Piece }): Piece => piece;

function savedCheckpointEnd({ checkpoints }: PieceMatch): number {
  const saved = checkpoints.filter(({ piece }) => piece.onDisk || piece.write === "soon");
  return Math.max(0, ...saved.map(({ end }) => end));
}
