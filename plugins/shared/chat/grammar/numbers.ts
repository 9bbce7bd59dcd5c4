import { EMPTY, either, literal, type Rules } from "./rules.ts";
import type { SchemaShape } from "./shape.ts";

/** Digits after the point in a number that has bounds. */
const DECIMALS = 12;
/** Stands in for a missing bound. Twenty digits hold any 64-bit ID. */
const LARGEST = 1e20;
/** `multipleOf` is held by listing the values, up to this many. */
const MAX_MULTIPLES = 256;

const INTEGER = '"-"? ("0" | [1-9] [0-9]{0,38})';
const NUMBER = `${INTEGER} ("." [0-9]{1,38})? ([eE] [-+]? [0-9]{1,2})?`;

const ascending = (a: bigint, b: bigint): number => Number(a - b);

/** Returns undefined when the bounds leave no number. */
export function numberRule(rules: Rules, shape: SchemaShape, integer: boolean): string | undefined {
  const decimals = integer ? 0 : DECIMALS;
  const lows = boundsOf(shape, "minimum", "exclusiveMinimum", 1, decimals);
  const highs = boundsOf(shape, "maximum", "exclusiveMaximum", -1, decimals);
  if (lows.length + highs.length === 0) return rules.add(integer ? INTEGER : NUMBER);
  const largest = scaled(LARGEST, decimals) - 1n;
  const low = [...lows, -largest].sort(ascending).at(-1) ?? -largest;
  const high = [...highs, largest].sort(ascending).at(0) ?? largest;
  if (low > largest || high < -largest) return rules.add(NUMBER);
  if (low > high) return undefined;
  const multiples = multiplesOf(shape, low, high, decimals);
  if (multiples !== undefined) return multiples.length > 0 ? either(multiples.map(literal)) : undefined;
  const choices: string[] = [];
  if (low < 0n) choices.push(`"-" ${magnitudes(rules, high < 0n ? -high : 1n, -low, decimals)}`);
  if (high >= 0n) choices.push(magnitudes(rules, low > 0n ? low : 0n, high, decimals));
  return rules.add(either(choices));
}

function scaled(value: number, decimals: number): bigint {
  const clamped = Math.max(-LARGEST, Math.min(LARGEST, value));
  const shortest = /^(-?\d+)(?:\.(\d+))?$/.exec(String(clamped));
  const [whole = "0", fraction = ""] = shortest?.slice(1) ?? clamped.toFixed(decimals).split(".");
  return BigInt(whole + fraction.padEnd(decimals, "0").slice(0, decimals));
}

/** Each bound on one side, as the nearest value inside it, counted in units of the last digit. */
function boundsOf(
  shape: SchemaShape,
  inclusive: string,
  exclusive: string,
  inward: 1 | -1,
  decimals: number,
): bigint[] {
  const inside = (bound: number, open: boolean): bigint => {
    const units = scaled(bound, decimals);
    const distance = inward * (Number(`${units}e-${decimals}`) - bound);
    if (distance > 0 || (distance === 0 && !open)) return units;
    // The step must be large enough to survive being read back as a double.
    const step = Math.ceil(Math.min(LARGEST, Math.abs(bound)) * Number.EPSILON * 10 ** decimals);
    return units + BigInt(inward * Math.max(1, step));
  };
  // Draft 4 makes a bound exclusive with a boolean beside it.
  const flagged = shape.all(exclusive).includes(true);
  return [
    ...shape.numbers(inclusive).map((bound) => inside(bound, flagged)),
    ...shape.numbers(exclusive).map((bound) => inside(bound, true)),
  ];
}

function multiplesOf(shape: SchemaShape, low: bigint, high: bigint, decimals: number): string[] | undefined {
  const step = scaled(shape.numbers("multipleOf")[0] ?? 0, decimals);
  const exact = Number(`${step}e-${decimals}`) === shape.numbers("multipleOf")[0];
  if (step <= 0n || !exact || (high - low) / step > MAX_MULTIPLES) return undefined;
  const values: string[] = [];
  for (let units = (low / step) * step; units <= high; units += step) {
    if (units >= low) values.push(String(Number(`${units}e-${decimals}`)));
  }
  return values;
}

/** Unsigned numbers from `low` to `high`, with one alternative for each count of digits. */
function magnitudes(rules: Rules, low: bigint, high: bigint, decimals: number): string {
  const [from, to] = [String(low).padStart(decimals + 1, "0"), String(high).padStart(decimals + 1, "0")];
  const choices: string[] = [];
  for (let width = from.length; width <= to.length; width++) {
    const least = width === from.length ? from : "1".padEnd(width, "0");
    choices.push(digits(rules, least, width === to.length ? to : "9".repeat(width), decimals));
  }
  return either(choices);
}

/** Digit strings between two of equal length, whose last `decimals` digits follow a point. */
function digits(rules: Rules, from: string, to: string, decimals: number): string {
  if (from === "") return EMPTY;
  return rules.once(`digits ${from} ${to} ${decimals}`, () => {
    const [first, last] = [Number(from[0]), Number(to[0])];
    const [zeros, nines] = ["0".repeat(from.length - 1), "9".repeat(from.length - 1)];
    const byRest = Map.groupBy(
      Array.from({ length: last - first + 1 }, (_, offset) => first + offset),
      (digit) =>
        digits(
          rules,
          digit === first ? from.slice(1) : zeros,
          digit === last ? to.slice(1) : nines,
          decimals,
        ),
    );
    const next = either([...byRest].map(([rest, group]) => `[${group.join("")}] ${rest}`));
    const written = from.length === decimals ? `"." ${next}` : next;
    // Trailing zeros may be left out.
    return from.length <= decimals && /^0+$/.test(from) ? either([written, EMPTY]) : written;
  });
}
