// Runs the decode loop's policy against a made-up engine, in which the order of every event comes from a seed.
// `bun test/plugins/llama-cpp/simulation.ts 100000` runs that many schedules.
import { decide } from "../../../plugins/llama-cpp/generate/policy.ts";
import { seededRandom } from "../../support/random.ts";

/**
 * From its arrival to its end, a request sees at most this many steps for each step that it and the requests
 * before it would take alone. Requests that arrive later do not count, however many there are.
 */
export const WAIT_BOUND = 3;
const MAX_IDLE_ACTIONS = 1000;

function scheduleOf(random) {
  const slots = random.pick([1, 2, 3, 4, 8, 32]);
  const window = random.pick([32, 64, 256]);
  const batch = Math.max(2 * slots, random.pick([4, 16, 64]));
  const pool = random.pick([window, window, 2 * window, Infinity]);
  // Sliding-window layers keep the end of each sequence, in cells of their own that nothing shares.
  const slidingCells = pool < Infinity && random.chance(0.25) ? window : Infinity;
  const [gap, longPrompts, longAnswers] = [random.pick([0, 1, 8]), random.next(), random.next() / 2];
  let at = 0;
  const requests = Array.from({ length: random.between(2, random.pick([8, 8, 48])) }, (_, id) => {
    const prompt = random.between(1, random.chance(longPrompts) ? window - 1 : window >> 3);
    const room = random.between(1, window - prompt);
    at += random.between(0, gap);
    return {
      ...{
        id,
        at,
        prompt,
        room,
        answer: random.chance(longAnswers) ? room : Math.min(room, random.between(1, 4)),
      },
      cacheable: random.chance(0.7),
      followsFor: random.chance(0.2) ? random.between(1, prompt) : 0,
      image: random.chance(0.1)
        ? { start: random.between(0, prompt - 1), length: random.between(1, batch) }
        : undefined,
      leavesAt: random.chance(0.1) ? at + random.between(0, 30) : Infinity,
    };
  });
  return { slots, window, batch, pool, slidingCells, requests };
}

