import { expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { isProcessAlive } from "../../core/runtime/machine.ts";
import { Sandbox, until } from "../support/berth.ts";
import { tinyGguf } from "../support/gguf-models.ts";
import {
  answerIn,
  enumSchema,
  expressionSchema,
  htmlTable,
  optionalsSchema,
} from "../support/heavy-requests.ts";
import { activeRequests, metric } from "../support/puppet.ts";
import { seededRandom } from "../support/random.ts";
import { stalledReader } from "../support/stalled-reader.ts";

const REQUESTS = Number(process.env.BERTH_TEST_SOAK_REQUESTS ?? 2000);
const CLIENTS = 32;
const MODELS = ["one", "two"];

// For each dialect: the request, how its last frame or whole body shows success, and where an error's text is.
const DIALECTS = [
  {
    path: "/v1/chat/completions",
    body: { max_tokens: 4 },
    isAnswer: (last) => typeof last.choices?.[0].finish_reason === "string",
    errorOf: (last) => last.error?.message,
  },
  {
    path: "/v1/messages",
    body: { max_tokens: 4 },
    isAnswer: (last) => last.type === "message_stop" || typeof last.stop_reason === "string",
    errorOf: (last) => last.type === "error" && last.error.message,
  },
  {
    path: "/api/chat",
    body: { options: { num_predict: 4 } },
    isAnswer: (last) => last.done === true,
    errorOf: (last) => last.error,
  },
];

function childrenOf(parent) {
  const rows = execFileSync("ps", ["-A", "-o", "pid=,ppid="], { encoding: "utf8" }).trim().split("\n");
  return rows
    .map((row) => row.trim().split(/\s+/).map(Number))
    .filter(([, ppid]) => ppid === parent)
    .map(([pid]) => pid);
}

test("a soak with disconnects, worker kills and unloads answers every request and leaks nothing", async () => {
  // Two real engines on two cores would otherwise spin against each other.
  await using box = new Sandbox({
    BERTH_THREADS: "1",
    BERTH_CONTEXT_SIZE: "256",
    BERTH_SPARE_WORKER: "false",
    BERTH_LOG_LEVEL: "info",
  });
  for (const [index, name] of MODELS.entries())
    await box.ok(["package", "--gguf", tinyGguf("chat", { seed: index + 1 }), name]);
  const daemon = await box.serve();
  const { next: random, pick } = seededRandom(8);
  const outcomes = { answered: 0, failed: 0, left: 0, kills: 0, unloads: 0 };
  const workers = new Set();
  const memory = [];

  async function disturb() {
    const loaded = await daemon.get("/engines/ps");
    for (const { pid } of loaded) workers.add(pid);
    const victim = pick(loaded);
    if (victim && outcomes.kills <= outcomes.unloads) {
      outcomes.kills++;
      if (isProcessAlive(victim.pid)) process.kill(victim.pid, "SIGKILL");
    } else {
      outcomes.unloads++;
      await daemon.post("/engines/unload", { models: [pick(MODELS)] });
    }
  }

  async function request(index) {
    const { path, body, isAnswer, errorOf } = pick(DIALECTS);
    const messages = [{ role: "user", content: `the ${index % 50} cat` }];
    const signal = random() < 0.1 ? AbortSignal.timeout(random() * 60) : undefined;
    const sent = { ...body, model: pick(MODELS), messages, stream: random() < 0.5 };
    const text = await daemon
      .post(path, sent, { signal })
      .then((response) => response.text())
      .catch((error) => {
        if (!signal?.aborted) throw error;
      });
    if (text === undefined) return outcomes.left++;
    const frames = text
      .split("\n")
      .map((line) => line.replace(/^data: /, ""))
      .filter((line) => line.startsWith("{"));
    const last = frames.map((frame) => JSON.parse(frame)).findLast((frame) => frame.choices?.length !== 0);
    if (isAnswer(last)) return outcomes.answered++;
    expect(errorOf(last)).toContain('"llama.cpp" was killed by SIGKILL');
    return outcomes.failed++;
  }

  let next = 0;
  const client = async () => {
    for (let index = next++; index < REQUESTS; index = next++) {
      if (index % 100 === 99) memory.push(await metric(daemon, "berth_daemon_memory_bytes"));
      if (index % 125 === 60) await disturb();
      await request(index);
    }
  };
  await Promise.all(Array.from({ length: CLIENTS }, client));

  expect(outcomes.answered + outcomes.failed + outcomes.left).toBe(REQUESTS);
  expect(outcomes.answered).toBeGreaterThan(REQUESTS * 0.7);
  expect(Math.min(...Object.values(outcomes))).toBeGreaterThan(0);
  await until(
    async () =>
      (await metric(daemon, "berth_model_requests")) + (await metric(daemon, "berth_queue_length")) === 0,
  );
  await daemon.post("/engines/unload", { all: true });
  await until(() => childrenOf(daemon.pid).length === 0, "every worker to exit");
  expect([...workers].filter(isProcessAlive)).toEqual([]);
  expect(daemon.output.stderr).not.toMatch(/ERROR .*\bat /);

  // The first half warms up the JIT and fills the request log.
  const quarter = (index) =>
    Math.min(...memory.slice((memory.length * index) / 4, (memory.length * (index + 1)) / 4));
  console.log(
    JSON.stringify(outcomes),
    "daemon MiB by quarter:",
    [0, 1, 2, 3].map((index) => Math.round(quarter(index) / 2 ** 20)).join(" "),
  );
  expect(quarter(3)).toBeLessThan(quarter(2) * 1.2);
}, 600_000);

test("a bystander's stream always finishes among stalled readers, heavy schemas and oversize prompts", async () => {
  await using box = new Sandbox({
    BERTH_THREADS: "1",
    BERTH_CONTEXT_SIZE: "8192",
    BERTH_SLOTS: "4",
    BERTH_SPARE_WORKER: "false",
  });
  await box.ok(["package", "--gguf", tinyGguf("chat"), "one"]);
  const daemon = await box.serve();
  const path = "/v1/chat/completions";
  const chat = (content, extra) => ({ model: "one", messages: [{ role: "user", content }], ...extra });
  const expectStatus = async (status, body, init = {}) => {
    const response = await daemon.post(path, body, init);
    expect([response.status, await response.text()]).toEqual([status, expect.any(String)]);
  };
  const constrained = (schema) =>
    expectStatus(200, chat("the cat", { max_tokens: 120, response_format: answerIn(schema) }));
  using readers = new DisposableStack();
  const nuisances = [
    () => constrained(expressionSchema(9)),
    () => constrained(enumSchema(25_000)),
    () => constrained(optionalsSchema(200)),
    () => expectStatus(400, chat(htmlTable(2_000_000))),
    () => expectStatus(400, chat("A".repeat(30_000))),
    () => daemon.post(path, chat(htmlTable(2_000_000)), { signal: AbortSignal.timeout(50) }).catch(() => {}),
  ];
  const long = { stream: true, max_tokens: 6000, ignore_eos: true, logprobs: true, top_logprobs: 20 };

  let isNoisy = true;
  let [streams, longestMs] = [0, 0];
  async function bystander() {
    do {
      const startedAt = performance.now();
      const body = chat("the dog", { stream: true, max_tokens: 16, ignore_eos: true });
      expect(await (await daemon.post(path, body)).text()).toMatch(/"finish_reason":"length".*\[DONE\]/s);
      if (streams++ > 0) longestMs = Math.max(longestMs, performance.now() - startedAt);
    } while (isNoisy);
  }
  async function noise() {
    const random = seededRandom(15).next;
    for (let round = 0; round < REQUESTS / 2000; round++) {
      readers.use(stalledReader(daemon.url, path, chat("the cat", long)));
      await Promise.all(nuisances.map((nuisance) => Bun.sleep(random() * 500).then(nuisance)));
    }
  }
  await Promise.all([
    bystander(),
    noise().finally(() => {
      isNoisy = false;
    }),
  ]);

  console.log(`${streams} streams beside the noise; the longest took ${Math.round(longestMs)} ms`);
  await until(
    async () => (await activeRequests(daemon)) === 0,
    "the stalled readers' leases to end",
    300_000,
  );
  expect(daemon.output.stderr).not.toContain("ERROR");
  expect((await daemon.stop()).code).toBe(0);
}, 600_000);
