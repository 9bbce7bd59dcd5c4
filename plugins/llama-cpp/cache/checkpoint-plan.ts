import { wholePrefix } from "./tokens.ts";

/** A checkpoint closer than this to the one before saves less than it costs. */
const MIN_GAP = 32;
/** Bounds the work lost when a prompt changes in the middle of a long message. */
const PERIOD = 4096;
/** A question after a long document is seldom longer than this. */
const QUESTION_TOKENS = 128;
/** The end of a text may be tokenized otherwise once it is continued. */
const TAIL_TOKENS = 4;
/** A template's opening of the answer is never longer than this. */
const MAX_OPENING_TOKENS = 32;

export interface PlannedCheckpoint {
  length: number;
  /** Whether other conversations are likely to start from it, so that it is worth its room on disk. */
  lasting: boolean;
}

/**
 * The lengths at which to checkpoint a prompt: where a later one is likely to part from it. Those are the ends
 * of the system text and tools and of the last two messages, and where this prompt parted from an earlier one.
 */
export function planCheckpoints(
  prompt: readonly number[],
  endTokens: ReadonlySet<number>,
  { cached, common, landmarks }: { cached: number; common: number; landmarks: readonly number[] },
): PlannedCheckpoint[] {
  const turnEnds = prompt.flatMap((token, index) => (endTokens.has(token) ? [index] : []));
  const lastEnd = turnEnds.at(-1) ?? 0;
  const tail = prompt.length - lastEnd <= MAX_OPENING_TOKENS ? lastEnd : prompt.length - TAIL_TOKENS;
  const shared = landmarks.length > 0 ? [...landmarks] : [turnEnds[0] ?? 0];
  const preambleEnd = Math.max(...shared);
  if (common < preambleEnd) shared.push(common);
  const wanted = [...shared, common, turnEnds.at(-2) ?? 0];
  for (let length = PERIOD; length < tail; length += PERIOD) wanted.push(length);
  if (tail - Math.max(cached, ...wanted) > 2 * QUESTION_TOKENS) {
    wanted.push(tail - QUESTION_TOKENS);
    // A document that opens a conversation is often asked about again in another.
    if (tail - QUESTION_TOKENS > 2 * Math.max(cached, turnEnds.at(-2) ?? 0))
      shared.push(tail - QUESTION_TOKENS);
  }

  const planned: PlannedCheckpoint[] = [];
  for (const wish of wanted.sort((a, b) => a - b)) {
    const [length, lasting, last] = [wholePrefix(prompt, wish), shared.includes(wish), planned.at(-1)];
    if (length >= tail) break;
    if (length - (last?.length ?? cached) >= MIN_GAP) planned.push({ length, lasting });
    else if (last) last.lasting ||= lasting;
  }
  const end = wholePrefix(prompt, tail);
  // An image that opens a conversation is often asked about again in another, too.
  const opensWithImage = cached <= preambleEnd && prompt.some((token) => token < 0);
  const last = { length: end, lasting: opensWithImage || shared.includes(tail) };
  return end > cached && end >= MIN_GAP ? [...planned, last] : planned;
}
