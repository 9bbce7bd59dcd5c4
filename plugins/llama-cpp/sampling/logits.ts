// Passes over a row of logits, which may have 260,000 of them and comes at every token.

/**
 * The first token from `from` on whose logit is above `bar`, or the row's length. A loop that does nothing else, and
 * takes four at a time, compiles to code that is several times as fast as the same test inside its callers' loops.
 */
function nextAbove(logits: Float32Array, from: number, bar: number): number {
  let token = from;
  for (const end = logits.length - 3; token < end; token += 4) {
    if ((logits[token] as number) > bar || (logits[token + 1] as number) > bar) break;
    if ((logits[token + 2] as number) > bar || (logits[token + 3] as number) > bar) break;
  }
  while (token < logits.length && !((logits[token] as number) > bar)) token++;
  return token;
}

/** The `count` likeliest tokens, likeliest first. */
export function likeliest(logits: Float32Array, count: number): number[] {
  const best = new Int32Array(Math.min(count, logits.length));
  let [size, bar] = [0, best.length > 0 ? Number.NEGATIVE_INFINITY : Number.POSITIVE_INFINITY];
  for (
    let token = nextAbove(logits, 0, bar);
    token < logits.length;
    token = nextAbove(logits, token + 1, bar)
  ) {
    // Few pass the bar, which is the last of the best so far. Each is put in its place by halving.
    let [low, high] = [0, size];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((logits[best[middle] as number] as number) < (logits[token] as number)) high = middle;
      else low = middle + 1;
    }
    best.copyWithin(low + 1, low, size)[low] = token;
    size = Math.min(size + 1, best.length);
    if (size === best.length) bar = logits[best[size - 1] as number] as number;
  }
  return Array.from(best.subarray(0, size));
}

/** The tokens whose logits are in `(low, high]`. */
export function between(logits: Float32Array, low: number, high: number): number[] {
  const tokens: number[] = [];
  let token = nextAbove(logits, 0, low);
  for (; token < logits.length; token = nextAbove(logits, token + 1, low)) {
    if ((logits[token] as number) <= high) tokens.push(token);
  }
  return tokens;
}

/** Tokens this far below the likeliest add under 0.00001 to a probability's denominator, even all together. */
const NEGLIGIBLE = 24;

/** What to take from a logit to make it a log probability. */
export function logSumExp(logits: Float32Array, highest: number): number {
  let sum = 0;
  for (let token = 0; token < logits.length; token++) {
    const gap = (logits[token] as number) - highest;
    if (gap > -NEGLIGIBLE) sum += Math.exp(gap);
  }
  return highest + Math.log(sum);
}
