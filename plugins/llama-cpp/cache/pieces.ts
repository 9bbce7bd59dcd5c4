import { createHash } from "node:crypto";
import { commonLength, wholePrefix } from "./tokens.ts";

/**
 * Part of a state. It serves any prompt that begins with the `start` tokens behind `prefix`, for as far as the
 * prompt goes on with `tokens`: `rows` give those tokens' rows, and a `checkpoint` any length in that range.
 */
export interface Piece {
  /** Its file's name, made from all of the next five fields. */
  name: string;
  scope: string;
  kind: "rows" | "checkpoint";
  prefix: string;
  start: number;
  tokens: Int32Array;
  bytes: number;
  /** Its bytes, while it is in RAM. */
  data?: Uint8Array;
  onDisk: boolean;
  /** When to write it: in the background, when it leaves RAM, or never. */
  write: "soon" | "late" | "never";
  /** A checkpoint that other conversations are likely to start from. */
  lasting?: boolean;
  usedAt: number;
  /** How many are reading `data`. */
  readers: number;
}

export type PieceKey = Pick<Piece, "scope" | "kind" | "prefix" | "start" | "tokens">;

export const endOf = ({ start, tokens }: PieceKey): number => start + tokens.length;

export function shortHash(text: string, digits: number): string {
  return createHash("sha256").update(text).digest("hex").slice(0, digits);
}

export function nameOf({ scope, kind, prefix, start, tokens }: PieceKey): string {
  return `${scope}-${createHash("sha256").update(`${kind} ${prefix} ${start}`).update(tokens).digest("hex").slice(0, 24)}`;
}

/** Hashes ever longer prefixes of some tokens, in one pass. */
export function prefixHasher(tokens: ArrayLike<number>): (length: number) => string {
  const all = Int32Array.from(tokens);
  const hash = createHash("sha256");
  let latest = { length: -1, digest: "" };
  return (length) => {
    if (length === latest.length) return latest.digest;
    hash.update(all.subarray(Math.max(0, latest.length), length));
    latest = { length, digest: hash.copy().digest("hex").slice(0, 32) };
    return latest.digest;
  };
}

/** A piece that serves a prompt up to `end`. */
export interface Hit {
  piece: Piece;
  end: number;
}

/** What a set of pieces has for one prompt. */
export class PieceMatch {
  /** They cover the prompt from its start, each going further than the one before. */
  readonly rows: Hit[] = [];
  readonly checkpoints: Hit[] = [];
  /** The piece that agrees furthest with the prompt. */
  readonly closest: Hit | undefined;
  readonly #prompt: readonly number[];

  constructor(pieces: Iterable<Piece>, prompt: readonly number[]) {
    this.#prompt = prompt;
    const candidates = [...pieces].filter(({ start }) => start <= prompt.length);
    const hashOf = candidates.length > 0 ? prefixHasher(prompt) : () => "";
    for (const piece of candidates.sort((a, b) => a.start - b.start)) {
      if (piece.prefix !== hashOf(piece.start)) continue;
      const hit = { piece, end: piece.start + commonLength(piece.tokens, prompt, piece.start) };
      const lead = hit.end - (this.closest?.end ?? -1);
      if (piece.kind === "checkpoint") this.checkpoints.push(hit);
      else if (piece.start <= this.rowsEnd && hit.end > this.rowsEnd) this.rows.push(hit);
      if (piece.kind === "rows" && (lead > 0 || (lead === 0 && hit.end === endOf(piece)))) this.closest = hit;
    }
  }

  get rowsEnd(): number {
    return this.rows.at(-1)?.end ?? 0;
  }

  /** The checkpoint that gives the longest prefix of at most `limit` tokens, and that length. */
  checkpointUpTo(limit: number): Hit | undefined {
    let best: Hit | undefined;
    for (const { piece, end } of this.checkpoints) {
      const length = wholePrefix(this.#prompt, Math.min(limit, end));
      if (length < piece.start) continue;
      const lead = length - (best?.end ?? 0);
      if (lead > 0 || (lead === 0 && best && piece.data)) best = { piece, end: length };
    }
    return best;
  }
}
