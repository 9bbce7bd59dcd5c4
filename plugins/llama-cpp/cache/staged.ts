import { setImmediate } from "node:timers/promises";
import type { Pages } from "../native/pages.ts";
import { type ContextMemory, storedHeadOf } from "./memory.ts";
import type { Piece, PieceMatch } from "./pieces.ts";
import { STATE_HEADER_BYTES } from "./row-format.ts";
import type { PieceStore } from "./store.ts";

/** What a slot needs from the store to hold `length` tokens: a `whole` state, or only a checkpoint. */
export interface Need {
  length: number;
  whole: boolean;
}

/** What a slot needs, gathered in memory and ready for llama.cpp. */
export interface Staged extends Need, Disposable {
  state?: Pages | Uint8Array;
  headState?: Pages;
  checkpoint?: Uint8Array;
  pieces: Piece[];
}

/** Gathers a state beside the decode loop, so that no answer waits for the disk. Undefined if that fails. */
export async function stage(
  memory: ContextMemory,
  store: PieceStore,
  match: PieceMatch,
  need: Need,
): Promise<Staged | undefined> {
  const { length, whole } = need;
  using owned = new DisposableStack();
  const marker = memory.checkpoints && match.checkpointUpTo(length)?.piece;
  const checkpoint = marker ? owned.use(await store.open(marker))?.data : undefined;
  if (memory.checkpoints && !checkpoint) return undefined;
  const pieces = marker ? [marker] : [];
  const states: Pages[] = [];

  if (whole && memory.rows) {
    const tail = checkpoint?.subarray(STATE_HEADER_BYTES);
    const formats = [memory.rows, storedHeadOf(memory)?.rows ?? []].flat();
    for (const format of formats) {
      const rowsEnd = format.stateBytes(length);
      const own = format === memory.rows ? tail : undefined;
      const state = owned.use(await store.scratch(rowsEnd + (own?.length ?? 0)))?.pages;
      if (!state) return undefined;
      format.writeFrame(state, length);
      if (own) state.write(rowsEnd, own);
      states.push(state);
    }
    let from = 0;
    for (const { piece, end } of match.rows) {
      if (from >= length) break;
      using source = await store.open(piece);
      if (!source) return undefined;
      const range = { start: piece.start, from, to: Math.min(end, length) };
      let offset = 0;
      for (const [index, format] of formats.entries()) {
        const rows = source.data.subarray(offset, offset + piece.tokens.length * format.rowBytes);
        format.writeRows(states[index] as Pages, length, { rows, ...range });
        offset += rows.length;
      }
      pieces.push(piece);
      from = range.to;
      await setImmediate();
    }
  }
  const [state = checkpoint, headState] = states;
  store.touch(pieces);
  const resources = owned.move();
  return { ...need, state, headState, checkpoint, pieces, [Symbol.dispose]: () => resources.dispose() };
}
