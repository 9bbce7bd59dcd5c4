import type { CacheDivergence } from "../../../sdk/index.ts";
import type { Mutex } from "../../shared/mutex.ts";
import { divergenceOf } from "./divergence.ts";
import type { ContextMemory } from "./memory.ts";
import type { PieceMatch } from "./pieces.ts";
import { choosePlacement, type SlotView, type TransferCosts } from "./placement.ts";
import { Saver } from "./saver.ts";
import { cellsOf } from "./sequence.ts";
import { Slot } from "./slot.ts";
import { type Need, type Staged, stage } from "./staged.ts";
import type { PieceStore } from "./store.ts";
import { commonLength, type ImageSpan, wholePrefix } from "./tokens.ts";

export interface CacheRequest {
  /** The prompt, and for a request that was parked, its answer so far. */
  tokens: readonly number[];
  images: readonly ImageSpan[];
  scope: string | undefined;
  cacheable: boolean;
  /** For one of several questions about a state, the next of which may write over what follows the state. */
  question?: { stateLength: number };
}

/** What the cache knew of a prompt. */
export interface Closest {
  /** How far the closest cached prompt agreed, which can be more than could be reused. */
  common: number;
  divergence?: CacheDivergence;
}

type View = SlotView & { slot: Slot };

/** How far the filling of a slot has come. */
interface Filling {
  slot: Slot;
  request: CacheRequest;
  tries: number;
  /** Whether the conversation that the slot held has been saved. */
  saved?: boolean;
  staged?: Staged;
  closest: Closest;
}

/** Slow work that must come before a slot is filled. It runs outside the mutex, so that steps go on. */
type Chore = () => Promise<unknown>;

/** A copy within one device's memory moves this many cells in the time of one token. */
const CELLS_PER_TOKEN = 800;
/** A request does without the store once it has had to wait for it this many times. */
const STORE_TRIES = 6;

/** The slots, and every way of getting a prompt's prefix into one: from live cells, from RAM, and from disk. */
export class PromptCache {
  readonly slots: readonly Slot[];
  readonly saver: Saver;
  /** Called when an idle slot has been emptied. */
  onRoom = (): void => {};
  readonly #memory: ContextMemory;
  readonly #store: PieceStore;
  readonly #mutex: Mutex;
  readonly #costs: TransferCosts;
  #uses = 0;
  /** The emptying of an idle slot, while that is under way. */
  #displacement: Promise<void> | undefined;

  constructor(memory: ContextMemory, store: PieceStore, mutex: Mutex) {
    const { shared, checkpoints, contextSize, sequences, hasSpare, weights } = memory;
    this.slots = Array.from({ length: sequences - (hasSpare ? 1 : 0) }, (_, id) => new Slot(memory, id));
    this.saver = new Saver(memory, store, mutex);
    this.#memory = memory;
    this.#store = store;
    this.#mutex = mutex;
    // Costs are in tokens evaluated. Moving a sliding window or a recurrent state costs much even for a short prompt.
    const fixed = checkpoints ? 64 : 8;
    const copy = fixed + (shared ? 0 : contextSize / CELLS_PER_TOKEN);
    this.#costs = { copy, restore: (length) => fixed + length / (weights.offloaded ? 8 : 64) };
  }

