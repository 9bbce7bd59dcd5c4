// A pattern such as `(a?b?){100}` can be at hundreds of places at once, and the sampler pays for each.
// Such a pattern is turned into states, of which the text so far picks exactly one.

import type { Regex } from "./regex.ts";
import { MAX_REPEAT, type Range, type Rules } from "./rules.ts";

const MAX_NODES = 40_000;
const MAX_STATES = 5000;
/** A limit for each pattern by itself. */
const MAX_WORK = 1_000_000;

/** Reads one character of `ranges`, or with none passes on to all of `next`. */
interface Node {
  ranges?: Range[];
  next: number[];
}

export interface State {
  accepts: boolean;
  /** The characters that lead to each other state. */
  moves: Map<number, Range[]>;
}

export interface Exploration {
  /** The most places that the pattern was found to be at. */
  width: number;
  /** The first is the start. Undefined if there were too many. */
  states?: State[];
}

const END = 0;

function nodesOf(whole: Regex): { nodes: Node[]; start: number } {
  const nodes: Node[] = [{ ranges: [], next: [] }];
  const add = (node: Node): number => {
    if (nodes.length > MAX_NODES) throw new SyntaxError("too many repeats");
    return nodes.push(node) - 1;
  };
  const build = (regex: Regex, next: number): number => {
    if (regex.kind === "set") return add({ ranges: regex.ranges, next: [next] });
    if (regex.kind === "choice") return add({ next: regex.items.map((item) => build(item, next)) });
    if (regex.kind === "sequence") return regex.items.reduceRight((after, item) => build(item, after), next);
    if (regex.kind !== "repeat") return next;
    let first = next;
    if (regex.max > MAX_REPEAT) {
      const loop: Node = { next: [next] };
      first = add(loop);
      loop.next.push(build(regex.item, first));
    } else {
      for (let count = regex.min; count < regex.max; count++)
        first = add({ next: [next, build(regex.item, first)] });
    }
    for (let count = Math.min(regex.min, MAX_REPEAT); count > 0; count--)
      first = add({ next: [build(regex.item, first)] });
    return first;
  };
  return { nodes, start: build(whole, END) };
}

/** The subset construction. Throws a SyntaxError for a pattern that is too large to try. */
export function explore(rules: Rules, regex: Regex): Exploration {
  const { nodes, start } = nodesOf(regex);
  const places: number[][] = [];
  const known = new Map<string, number>();
  let [width, work] = [0, nodes.length];
  const stateAt = (from: number[]): number => {
    const reached = new Set(from);
    for (const index of reached) {
      if (!nodes[index]?.ranges) for (const next of nodes[index]?.next ?? []) reached.add(next);
    }
    const reading = [...reached].filter((index) => nodes[index]?.ranges).sort((a, b) => a - b);
    work += reached.size;
    width = Math.max(width, reading.length);
    const key = reading.join();
    if (!known.has(key)) known.set(key, places.push(reading) - 1);
    return known.get(key) ?? 0;
  };
  stateAt([start]);
  const states: State[] = [];
  for (const place of places) {
    const readers = place.flatMap((index) => nodes[index] ?? []);
    const edges = new Set(
      readers.flatMap(({ ranges = [] }) => ranges.flatMap(([from, to]) => [from, to + 1])),
    );
    const sorted = [...edges].sort((a, b) => a - b);
    work += sorted.length * readers.length;
    if (work > MAX_WORK || states.length > MAX_STATES) break;
    const moves = new Map<number, Range[]>();
    const byTargets = new Map<string, number>();
    for (const [index, low] of sorted.entries()) {
      const targets = readers.flatMap(({ ranges, next }) =>
        ranges?.some(([from, to]) => from <= low && low <= to) ? next : [],
      );
      if (targets.length === 0) continue;
      const state = byTargets.get(targets.join()) ?? stateAt(targets);
      byTargets.set(targets.join(), state);
      moves.set(state, [...(moves.get(state) ?? []), [low, (sorted[index + 1] ?? 0) - 1]]);
    }
    states.push({ accepts: place.includes(END), moves });
  }
  rules.affords(work);
  return { width, states: states.length === places.length ? states : undefined };
}
