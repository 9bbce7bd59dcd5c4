// The one policy for a load's window and slots. Every built-in backend uses it, and so does Berth for an estimate.
import type { MemoryPlan, PlanContext } from "../../backend.ts";

export type LoadSize = Pick<MemoryPlan, "contextSize" | "slots" | "sharedTokens">;
export type SizeRequest = Pick<PlanContext, "contextSize" | "slots" | "contextGoal" | "minContextSize">;

export interface Sizing {
  wish: SizeRequest;
  /** Whether slots may draw on one pool of tokens. `always` makes the pool a single window. */
  sharing: "never" | "whenTight" | "always";
  /** A cap on the tokens of all slots together, where nobody asked for more. */
  mostTokens?: number;
  /** Whether to go on to 8, 16 or 32 slots, which share the tokens, where memory allows. */
  manySlots?: boolean;
}

/** Layers leave the GPU before the window goes below this. */
export const USEFUL_WINDOW = 4096;
/** Experts leave the GPU before it goes below this, since a token reads only a few of them. */
export const EXPERTS_WINDOW = 32_768;
export const SMALLEST_WINDOW = 512;
const SLOT_CHOICES = [4, 2, 1];
const MANY_SLOTS = [32, 16, 8];
/** More slots that take no more memory than this count as free, as they are without a recurrent state or a window. */
const FREE_SLOTS_BYTES = 64 * 1024 ** 2;
/** Many slots are seldom all long, so unless someone chose their number, their pool ends at this many windows. */
const MOST_WINDOWS = 8;
const WINDOW_STEP = 256;
/** More slots may cost this share of the window, which is about what rounding does. */
const WINDOW_GIVEN_UP = 0.03;
/** Interpolation needs two tries where memory is linear. After this many it gives way to halving. */
const INTERPOLATED_TRIES = 4;

export function tokensOf({ contextSize, slots, sharedTokens }: LoadSize): number {
  return sharedTokens ?? contextSize * slots;
}

/**
 * The largest number up to `high` whose `spare` is not negative: `high`, a multiple of `step`, or else `low`,
 * which must fit. Each try may take a backend some time, so it makes few.
 */
export function largestFitting(
  low: number,
  high: number,
  step: number,
  spare: (value: number) => number,
): number {
  if (high <= low || spare(high) >= 0) return Math.max(low, high);
  let [fits, fails] = [low, high];
  for (let tries = 0; ; tries++) {
    const [first, last] = [Math.floor(fits / step) + 1, Math.ceil(fails / step) - 1];
    if (first > last) return fits;
    const share = tries < INTERPOLATED_TRIES ? spare(fits) / (spare(fits) - spare(fails)) : 0.5;
    const guess = step * Math.min(last, Math.max(first, Math.floor((fits + share * (fails - fits)) / step)));
    if (spare(guess) >= 0) fits = guess;
    else fails = guess;
  }
}

function sizeOf(
  { wish, sharing }: Sizing,
  contextSize: number,
  slots: number,
  tokens = contextSize,
): LoadSize {
  if (sharing === "always") return { contextSize, slots, sharedTokens: contextSize };
  // Whoever sets both sizes means that many whole windows.
  const isSeparate = sharing === "never" || (wish.contextSize !== undefined && wish.slots !== undefined);
  return isSeparate || tokens >= contextSize * slots
    ? { contextSize, slots }
    : { contextSize, slots, sharedTokens: tokens };
}

/** The least that keeps what was set, with a window of `floor` where that is open. */
export function leastSize(sizing: Sizing, floor: number): LoadSize {
  const { contextSize, slots, contextGoal, minContextSize } = sizing.wish;
  return sizeOf(sizing, contextSize ?? Math.max(minContextSize, Math.min(floor, contextGoal)), slots ?? 1);
}

/**
 * Grows `least` in order: one long window, then more requests at once, then room for each. `spare` gives the
 * bytes that a size leaves free. Room beyond one window takes half of those at most, so that another model fits.
 */
export function grownSize(sizing: Sizing, least: LoadSize, spare: (size: LoadSize) => number): LoadSize {
  const { wish, sharing, mostTokens = Number.POSITIVE_INFINITY } = sizing;
  if (spare(least) < 0) return least;
  const windowWith = (slots: number, low: number, high: number): number =>
    largestFitting(low, high, WINDOW_STEP, (window) => spare(sizeOf(sizing, window, slots)));
  const longest = windowWith(least.slots, least.contextSize, wish.contextSize ?? wish.contextGoal);

  const isCapped = longest < (wish.contextSize ?? wish.contextGoal);
  const shortened = Math.ceil((longest * (1 - WINDOW_GIVEN_UP)) / WINDOW_STEP) * WINDOW_STEP;
  const shortest = isCapped ? Math.max(least.contextSize, Math.min(longest, shortened)) : longest;
  const kept = sharing === "never" ? spare(sizeOf(sizing, longest, least.slots)) / 2 : 0;
  const choices = wish.slots === undefined ? SLOT_CHOICES : [];
  const few = choices.find((count) => spare(sizeOf(sizing, shortest, count)) >= kept) ?? least.slots;
  const window = windowWith(few, shortest, longest);
  const pool = Math.min(mostTokens, window * (wish.slots ?? MOST_WINDOWS));
  const mostOf = (slots: number): number =>
    window < longest || isCapped ? window : Math.min(window * slots, pool);
  const spareWith = (slots: number, tokens = window): number => spare(sizeOf(sizing, window, slots, tokens));
  const half = spareWith(few) / 2;

  const isAffordable = (slots: number): boolean =>
    spareWith(slots) >= Math.max(0, spareWith(few) - FREE_SLOTS_BYTES) ||
    // Slots that cost memory must leave room for a second long conversation.
    (mostOf(slots) >= 2 * window && spareWith(slots, 2 * window) >= half);
  const mayAdd = sizing.manySlots && sharing !== "never" && few === choices[0];
  const slots = (mayAdd && MANY_SLOTS.find(isAffordable)) || few;
  const tokens = largestFitting(
    window,
    mostOf(slots),
    16 * WINDOW_STEP,
    (tried) => spareWith(slots, tried) - half,
  );
  return sizeOf(sizing, window, slots, tokens);
}
