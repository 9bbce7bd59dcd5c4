import { SAMPLE_RATE } from "./audio/limits.ts";

/** Loudness is measured in frames of 40 ms. */
const FRAME = SAMPLE_RATE / 25;
/** As power, 80 dB below full scale. */
const INAUDIBLE = 1e-8;
/** Steady noise wavers by up to 1.6 times in power from frame to frame. Speech rises further above it. */
const SPEECH_OVER_NOISE = 2;
/** A click is shorter than this, and a syllable is not. */
const MIN_SPEECH_FRAMES = 3;
/** Kept on each side of speech, for its soft starts and ends. */
const MARGIN_FRAMES = 12;
/** A passage ends at the quietest spot of this length, in the last part of what the model could take. */
const PAUSE_FRAMES = 6;
const PAUSE_SEARCH_SHARE = 0.25;

/** A stretch of audio that a model can take at once. */
export interface AudioPassage {
  /** In seconds from the start of the recording. */
  start: number;
  end: number;
  /** Valid until the next passage. Left out if nobody speaks: models invent words for silence and steady noise. */
  samples?: Float32Array;
}

/** Cuts a recording at its pauses, holding no more than one passage of it. */
export async function* passagesOf(
  next: () => Promise<Float32Array | undefined>,
  maxSeconds: number,
): AsyncGenerator<AudioPassage> {
  const most = Math.floor((maxSeconds * SAMPLE_RATE) / FRAME) * FRAME;
  // One buffer serves every passage. Fresh ones would pile up faster than they are collected.
  let buffer = new Float32Array(2 * most);
  let held = buffer.subarray(0, 0);
  let position = 0;
  let hasEnded = false;
  while (true) {
    while (!hasEnded && held.length <= most) {
      const more = await next();
      hasEnded = !more;
      const length = held.length + (more?.length ?? 0);
      if (length > buffer.length) buffer = new Float32Array(length);
      buffer.set(held);
      buffer.set(more ?? [], held.length);
      held = buffer.subarray(0, length);
    }
    if (held.length === 0) return;
    const { frames, isSpeech } = firstStretch(levelsOf(held.subarray(0, most)), held.length <= most);
    const samples = held.subarray(0, frames * FRAME);
    const start = position / SAMPLE_RATE;
    position += samples.length;
    held = held.subarray(samples.length);
    yield { start, end: position / SAMPLE_RATE, samples: isSpeech ? samples : undefined };
  }
}

/** How many of these frames to take next, and whether they are speech. */
function firstStretch(levels: number[], isLast: boolean): { frames: number; isSpeech: boolean } {
  const audible = levels.filter((level) => level > INAUDIBLE).sort((a, b) => a - b);
  const noise = audible[Math.floor(audible.length / 10)] ?? Number.POSITIVE_INFINITY;
  const loud = levels.flatMap((level, frame) => (level > noise * SPEECH_OVER_NOISE ? [frame] : []));
  if (loud.length < MIN_SPEECH_FRAMES) {
    // Speech may start in the very last frames.
    return { frames: isLast ? levels.length : Math.max(1, levels.length - MARGIN_FRAMES), isSpeech: false };
  }
  const [first, last] = [(loud[0] ?? 0) - MARGIN_FRAMES, (loud.at(-1) ?? 0) + MARGIN_FRAMES];
  if (first > MARGIN_FRAMES) return { frames: first, isSpeech: false };
  if (last < levels.length || isLast) return { frames: last, isSpeech: true };
  return { frames: lastPause(levels), isSpeech: true };
}

function lastPause(levels: number[]): number {
  let quietest = { frame: levels.length, power: Number.POSITIVE_INFINITY };
  for (let end = Math.ceil(levels.length * (1 - PAUSE_SEARCH_SHARE)); end <= levels.length; end++) {
    const power = levels.slice(Math.max(0, end - PAUSE_FRAMES), end).reduce((sum, level) => sum + level, 0);
    if (power <= quietest.power) quietest = { frame: Math.max(1, end - PAUSE_FRAMES / 2), power };
  }
  return quietest.frame;
}

/** The power of each frame between about 300 and 3,000 Hz, where speech is and rumble and hiss mostly are not. */
function levelsOf(samples: Float32Array): number[] {
  const levels: number[] = [];
  let [rumble, moreRumble, band] = [samples[0] ?? 0, 0, 0];
  for (let start = 0; start < samples.length; start += FRAME) {
    let sum = 0;
    const end = Math.min(start + FRAME, samples.length);
    for (let index = start; index < end; index++) {
      const above = (samples[index] as number) - rumble;
      rumble += 0.11 * above;
      moreRumble += 0.11 * (above - moreRumble);
      band += 0.7 * (above - moreRumble - band);
      sum += band * band;
    }
    levels.push(sum / (end - start));
  }
  return levels;
}
