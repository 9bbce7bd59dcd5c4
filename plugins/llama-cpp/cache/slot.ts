import type { Pages } from "../native/pages.ts";
import { type ContextMemory, storedHeadOf } from "./memory.ts";
import { Sequence } from "./sequence.ts";
import { Shadow } from "./shadow.ts";

/** A sequence that serves one request at a time, and keeps its state for the next. */
export class Slot extends Sequence {
  busy = false;
  /** False while it holds a prompt that must not be shared or kept. */
  shareable = true;
  /** Whose conversation it holds: the API key's scope, as `PieceStore.scopeOf` names it. */
  scope = "";
  promptLength = 0;
  /** Counts the requests of all slots. It changes when another request takes over what the slot holds. */
  lastUse = 0;
  readonly shadow: Shadow | undefined;

  constructor(memory: ContextMemory, id: number) {
    super(memory, id);
    this.shadow = memory.head && new Shadow(memory.head, this);
  }

  /** Its shadow, if the store keeps the head's rows beside the model's. */
  get storedShadow(): Shadow | undefined {
    return storedHeadOf(this.memory) && this.shadow;
  }

  protected override forget(length: number): void {
    super.forget(length);
    this.shadow?.follow();
  }

  override async copy(
    source: Slot,
    length: number,
    checkpoint: Uint8Array | undefined,
    scratch?: Pages,
  ): Promise<void> {
    await super.copy(source, length, checkpoint, scratch);
    if (!source.shadow || this.length === 0) return;
    await source.shadow.catchUp();
    await this.shadow?.copy(source.shadow, length, undefined);
  }
}
