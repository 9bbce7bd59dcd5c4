import type { CacheDivergence } from "../../../sdk/index.ts";
import type { Vocabulary } from "../model/vocabulary.ts";
import type { PieceMatch } from "./pieces.ts";
import type { Sequence } from "./sequence.ts";

const CONTEXT_TOKENS = 12;

/** How far the closest cached prompt agrees with this one, and the text around where they part, if they do. */
export function divergenceOf(
  vocabulary: Vocabulary,
  prompt: readonly number[],
  slots: readonly { slot: Sequence; common: number }[],
  { closest: stored }: PieceMatch,
): { common: number; divergence?: CacheDivergence } {
  const known = slots
    .filter(({ common }) => common > 0)
    .map(({ slot, common }) => ({ common, next: slot.tokens.slice(common, common + CONTEXT_TOKENS) }));
  if (stored) {
    const at = stored.end - stored.piece.start;
    known.push({ common: stored.end, next: [...stored.piece.tokens.subarray(at, at + CONTEXT_TOKENS)] });
  }
  const [closest] = known.sort((a, b) => b.common - a.common || a.next.length - b.next.length);
  if (!closest) return { common: 0 };
  const { common, next } = closest;
  if (next.length === 0 || common === prompt.length) return { common };
  const text = (tokens: readonly number[]): string =>
    vocabulary.decode(tokens.filter((token) => vocabulary.has(token)));
  const divergence = {
    tokenIndex: common,
    before: text(prompt.slice(Math.max(0, common - CONTEXT_TOKENS), common)),
    cached: text(next),
    prompt: text(prompt.slice(common, common + CONTEXT_TOKENS)),
  };
  return { common, divergence };
}
