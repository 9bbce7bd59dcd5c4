import { expect, spyOn, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { ThreadGovernor } from "../../../plugins/llama-cpp/native/governor.ts";
import { ThreadPool } from "../../../plugins/llama-cpp/native/thread-pool.ts";
import { defaultThreads } from "../../../plugins/shared/native/cores.ts";
import { tinyGguf } from "../../support/gguf-models.ts";
import { ask, load, noise } from "./harness.ts";

/** The threads used in each 100 ms step on a machine with so many free cores at each second. */
function simulate(seconds, freeCores) {
  const governor = new ThreadGovernor(8);
  return Array.from({ length: 10 * seconds }, (_, step) => {
    const { threads } = governor;
    governor.observe(100, 100 * Math.min(threads, freeCores(step / 10)), 100 * step);
    return threads;
  });
}

test("a quiet machine keeps every thread", () => {
  expect(new Set(simulate(20, () => 7.5))).toEqual(new Set([8]));
});

test("a busy machine runs on its free cores nearly all the time, and on all once it is quiet", () => {
  const threads = simulate(100, (second) => (second < 60 ? 3.4 : 8));
  expect(threads.slice(0, 600).filter((count) => count === 3).length).toBeGreaterThan(570);
  expect(threads.at(-1)).toBe(8);
});

const files = (contents) => (path) => contents[path] ?? "";
const SIXTEEN_THREADS = {
  "/proc/self/status": "Name:\tberth\nCpus_allowed_list:\t0-15\n",
  ...Object.fromEntries(
    Array.from({ length: 16 }, (_, cpu) => [
      `/sys/devices/system/cpu/cpu${cpu}/topology/thread_siblings_list`,
      `${cpu % 8},${8 + (cpu % 8)}\n`,
    ]),
  ),
};

test.skipIf(process.platform !== "linux").each([
  ["two threads each", {}, 8],
  ["some cores allowed", { "/proc/self/status": "Cpus_allowed_list:\t0-2,8\n" }, 3],
  ["slow cores", { "/sys/devices/cpu_atom/cpus": "6-7,14-15\n" }, 6],
])("on 8 cores with %s, the threads follow it (Linux only)", (_, contents, threads) => {
  expect(defaultThreads(undefined, files({ ...SIXTEEN_THREADS, ...contents }))).toBe(threads);
});

test.skipIf(process.platform !== "linux")(
  "the pool's threads last, and sleep when idle (Linux only)",
  async () => {
    const tasks = () => readdirSync("/proc/self/task");
    const stateOf = (task) => readFileSync(`/proc/self/task/${task}/stat`, "utf8").split(") ")[1][0];
    using pools = spyOn(ThreadPool.prototype, "current");
    await using engine = await load(tinyGguf(), { threads: 2 });
    for (const seed of [1, 2]) await ask(engine, noise(4, seed), { maxTokens: 2 });
    expect(new Set(pools.mock.results.map(({ value }) => value.pointer)).size).toBe(1);
    while (tasks().filter((task) => stateOf(task) === "R").length > 1) await Bun.sleep(50);
  },
);
