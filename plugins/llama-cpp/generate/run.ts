import type { Slot } from "../cache/slot.ts";
import type { EncodedTile } from "../vision/projector.ts";
import type { PromptImage } from "../vision/vision.ts";
import type { Job } from "./job.ts";

/** A job at work in a slot, which holds a prefix of the job's tokens. */
export class Run {
  readonly job: Job;
  readonly slot: Slot;
  /** Lengths at which a step must end, to take a checkpoint or to let another slot copy; true if it is to last. */
  readonly pauses = new Map<number, boolean>();
  /** How many tokens the cache put in the slot. Undefined while it is still at that. */
  cached: number | undefined;
  /** The image that the slot has reached, and its vectors once the projector has made them. */
  image: { span: PromptImage; encoded?: EncodedTile } | undefined;

  constructor(job: Job, slot: Slot) {
    this.job = job;
    this.slot = slot;
  }

  /** Tokens to evaluate before the next can be sampled. */
  get backlog(): number {
    return this.job.tokens.length - this.slot.length;
  }

  /**
   * How many of them one step could take: it stops at a pause, and at either end of an image. A prompt that is being
   * scored needs a row of logits for each token, and a step has few rows.
   */
  get ready(): number {
    const { job, slot, image } = this;
    if (image && !image.encoded) return 0;
    const ends = [
      ...this.pauses.keys(),
      ...(job.scores?.isPending ? [slot.length + job.scores.tokensPerStep] : []),
      ...job.images.flatMap(({ start, length }) => [start, start + length]),
    ];
    return Math.min(job.tokens.length, ...ends.filter((end) => end > slot.length)) - slot.length;
  }

  /** Has the image that the slot has reached encoded, if there is one. `onReady` follows that. */
  prepareImage(onReady: () => void): void {
    const { length } = this.slot;
    const span = this.job.images.find(
      (image) => image.start <= length && length < image.start + image.length,
    );
    if (span === this.image?.span) return;
    const image: Run["image"] = span && { span };
    this.image = image;
    image?.span
      .encode()
      .then((encoded) => Object.assign(image, { encoded }))
      .catch((error: unknown) => this.job.outbox.fail(error))
      .finally(onReady);
  }
}
