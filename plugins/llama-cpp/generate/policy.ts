// Decides what the decode loop does next. It is a pure function of a snapshot, so a simulation can run it through
// any order of events: test/plugins/llama-cpp/simulation.ts checks that every request ends, and how long it waits.

/**
 * - `waiting`: it wants a slot.
 * - `following`: it waits to copy a prefix that an older job is reading, and keeps its place in the queue.
 * - `parked`: it gave up its slot for lack of cells, and waits for another job to end.
 * - `filling`: it has a slot, into which the cache is putting what is known of its prompt.
 * - `running`: it takes part in steps.
 */
export type Stage = "waiting" | "following" | "parked" | "filling" | "running";

export interface JobState {
  stage: Stage;
  /** The cells that it must still fill before its next token can be sampled. */
  backlog: number;
  /** How many more tokens its answer may have. */
  room: number;
  /** How many tokens it could put in a step now: none while its next image is being encoded. */
  ready: number;
  /** Whether those must all be in the same step, as the cells of some images must. */
  indivisible: boolean;
}

export interface Snapshot<Job extends JobState> {
  /** Oldest first. */
  jobs: readonly Job[];
  freeSlots: number;
  /** The most tokens in a step. */
  batch: number;
  /** The pool. Where each slot has cells of its own, `free` is infinite. */
  cells: {
    total: number;
    free: number;
    /** Those that no running job holds, and that are free once the cache has taken them over. */
    idle: number;
    /** Whether llama.cpp found no room for the last step. Sliding-window layers can fill up before the pool does. */
    refused: boolean;
  };
  /** Whether there is an idle conversation to hand to the cache, and no other is on its way there. */
  canDisplace: boolean;
  /** How many steps there have been. */
  steps: number;
}

export type Action<Job> =
  | { type: "start"; job: Job }
  | { type: "park"; job: Job }
  | { type: "displace" }
  /** `spare` is how many more tokens the step has room for, which guesses may take. */
  | { type: "step"; shares: Map<Job, number>; spare: number }
  | { type: "wait" };

/** This share of the pool is kept free for answers to grow in, so that a job is not parked as soon as it starts. */
const HEADROOM_SHARE = 1 / 16;

const backlogOf = (jobs: readonly JobState[]): number => jobs.reduce((sum, { backlog }) => sum + backlog, 0);

function headroomOf(jobs: readonly JobState[], total: number): number {
  const room = jobs.reduce((sum, job) => sum + job.room, 0);
  return Math.min(room, Math.ceil(total * HEADROOM_SHARE));
}

/**
 * Jobs start in the order of their arrival, and the youngest is the one to be parked. So the oldest job always
 * advances, and every job in time becomes the oldest.
 */
export function decide<Job extends JobState>(snapshot: Snapshot<Job>): Action<Job> {
  const { jobs, cells, canDisplace } = snapshot;
  const active = jobs.filter(({ stage }) => stage === "filling" || stage === "running");
  const youngest = active.at(-1);
  const mayPark = youngest?.stage === "running";

  if (cells.refused) {
    if (canDisplace) return { type: "displace" };
    return mayPark && cells.idle === 0 ? { type: "park", job: youngest } : { type: "wait" };
  }
  if (mayPark && active.length > 1 && backlogOf(active) > cells.free + cells.idle)
    return { type: "park", job: youngest };

  const next = nextInQueue(snapshot, active);
  if (next?.fits) return { type: "start", job: next.job };
  // A younger job may have started while this one was following.
  if (next && mayPark && jobs.indexOf(youngest) > jobs.indexOf(next.job))
    return { type: "park", job: youngest };

  // Saving a conversation takes a while, so it begins before its cells are needed.
  const headroom = cells.idle > 0 ? headroomOf(active, cells.total) : 0;
  if (canDisplace && backlogOf(active) + headroom > cells.free) return { type: "displace" };
  return stepOf(snapshot, active, headroom);
}

/** The oldest job that wants a slot, and whether there is room for it beside those that have or were promised one. */
function nextInQueue<Job extends JobState>(
  { jobs, freeSlots, cells }: Snapshot<Job>,
  active: readonly Job[],
): { job: Job; fits: boolean } | undefined {
  const index = jobs.findIndex(({ stage }) => stage === "waiting" || stage === "parked");
  const job = jobs[index];
  if (!job) return undefined;
  if (active.length === 0) return { job, fits: true };
  // A parked job must wait for another to end. Otherwise it would take back the cells that it has just given up.
  if (job.stage === "parked") return undefined;
  const promised = jobs.slice(0, index).filter(({ stage }) => stage === "following");
  const all = [...active, ...promised, job];
  const hasCells = backlogOf(all) + headroomOf(all, cells.total) <= cells.free + cells.idle;
  return { job, fits: hasCells && freeSlots > promised.length };
}

/**
 * Every answer gets its next token, and prompts share the rest of the batch. Steps take turns at serving the
 * shortest prompt first and the oldest first, so that neither a long prompt nor many short ones hold up the others.
 */
function stepOf<Job extends JobState>(
  { batch, cells, steps }: Snapshot<Job>,
  active: readonly Job[],
  headroom: number,
): Action<Job> {
  const ready = active.filter((job) => job.stage === "running" && job.ready > 0);
  const answers = ready.filter(({ backlog }) => backlog === 1).slice(0, cells.free);
  const prompts = ready.filter(({ backlog }) => backlog > 1);
  if (steps % 2 === 0) prompts.sort((a, b) => a.backlog - b.backlog);

  const shares = new Map(answers.map((job) => [job, 1]));
  let budget = batch - answers.length;
  // While idle conversations are leaving, prompts leave the headroom to the answers.
  let free = cells.free - answers.length - (answers.length > 0 ? headroom : 0);
  for (const job of prompts) {
    const count = job.indivisible ? job.ready : Math.min(job.ready, budget, free);
    if (budget <= 0 || count <= 0 || count > free) continue;
    shares.set(job, count);
    budget -= count;
    free -= count;
  }
  if (shares.size === 0) return { type: "wait" };
  return { type: "step", shares, spare: Math.max(0, Math.min(budget, cells.free - backlogOf(active))) };
}
