import { BerthError } from "../../spec/errors.ts";
import type { BlobDescriptor } from "../store/types.ts";
import type { Emit } from "./events.ts";
import { ExhaustedError } from "./http/retry.ts";
import { eachAtOnce } from "./pacing.ts";
import type { Session } from "./session.ts";

export interface NamedBlob extends BlobDescriptor {
  name?: string;
}

/** Where an artifact goes. It is made with the means to read the other end. */
export interface CopyTarget<Result> {
  /** Ends the message when the network has failed for good. */
  nextStep: string;
  /** How many of the blob's bytes are here from an earlier try, or `all` if it is whole. */
  holds(blob: BlobDescriptor, signal: AbortSignal): Promise<number | "all">;
  /** May refuse before anything moves. */
  expect?(bytes: number): Promise<void>;
  /** Moves the blob and verifies it, reporting how many of its bytes are here. */
  receive(blob: NamedBlob, report: (bytes: number) => void, signal: AbortSignal): Promise<void>;
  /** Writes the manifest and its name. */
  commit(): Promise<Result>;
}

const REPORT_EVERY_MS = 100;

/** Copies the blobs that the target lacks, and then the manifest, so that no one sees half an artifact. */
export async function copy<Result>(
  blobs: readonly NamedBlob[],
  target: CopyTarget<Result>,
  session: Session,
  emit: Emit = () => undefined,
): Promise<{ result: Result; cached: boolean }> {
  const pool = { limit: session.tuning.connections, signal: session.signal };
  const held = new Map<NamedBlob, number>();
  await eachAtOnce(blobs, pool, async (blob, signal) => {
    const bytes = await target.holds(blob, signal);
    if (bytes !== "all") held.set(blob, bytes);
  });
  const needed = blobs.filter((blob) => held.has(blob));
  await target.expect?.(needed.reduce((sum, blob) => sum + blob.size - (held.get(blob) ?? 0), 0));

  const total = blobs.reduce((sum, blob) => sum + blob.size, 0);
  const meters = needed.map((blob) => new Meter(blob, total, emit));
  for (const meter of meters) meter.report(held.get(meter.blob) ?? 0);
  await eachAtOnce(meters, pool, async (meter, signal) => {
    await target
      .receive(meter.blob, (bytes) => meter.report(bytes), signal)
      .catch((error) => {
        if (!(error instanceof ExhaustedError)) throw error;
        throw new BerthError(error.code, `${error.message} ${target.nextStep}`, { details: error.details });
      });
    meter.finish();
  });
  return { result: await target.commit(), cached: needed.length === 0 };
}

class Meter {
  private shown = -1;
  private shownAt = -Infinity;

  constructor(
    readonly blob: NamedBlob,
    private readonly total: number,
    private readonly emit: Emit,
  ) {}

  report(bytes: number): void {
    const current = Math.min(bytes, this.blob.size - 1);
    if (current > this.shown && performance.now() - this.shownAt >= REPORT_EVERY_MS) this.show(current);
  }

  finish(): void {
    this.show(this.blob.size);
  }

  private show(current: number): void {
    const { digest, name, size } = this.blob;
    [this.shown, this.shownAt] = [current, performance.now()];
    this.emit({ type: "progress", digest, name, size, current, total: this.total });
  }
}
