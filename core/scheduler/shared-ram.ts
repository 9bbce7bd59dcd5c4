// A GPU that shares the RAM takes its memory at once, and its own "free" figure ignores other programs.
import { formatBytes } from "../../spec/units.ts";
import { availableRam } from "../runtime/ram.ts";
import type { MachineMemory, Shape } from "./memory-plan.ts";
import type { Room } from "./room.ts";

const MIB = 1024 ** 2;
/** RAM that is kept free, so that the system need not swap. */
const HEADROOM_BYTES = 512 * MIB;
/** Free RAM is rounded to this, since it changes all the time and each new figure would need a new plan. */
const STEP_BYTES = 256 * MIB;
/** The room that is kept for an answer whose request sets no limit. */
const ANSWER_TOKENS = 8192;

/** The part of the room's RAM that other programs leave now, if a GPU shares it. What is `ours` can be had too. */
export async function ramLeftIn(room: Room, ours: readonly MachineMemory[]): Promise<number> {
  const available = room.devices.some(({ unified }) => unified) ? await availableRam() : undefined;
  if (available === undefined) return room.ramBytes;
  const bytes = ours.reduce((sum, { ramBytes }) => sum + ramBytes, available - HEADROOM_BYTES);
  return Math.min(room.ramBytes, Math.max(0, Math.floor(bytes / STEP_BYTES) * STEP_BYTES));
}

export function swapWarning({ memory }: Shape, ramLeft: number): string | undefined {
  if (memory.ramBytes <= ramLeft) return undefined;
  const [needed, left] = [memory.ramBytes, ramLeft].map((bytes) => formatBytes(bytes));
  return `It needs ${needed} of RAM, and other programs leave ${left}, so the system may swap. Close some, or choose a smaller model.`;
}

/**
 * The window to load again with, if a request needs more than a model was given and clients were promised more.
 * It at least doubles, so that a long conversation causes few loads.
 */
export function windowToGrowTo(
  shape: Shape,
  promptTokens: number,
  maxTokens: number | undefined,
): number | undefined {
  const { contextSize, promisedContext = contextSize } = shape;
  const needed = promptTokens + (maxTokens ?? Math.min(ANSWER_TOKENS, contextSize / 2));
  if (needed <= contextSize || promisedContext <= contextSize) return undefined;
  return Math.min(promisedContext, Math.max(Math.ceil(needed), 2 * contextSize));
}