  #match({ tokens, scope, cacheable }: CacheRequest): PieceMatch {
    return this.#store.match(this.#store.scopeOf(scope), cacheable ? tokens : []);
  }

  #views({ tokens, scope, cacheable }: CacheRequest, match: PieceMatch): View[] {
    const own = this.#store.scopeOf(scope);
    return this.slots.map((slot) => {
      const common =
        cacheable && slot.shareable && slot.scope === own ? commonLength(slot.tokens, tokens) : 0;
      // The last token is always evaluated, for its logits.
      const usable = wholePrefix(tokens, Math.min(common, tokens.length - 1));
      const checkpointed = match.checkpointUpTo(usable)?.end ?? 0;
      return {
        slot,
        busy: slot.busy,
        length: slot.length,
        promptLength: Math.min(slot.promptLength, slot.length),
        common,
        reach: usable >= slot.floor ? usable : checkpointed,
        copyReach: usable >= slot.checkpointFloor ? usable : checkpointed,
        age: this.#uses - slot.lastUse,
      };
    });
  }

  #storedReach({ tokens }: CacheRequest, match: PieceMatch): number {
    const { rows, checkpoints } = this.#memory;
    const limit = wholePrefix(tokens, Math.min(tokens.length - 1, rows ? match.rowsEnd : tokens.length));
    return checkpoints ? (match.checkpointUpTo(limit)?.end ?? 0) : limit;
  }

  /** Whether a copy of `length` tokens, once another slot has them, would beat what there is now. */
  isWorthAwaiting(request: CacheRequest, length: number): boolean {
    const match = this.#match(request);
    const idle = this.#views(request, match).filter((view) => !view.busy);
    const now = choosePlacement(idle, this.#storedReach(request, match), this.#costs)?.reach ?? 0;
    return length - this.#costs.copy > now;
  }

  /** Takes the idle slot that suits a request best. There must be one. */
  reserve(request: CacheRequest): Slot {
    const views = this.#views(request, this.#match(request));
    const slot = choosePlacement(views, 0, this.#costs)?.target.slot;
    if (!slot) throw new Error("no slot is free");
    slot.busy = true;
    return slot;
  }

  /** Leaves in a reserved slot the longest prefix of the prompt that is to be had. It takes turns with the steps. */
  async fill(slot: Slot, request: CacheRequest): Promise<Closest> {
    if (request.cacheable) await this.#store.refresh(this.#store.scopeOf(request.scope));
    const filling: Filling = { slot, request, tries: 0, closest: { common: 0 } };
    try {
      for (; ; filling.tries++) {
        const chore = await this.#mutex.hold(() => this.#place(filling));
        if (!chore) return filling.closest;
        await chore();
      }
    } finally {
      filling.staged?.[Symbol.dispose]();
      this.#store.tidy();
    }
  }

  /** Fills the slot, or says what must be done first. Other slots move on meanwhile, so each try chooses anew. */
  async #place(filling: Filling): Promise<Chore | undefined> {
    const { slot, staged } = filling;
    const request = {
      ...filling.request,
      cacheable: filling.request.cacheable && filling.tries < STORE_TRIES,
    };
    const { tokens, images } = request;
    const scope = this.#store.scopeOf(request.scope);
    const match = this.#match(request);
    const views = this.#views(request, match).map((view) => ({ ...view, busy: view.slot !== slot }));
    const stored = Math.max(
      this.#storedReach(request, match),
      staged?.whole && request.cacheable ? staged.length : 0,
    );
    const { source, reach = 0, evicts } = choosePlacement(views, stored, this.#costs) ?? {};
    const donor = source === "store" ? undefined : (source?.slot ?? slot);
    const closest = divergenceOf(this.#memory.weights.vocabulary, tokens, views, match);
    if (closest.common >= filling.closest.common) filling.closest = closest;

    const pending =
      request.cacheable && this.saver.pendingFor(scope, tokens, Math.max(reach, closest.common));
    if (pending) return () => pending;
    if (evicts && !filling.saved && this.saver.isWorthSaving(slot)) {
      filling.saved = true;
      return () => (donor === slot && reach > 0 ? this.saver.keep(slot) : this.saver.displace(slot));
    }
    const floor = donor === slot ? slot.floor : this.#memory.checkpoints ? Number.POSITIVE_INFINITY : 0;
    const need = { length: reach, whole: !donor };
    if (reach > 0 && (!donor || reach < floor) && (staged?.length !== reach || staged.whole !== need.whole)) {
      if (donor && donor !== slot && reach >= donor.checkpointFloor)
        await this.saver.checkpoint(donor, false);
      return () => this.#stage(filling, need);
    }
    if (donor !== slot) slot.clear();
    const lacksCells = !donor && this.cellsBeside([]).free < reach;
    if (lacksCells && this.slots.some(isDisplaceable)) return () => this.#makeRoom(reach);

    slot.images = images;
    if (!donor && staged?.state && !lacksCells) await this.#restore(slot, tokens, staged, staged.state);
    else if (donor && donor !== slot) await this.#copy(donor, slot, reach, staged?.checkpoint);
    else if (donor && reach > 0 && reach < floor) await slot.rewind(reach, staged?.checkpoint);
    else slot.trim(reach);
    const shareable = filling.request.cacheable;
    const promptLength = filling.request.question?.stateLength ?? tokens.length;
    Object.assign(slot, { shareable, scope, promptLength, lastUse: ++this.#uses });
    return undefined;
  }

  async #stage(filling: Filling, need: Need): Promise<void> {
    filling.staged?.[Symbol.dispose]();
    filling.staged = undefined;
    filling.staged = await stage(this.#memory, this.#store, this.#match(filling.request), need);
  }

  /** Between separate cells llama.cpp copies all of them, used or not, which only a GPU does in a moment. */
  async #copy(source: Slot, target: Slot, length: number, checkpoint: Uint8Array | undefined): Promise<void> {
    const { context, shared, weights } = this.#memory;
    const bytes = shared || weights.offloaded ? undefined : context.stateSize(source.id, "whole");
    using scratch =
      bytes !== undefined && this.#store.hasRoomFor(bytes) ? await this.#store.scratch(bytes) : undefined;
    await target.copy(source, length, checkpoint, scratch?.pages);
  }

  async #restore(
    slot: Slot,
    tokens: readonly number[],
    { length, pieces, headState }: Staged,
    state: NonNullable<Staged["state"]>,
  ): Promise<void> {
    await slot.restore(tokens.slice(0, length), state);
    if (headState && slot.length > 0) await slot.shadow?.restore(slot.tokens, headState);
    // A failed restore leaves the slot empty, and usually means that the pieces are bad. But while other slots hold
    // cells, the sliding-window layers may just have been full, so the pieces are kept.
    const crowded = this.#memory.shared && this.slots.some(({ length }) => length > 0);
    if (slot.length === 0 && !crowded) for (const piece of pieces) await this.#store.reject(piece);
  }

  /** The pool's free cells, and those that are held but not by the slots `inUse`. */
  cellsBeside(inUse: readonly Slot[]): { free: number; idle: number } {
    const { shared, cells } = this.#memory;
    if (!shared) return { free: Number.POSITIVE_INFINITY, idle: 0 };
    const held = cellsOf(this.slots);
    return { free: cells - held, idle: held - cellsOf(inUse) };
  }

  async #makeRoom(cells: number): Promise<void> {
    while (this.cellsBeside([]).free < cells && this.slots.some(isDisplaceable))
      await (this.canDisplace ? this.displaceIdle() : this.#displacement);
  }

  get canDisplace(): boolean {
    return !this.#displacement && this.slots.some(isDisplaceable);
  }

  /** Empties the idle slot that was used longest ago. */
  displaceIdle(): Promise<void> {
    const [oldest] = this.slots.filter(isDisplaceable).sort((a, b) => a.lastUse - b.lastUse);
    this.#displacement = Promise.resolve(oldest && this.saver.displace(oldest)).finally(() => {
      this.#displacement = undefined;
      this.onRoom();
    });
    return this.#displacement;
  }

  /** Ends a request's use of a slot. The caller must hold the context's mutex. */
  release(slot: Slot): void {
    slot.busy = false;
    const unfinished = slot.images.find(
      ({ start, length }) => start < slot.length && slot.length < start + length,
    );
    if (!slot.shareable) slot.clear();
    else if (unfinished) slot.trim(unfinished.start);
  }

  /** Writes every slot's conversation to the disk, as the model unloads. */
  async close(): Promise<void> {
    for (const slot of this.#store.disk ? this.slots.toSorted((a, b) => a.lastUse - b.lastUse) : []) {
      await this.saver.displace(slot);
      await this.saver.settle();
    }
    await this.saver.settle();
    await this.#store.flush();
    await this.#store.clear();
  }

  /** A slot in use is dropped when its request ends. */
  async clear(): Promise<void> {
    await this.#mutex.hold(async () => {
      for (const slot of this.slots) {
        slot.shareable = false;
        if (!slot.busy) slot.clear();
      }
    });
    await this.saver.abandon();
    await this.#store.clear();
  }
}

const isDisplaceable = (slot: Slot): boolean => !slot.busy && slot.length > 0;