/** Throws if the policy breaks a rule. Returns the longest wait, as a multiple of the work ahead, and the parks. */
export function simulate(seed, policy = decide, schedule = undefined) {
  const random = seededRandom(seed);
  const { slots, window, batch, pool, slidingCells, requests } = schedule ?? scheduleOf(random);
  const check = (holds, fault) => {
    if (!holds) throw new Error(`Seed ${seed}: ${fault}`);
  };
  const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
  const workOf = ({ prompt, answer, image }) => Math.ceil(prompt / batch) + answer + (image ? 2 : 0);

  const arriving = [...requests];
  let jobs = [];
  /** Conversations in slots that no job has, oldest first. */
  let idle = [];
  /** What goes on beside the loop: fills, saves and the encoding of images. */
  let beside = [];
  let [now, steps, parks, worst, refused, displacing, actions] = [0, 0, 0, 0, false, false, 0];

  const later = (work) => beside.push({ at: now + random.pick([0, 0, 1, 3, 12]), work });
  const holders = () => [...idle, ...jobs];
  const free = () => pool - sum(holders(), ({ held }) => held);
  const sliding = (held) => Math.min(held, window / 2);
  const isActive = ({ stage }) => stage === "running" || stage === "filling";
  const release = (job) => {
    if (job.cacheable && isActive(job)) idle.push({ held: job.held });
    Object.assign(job, { known: job.cacheable ? job.held : 0, held: 0 });
  };

  function start(job) {
    const leader = jobs.find((other) => other.id < job.id && isActive(other) && other.held < other.prompt);
    if (job.followsFor && leader) {
      Object.assign(job, {
        stage: "following",
        leader,
        until: Math.min(job.followsFor, leader.prompt),
        followsFor: 0,
      });
      return;
    }
    check(jobs.filter(isActive).length < slots, "a job started with no slot free");
    const target = jobs.filter(isActive).length + idle.length >= slots ? idle.shift() : undefined;
    Object.assign(job, { stage: "filling", held: target?.held ?? 0 });
    later(() => {
      job.held = 0;
      const known = Math.min(job.known, job.length - 1);
      const fitsWindows = sum(holders(), ({ held }) => sliding(held)) + sliding(known) <= slidingCells;
      Object.assign(job, { stage: "running", held: known <= free() && fitsWindows ? known : 0 });
    });
  }

  function step(shares, spare) {
    const tokens = sum([...shares.values()], (count) => count);
    check(tokens + spare <= free(), "a step overfills the pool");
    const text = sum([...shares], ([job, count]) => (job.indivisible ? 0 : count));
    check(text + spare <= batch, "a step overfills the batch");
    refused = sum(holders(), (one) => sliding(one.held + (shares.get(one) ?? 0))) > slidingCells;
    if (refused) return;
    for (const [job, count] of shares) {
      check(
        job.stage === "running" && count > 0 && count <= job.ready,
        "a job got tokens that it cannot take",
      );
      check(!job.indivisible || count === job.ready, "an image was split");
      job.held += count;
      if (job.held === job.length) Object.assign(job, { length: job.length + 1, room: job.room - 1 });
    }
    [now, steps, actions] = [now + 1, steps + 1, 0];
  }

  function refresh(job) {
    const { image, held, length } = job;
    const end = image && Math.min(job.prompt - 1, image.start + image.length);
    job.indivisible = job.stage === "running" && image !== undefined && image.start <= held && held < end;
    if (job.indivisible && job.encoded === undefined) {
      job.encoded = false;
      later(() => Object.assign(job, { encoded: true }));
    }
    const stop = job.indivisible ? end : image && held < image.start ? image.start : length;
    job.ready = job.indivisible && !job.encoded ? 0 : stop - held;
    job.backlog = length - (job.stage === "running" ? held : 0);
    if (
      job.stage === "following" &&
      (!isActive(job.leader) || (job.leader.stage === "running" && job.leader.held >= job.until))
    )
      job.stage = "waiting";
  }

  while (arriving.length > 0 || jobs.length > 0) {
    while (arriving[0]?.at <= now) {
      const request = arriving.shift();
      const ahead = sum([...jobs, request], workOf);
      jobs.push({
        ...request,
        stage: "waiting",
        length: request.prompt,
        held: 0,
        known: 0,
        since: steps,
        ahead,
      });
    }
    const due = beside.filter(({ at }) => at <= now);
    beside = beside.filter(({ at }) => at > now);
    for (const { work } of due) work();
    const ended = jobs.filter(
      (job) => job.stage !== "filling" && (job.length - job.prompt >= job.answer || job.leavesAt <= now),
    );
    for (const job of ended) {
      release(job);
      job.stage = "ended";
      // Steps that it spends waiting for its own disk read or image are not the policy's doing.
      worst = Math.max(worst, (steps - job.since - (job.excused ?? 0)) / job.ahead);
    }
    if (ended.length > 0) {
      jobs = jobs.filter((job) => !ended.includes(job));
      for (const job of jobs) if (job.stage === "parked") job.stage = "waiting";
    }
    if (due.length + ended.length > 0) refused = false;
    jobs.forEach(refresh);

    const inUse = sum(jobs, ({ stage, held }) => (stage === "running" ? held : 0));
    const action = policy({
      ...{ jobs, batch, steps, freeSlots: slots - jobs.filter(isActive).length },
      cells: {
        total: pool < Infinity ? pool : slots * window,
        free: free(),
        idle: pool < Infinity ? pool - free() - inUse : 0,
        refused,
      },
      canDisplace: !displacing && idle.some(({ held }) => held > 0),
    });
    check(++actions < MAX_IDLE_ACTIONS, "the loop spins without a step");
    if (action.type === "start") start(action.job);
    else if (action.type === "step") {
      const isSlowed = (job) => job.stage === "filling" || job.encoded === false;
      const first = displacing ? 0 : jobs.findIndex(isSlowed);
      for (const job of first < 0 ? [] : jobs.slice(first)) job.excused = (job.excused ?? 0) + 1;
      step(action.shares, action.spare);
    } else if (action.type === "park") {
      check(action.job !== jobs[0], "the oldest job was parked");
      release(action.job);
      action.job.stage = "parked";
      [parks, refused] = [parks + 1, false];
    } else if (action.type === "displace") {
      check(!displacing, "two conversations were displaced at once");
      const leaving = idle.find(({ held }) => held > 0);
      displacing = true;
      later(() => {
        [idle, displacing] = [idle.filter((other) => other !== leaving), false];
      });
    } else {
      check(jobs.length === 0 || beside.length > 0, "the loop waits, and nothing will wake it");
      now = Math.max(now, Math.min(...beside.map(({ at }) => at), arriving[0]?.at ?? Infinity));
    }
  }
  check(worst <= WAIT_BOUND, `a request waited ${worst.toFixed(1)} times the work ahead of it`);
  return { worst, parks };
}

if (import.meta.main) {
  const count = Number(process.argv[2] ?? 100_000);
  let [worst, parks] = [0, 0];
  for (let seed = 1; seed <= count; seed++) {
    const result = simulate(seed);
    [worst, parks] = [Math.max(worst, result.worst), parks + result.parks];
  }
  console.log(
    `${count} schedules ended, with ${parks} parks. The longest wait was ${worst.toFixed(2)}× the work ahead.`,
  );
}
