import type { ContextMemory } from "../cache/memory.ts";
import type { PromptCache } from "../cache/prompt-cache.ts";
import { evaluate } from "../cache/sequence.ts";
import type { Speculator } from "../speculation/speculator.ts";
import type { Run } from "./run.ts";

/** How many of a run's tokens a step evaluates. */
export interface Share {
  run: Run;
  count: number;
}

interface StepParts {
  memory: ContextMemory;
  cache: PromptCache;
  speculator: Speculator;
}

/**
 * Runs of unequal length in one batch all attend over each other's cells, though they see only their own. Beyond
 * this many pairs of a token and another run's cell, that costs a GPU more than a further pass over the weights.
 */
const MAX_WASTED_PAIRS = 2 ** 20;
/** Fills a run's guess up to the length of the others'. */
const PADDING_TOKEN = 0;

/** Evaluates the shares, and samples the next tokens of every run that has caught up. `spare` is room for guesses. */
export async function runStep(parts: StepParts, shares: readonly Share[], spare: number): Promise<void> {
  const text = shares.filter(({ run }) => !run.image);
  const passes = passesOf(parts.memory, text);
  // Answers that wait for a prompt anyway gain little from guessing.
  const guessRoom = shares.every(({ run }) => run.backlog === 1) ? spare : 0;
  for (const share of shares) if (share.run.image) await evaluateImage(parts, share);
  for (const pass of passes) await evaluateText(parts, pass, guessRoom);
}

/** Which shares go through the model together. */
function passesOf(memory: ContextMemory, shares: readonly Share[]): Share[][] {
  const cells = shares.reduce((sum, { run }) => sum + run.slot.length, 0);
  // llama.cpp itself splits runs of unequal length unless they are attention alone, in a pool. Some releases then
  // give the hidden rows out of order, so that is done here.
  const isSplit = !memory.shared || !memory.trims;
  const goesAlone = ({ run, count }: Share): boolean =>
    // A prompt that is being scored takes all the rows of logits that a pass can give.
    run.job.scores?.isPending ||
    (count > 1 &&
      (isSplit ? memory.head !== undefined : count * (cells - run.slot.length) > MAX_WASTED_PAIRS));
  const alone = shares.filter(goesAlone);
  const together = shares.filter((share) => !alone.includes(share));
  return [together, ...alone.map((share) => [share])].filter((pass) => pass.length > 0);
}

async function evaluateText(parts: StepParts, shares: readonly Share[], guessRoom: number): Promise<void> {
  const { memory, speculator } = parts;
  const runs = shares.map(({ run }) => run);
  const areAnswers = runs.every(({ job, backlog }) => job.answering && backlog === 1);
  const guesses = areAnswers ? await speculator.guess(runs, guessRoom) : undefined;
  // llama.cpp takes runs of one length in one pass, and lets each attend to its own cells alone.
  const depth = Math.max(0, ...[...(guesses?.values() ?? [])].map(({ tokens }) => tokens.length));
  const entries = shares.map(({ run, count }) => {
    const { job, slot } = run;
    const guess = guesses?.get(run);
    const tokens = job.tokens.slice(slot.length, slot.length + count);
    for (let at = 0; at < depth; at++) tokens.push(guess?.tokens[at] ?? PADDING_TOKEN);
    const samples = count === run.backlog;
    const scores = job.scores?.isPending ? job.scores : undefined;
    return {
      run,
      guess,
      samples,
      scores,
      sequence: slot,
      from: slot.length,
      tokens,
      outputs: scores ? count : samples ? depth + 1 : 0,
    };
  });

  const startedAt = performance.now();
  const rows = await evaluate(memory, entries);
  if (areAnswers) speculator.costs.noteStep(runs.length, depth, performance.now() - startedAt);

  for (const [index, { run, guess, samples, scores, from, outputs }] of entries.entries()) {
    const { job, slot } = run;
    try {
      const logitsOf = (row: number): Float32Array => memory.context.logits((rows[index] ?? 0) + row);
      if (scores) job.outbox.emit(scores.read(from, outputs, logitsOf));
      if (!samples) continue;
      const accepted = job.advance((row) => logitsOf(outputs - depth - 1 + row), guess?.tokens ?? []);
      guess?.settle?.(accepted);
    } catch (error) {
      job.outbox.fail(error);
    }
    if (depth > 0) slot.takeBack(job.tokens.length - 1);
  }
  await speculator.observe(
    entries.map(({ sequence: slot, from, tokens, outputs, samples }, index) => ({
      slot,
      firstRow: (rows[index] ?? 0) + outputs - tokens.length,
      count: Math.max(0, slot.length - from),
      sampled: samples,
    })),
  );
  for (const run of runs) await checkpointIfDue(parts, run);
}

/** An image has a pass of its own, as vectors cannot share a batch with tokens. */
async function evaluateImage(parts: StepParts, { run, count }: Share): Promise<void> {
  const { job, slot, image } = run;
  if (!image?.encoded) return;
  const { span, encoded } = image;
  const vectors = encoded.slice(slot.length - span.start, count, slot.positionOf(span.start));
  await parts.memory.context.evaluateVectors({ sequence: slot.id, count, ...vectors }, encoded.causal);
  slot.append(job.tokens.slice(slot.length, slot.length + count));
  await parts.speculator.observe([{ slot, firstRow: 0, count, sampled: false }]);
  await checkpointIfDue(parts, run);
}

async function checkpointIfDue({ cache }: StepParts, { slot, pauses }: Run): Promise<void> {
  const lasting = pauses.get(slot.length);
  if (lasting === undefined) return;
  pauses.delete(slot.length);
  await cache.saver.checkpoint(slot, lasting);
}
