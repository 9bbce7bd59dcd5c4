import { BerthError } from "../../../sdk/index.ts";

/** What every model here listens to, in one channel. */
export const SAMPLE_RATE = 16_000;

/** A working day. It also bounds the work that a small file of highly compressed audio can ask for. */
const MAX_HOURS = 12;
export const MAX_AUDIO_SECONDS = MAX_HOURS * 3600;

export function checkDuration(seconds: number): void {
  if (seconds <= MAX_AUDIO_SECONDS) return;
  throw new BerthError(
    "too_large",
    `The audio is longer than the limit of ${MAX_HOURS} hours. Send it in parts.`,
  );
}
