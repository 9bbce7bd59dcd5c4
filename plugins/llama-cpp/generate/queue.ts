import { planCheckpoints } from "../cache/checkpoint-plan.ts";
import type { ContextMemory } from "../cache/memory.ts";
import type { PromptCache } from "../cache/prompt-cache.ts";
import { commonLength, wholePrefix } from "../cache/tokens.ts";
import type { Job } from "./job.ts";
import type { JobState, Stage } from "./policy.ts";
import { Run } from "./run.ts";

/** A job's place in the queue, which it keeps from its arrival to its end. */
export class Ticket implements JobState {
  readonly job: Job;
  stage: Stage = "waiting";
  run: Run | undefined;
  /** The longest start of its prompt that another run holds or is going to. Undefined until it is looked for. */
  lender: { run?: Run; length: number } | undefined;

  constructor(job: Job) {
    this.job = job;
  }

  get backlog(): number {
    if (this.run && this.stage === "running") return this.run.backlog;
    return this.job.tokens.length - (this.lender?.length ?? 0);
  }

  get room(): number {
    return this.job.room;
  }

  get ready(): number {
    return this.run?.ready ?? 0;
  }

  get indivisible(): boolean {
    return this.run?.image?.encoded?.causal === false;
  }
}

/** Every job that has not ended, and the moves between their stages. The policy says which move to make. */
export class Queue {
  /** Oldest first. */
  tickets: Ticket[] = [];
  readonly #memory: ContextMemory;
  readonly #cache: PromptCache;

  constructor(memory: ContextMemory, cache: PromptCache) {
    this.#memory = memory;
    this.#cache = cache;
  }

  /** Those that take part in steps. */
  get runs(): Run[] {
    return this.tickets.flatMap(({ stage, run }) => (stage === "running" && run ? run : []));
  }

  add(job: Job): void {
    this.tickets.push(new Ticket(job));
  }

  /**
   * Frees what jobs that are over held, and returns their tickets. This is the only place where a job is disposed,
   * and it leaves the queue at the same moment, so no step can meet a freed sampler.
   */
  retire(): Ticket[] {
    const ended = this.tickets.filter(({ job, stage }) => job.over && stage !== "filling");
    if (ended.length === 0) return ended;
    this.tickets = this.tickets.filter((ticket) => !ended.includes(ticket));
    for (const { job, run } of ended) {
      if (run) this.#release(run);
      job[Symbol.dispose]();
    }
    for (const ticket of this.tickets) if (ticket.stage === "parked") ticket.stage = "waiting";
    return ended;
  }

  /** Has a job wait, and go on later from whatever the cache keeps of it. */
  park(ticket: Ticket): void {
    if (ticket.run) this.#release(ticket.run);
    Object.assign(ticket, { stage: "parked", run: undefined, lender: undefined });
  }

  #release(run: Run): void {
    this.#cache.release(run.slot);
    for (const ticket of this.tickets) if (ticket.lender?.run === run) ticket.lender = undefined;
  }

  /** Ends the wait of followers whose prefix has been read or never will be, and finds the next job's lender. */
  review(): void {
    for (const ticket of this.tickets) {
      if (ticket.stage === "following" && !isStillReading(ticket.lender)) ticket.stage = "waiting";
    }
    const next = this.tickets.find(({ stage }) => stage === "waiting");
    if (next) next.lender ??= this.#lenderOf(next);
  }

  #lenderOf(ticket: Ticket): NonNullable<Ticket["lender"]> {
    const { tokens, scope, cacheable } = ticket.job;
    let best: Ticket["lender"] = { length: 0 };
    for (const { job, run } of cacheable ? this.tickets.slice(0, this.tickets.indexOf(ticket)) : []) {
      if (!run || !job.cacheable || job.scope !== scope) continue;
      const length = wholePrefix(tokens, Math.min(commonLength(job.tokens, tokens), tokens.length - 1));
      if (length > best.length) best = { run, length };
    }
    return best;
  }

  /** Gives a job a slot, or has it follow its lender. It resolves once the job has moved on from `filling`. */
  async start(ticket: Ticket): Promise<void> {
    const { job, lender } = ticket;
    if (lender?.run && isStillReading(lender) && this.#cache.isWorthAwaiting(job, lender.length)) {
      const { pauses } = lender.run;
      pauses.set(lender.length, pauses.get(lender.length) ?? false);
      ticket.stage = "following";
      return;
    }
    const startedAt = performance.now();
    const run = new Run(job, this.#cache.reserve(job));
    Object.assign(ticket, { stage: "filling", run });
    for (const other of this.tickets) if (other.stage === "waiting") other.lender = undefined;
    try {
      const { common, divergence } = await this.#cache.fill(run.slot, job);
      run.cached = run.slot.length;
      job.begin(startedAt, run.cached, divergence);
      if (!this.#memory.checkpoints || !job.cacheable || job.answering) return;
      const { endTokens } = this.#memory.weights.vocabulary;
      const stateLength = job.question?.stateLength;
      const known = { cached: run.cached, common, landmarks: job.landmarks.concat(stateLength ?? []) };
      for (const { length, lasting } of planCheckpoints(job.tokens, endTokens, known))
        if (length <= (stateLength ?? length)) run.pauses.set(length, lasting);
    } finally {
      ticket.stage = "running";
    }
  }
}

function isStillReading(lender: Ticket["lender"]): boolean {
  return (
    lender?.run !== undefined && (lender.run.cached === undefined || lender.run.slot.length < lender.length)
  );
}
