/** How one slot relates to a new prompt, in tokens. */
export interface SlotView {
  busy: boolean;
  length: number;
  /** The length of the prompt that it last served, without the answer. */
  promptLength: number;
  /** How far it agrees with the new prompt. */
  common: number;
  /** How many of those common tokens can be reused: by going on in this slot, and by copying it to another. */
  reach: number;
  copyReach: number;
  /** How many requests have started since the last one in this slot. */
  age: number;
}

/** What it costs to fill a slot from another, and from the store, in tokens that could be evaluated instead. */
export interface TransferCosts {
  copy: number;
  restore(length: number): number;
}

export interface SlotChoice<Slot> {
  target: Slot;
  /** Whether the target holds another conversation, which is worth saving first. */
  evicts: boolean;
  /** Where a longer prefix than the target's own comes from. */
  source?: Slot | "store";
  reach: number;
}

/** Templates respell the end of a turn once it is history, so a next turn may differ by this much. */
const CONTINUATION_SLACK = 64;
/** A conversation's worth halves after this many other requests, or a long abandoned one would keep its slot. */
const HALF_LIFE = 8;

function continues({ promptLength, common }: SlotView): boolean {
  return promptLength - common <= Math.min(CONTINUATION_SLACK, common);
}

function loss(slot: SlotView): number {
  return continues(slot) ? 0 : (slot.length - slot.common) * 0.5 ** (slot.age / HALF_LIFE);
}

/** Takes the idle slot with the least to lose, and fills it from wherever the most work is saved. */
export function choosePlacement<Slot extends SlotView>(
  slots: readonly Slot[],
  storedReach: number,
  costs: TransferCosts,
): SlotChoice<Slot> | undefined {
  const [target] = slots.filter((slot) => !slot.busy).sort((a, b) => loss(a) - loss(b) || b.reach - a.reach);
  if (!target) return undefined;
  const sources: { source: Slot | "store"; reach: number; cost: number }[] = slots
    .filter((slot) => slot !== target)
    .map((slot) => ({ source: slot, reach: slot.copyReach, cost: costs.copy }));
  sources.push({ source: "store", reach: storedReach, cost: costs.restore(storedReach) });

  const evicts = !continues(target);
  // Keeping a short prefix of a conversation that must be saved first is not worth it, since a slot that is not
  // emptied may have to be read out whole.
  const reach = evicts && target.reach < costs.restore(target.length) - costs.restore(0) ? 0 : target.reach;
  let best: SlotChoice<Slot> = { target, evicts, reach };
  let saved = reach;
  for (const { cost, ...offer } of sources) {
    if (offer.reach - cost <= saved) continue;
    best = { ...best, ...offer };
    saved = offer.reach - cost;
  }
  return best;
}
