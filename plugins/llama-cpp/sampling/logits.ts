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
  const tokens: number[] = [];
  const byLogit = (a: number, b: number): number => (logits[b] as number) - (logits[a] as number) || a - b;
  let bar = Number.NEGATIVE_INFINITY;
  let token = nextAbove(logits, 0, bar);
  for (; token < logits.length && count > 0; token = nextAbove(logits, token + 1, bar)) {
    // Few pass the bar, so they are gathered and only now and then sorted to raise it.
    if (tokens.push(token) < 2 * count) continue;
    tokens.sort(byLogit).length = count;
    bar = logits[tokens[count - 1] as number] as number;
  }
  return tokens.sort(byLogit).slice(0, count);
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
