import type { ContextShape } from "../model/layout.ts";
import type { Weights } from "../model/weights.ts";
import type { Context, StateKind } from "../native/context.ts";
import { RowFormat, STATE_HEADER_BYTES } from "./row-format.ts";

/** A native context, and what its kind of memory allows. */
export interface ContextMemory extends ContextShape {
  weights: Weights;
  context: Context;
  /** The most tokens that one sequence may hold. */
  contextSize: number;
  /** Whether a sequence can drop its newest tokens. A recurrent state cannot, as it sums up all that came before. */
  trims: boolean;
  /** For a recurrent state: how many tokens of the last step it can still drop. */
  rollback: number;
  /** How many tokens its sliding-window layers keep, if it has such layers. */
  window: number | undefined;
  /** The layout of the part of a state that has a row for each token, which is plain attention's. */
  rows: RowFormat | undefined;
  /** Set if a state also has a part that is valid at one length only. Going back then needs a saved copy of that part. */
  checkpoints: StateKind | undefined;
  /** The memory of the model's draft head, which follows this one through the cache. */
  head?: ContextMemory;
}

/** The head's memory, if its rows are saved in the same pieces as the model's. Other heads start afresh. */
export function storedHeadOf({ rows, head }: ContextMemory): ContextMemory | undefined {
  return rows && head?.rows && !head.checkpoints ? head : undefined;
}

/** The bytes that one token takes in a piece. */
export function storedRowBytes(memory: ContextMemory): number {
  return (memory.rows?.rowBytes ?? 0) + (storedHeadOf(memory)?.rows?.rowBytes ?? 0);
}

const PROBE_TOKENS = 2;
const ATTENTION_TENSOR = /\.attn_(output|o)/;
const WHOLE_STATES =
  "Its state cannot be cut into pieces, so the prompt cache saves it whole, which takes more time and room.";

/** With a `target`, it is the memory of that context's draft head. */
export async function createMemory(
  weights: Weights,
  shape: ContextShape,
  contextSize: number,
  target?: Context,
): Promise<ContextMemory> {
  const context = await weights.createContext(shape, target);
  try {
    const window = weights.native.c.llama_model_n_swa(weights.pointer) || undefined;
    const { rollback } = context;
    const kind = await probe(context);
    if (!kind.rows && weights.facts.tensors.some(({ name }) => ATTENTION_TENSOR.test(name)) && !target)
      weights.fallBack(WHOLE_STATES);
    return { ...shape, weights, context, contextSize, window, rollback, ...kind };
  } catch (error) {
    await context[Symbol.asyncDispose]();
    throw error;
  }
}

/** Finds out what kind of memory a context has by evaluating two tokens. That also pages the weights in. */
async function probe(context: Context): Promise<Pick<ContextMemory, "trims" | "rows" | "checkpoints">> {
  await context.evaluate([{ sequence: 0, position: 0, tokens: new Array(PROBE_TOKENS).fill(0), outputs: 0 }]);
  const stateOf = async (kind: StateKind): Promise<Buffer> => {
    const state = Buffer.alloc(context.stateSize(0, kind));
    await context.readState(0, kind, state);
    return state;
  };
  const [whole, partial] = [await stateOf("whole"), await stateOf("partial")];
  const trims = context.rollback === 0 && context.remove(0, 1);
  context.remove(0, -1);

  // Where there is no partial state, llama.cpp gives the whole one for it.
  const tail = whole.length === partial.length ? Buffer.alloc(0) : partial.subarray(STATE_HEADER_BYTES);
  const head = whole.subarray(0, whole.length - tail.length);
  const splits = whole.subarray(head.length).equals(tail) && (trims || tail.length > 0);
  const rows = splits ? RowFormat.learn(head, PROBE_TOKENS) : undefined;
  if (!rows) return { trims, rows, checkpoints: "whole" };
  return { trims, rows, checkpoints: tail.length > 0 ? "partial" : undefined };
}
