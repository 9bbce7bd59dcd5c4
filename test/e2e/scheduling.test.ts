import { expect, test } from "bun:test";
import { isProcessAlive } from "../../core/runtime/machine.ts";
import { until } from "../support/berth.ts";
import {
  activeRequests,
  gate,
  loadedNames,
  metric,
  order,
  puppetSandbox,
  report,
} from "../support/puppet.ts";

const ROOM_FOR_TWO = { BERTH_MEMORY_LIMIT: "250" };
const ROOM_FOR_ONE = { BERTH_MEMORY_LIMIT: "150" };
const THREE_MODELS = { a: { fixedBytes: 100 }, b: { fixedBytes: 100 }, c: { fixedBytes: 100 } };
const queued = (daemon, count) => until(async () => (await metric(daemon, "berth_queue_length")) === count);

test("requests that arrive during a load share it, even if the first one leaves", async () => {
  await using box = await puppetSandbox({ a: { loadMs: 600 } });
  const daemon = await box.serve();
  const leaver = new AbortController();
  const first = order(daemon, "a", "say:x", { signal: leaver.signal }).catch(() => "left");
  const [loading] = await until(
    async () => (await daemon.get("/engines/ps")).length > 0 && daemon.get("/engines/ps"),
  );
  const others = Promise.all(["a", "ai/a", "docker.io/ai/a:latest"].map((name) => report(daemon, name)));
  leaver.abort();
  await first;
  expect((await others).map(({ pid }) => pid)).toEqual([loading.pid, loading.pid, loading.pid]);
});

test("models stay while they fit, and the least recently used idle one makes room", async () => {
  await using box = await puppetSandbox(THREE_MODELS, ROOM_FOR_TWO);
  const daemon = await box.serve();
  await report(daemon, "a");
  const b = await report(daemon, "b");
  await report(daemon, "a");
  expect(await loadedNames(daemon)).toEqual(["a", "b"]);
  await report(daemon, "c");
  expect(await loadedNames(daemon)).toEqual(["a", "c"]);
  expect(isProcessAlive(b.pid)).toBe(false);
});

test("a running answer is never cut, and later requests for it do not starve a waiting model", async () => {
  await using box = await puppetSandbox(THREE_MODELS, ROOM_FOR_ONE);
  const daemon = await box.serve();
  const held = gate(box);
  const finished = [];
  const track = (name, model, orders) =>
    order(daemon, model, orders).then(({ text }) => finished.push(`${name}:${text}`));
  const running = track("first", "a", `say:whole ${held.order} say:-answer`);
  await until(async () => (await activeRequests(daemon)) === 1);
  const waiting = track("second", "b", "say:b");
  await queued(daemon, 1);
  const latecomer = track("third", "a", "say:a");
  await queued(daemon, 2);
  held.open();
  await Promise.all([running, waiting, latecomer]);
  expect(finished).toEqual(["first:whole-answer", "second:b", "third:a"]);
});

test("a waiting request that leaves gives up its claim on the busy model", async () => {
  await using box = await puppetSandbox(THREE_MODELS, ROOM_FOR_ONE);
  const daemon = await box.serve();
  const { pid } = await report(daemon, "a");
  const held = gate(box);
  const running = order(daemon, "a", held.order);
  await until(async () => (await activeRequests(daemon)) === 1);
  const leaver = new AbortController();
  const waiting = order(daemon, "b", "say:b", { signal: leaver.signal }).catch(() => "left");
  await queued(daemon, 1);
  leaver.abort();
  expect(await waiting).toBe("left");
  expect((await report(daemon, "a")).pid).toBe(pid);
  held.open();
  expect((await running).status).toBe(200);
});

test("a full queue gives 429 with Retry-After, for a slot and for memory alike", async () => {
  await using box = await puppetSandbox(THREE_MODELS, {
    ...ROOM_FOR_ONE,
    BERTH_SLOTS: "1",
    BERTH_MAX_QUEUE: "1",
  });
  const daemon = await box.serve();
  const held = gate(box);
  const admitted = [order(daemon, "a", held.order), order(daemon, "a", held.order)];
  await until(async () => (await activeRequests(daemon)) === 2);
  for (const model of ["a", "b"]) {
    const refused = await order(daemon, model, "say:x");
    expect([refused.status, refused.headers.get("retry-after")]).toEqual([429, "2"]);
    expect(refused.error).toContain("max_queue");
  }
  held.open();
  expect((await Promise.all(admitted)).map(({ status }) => status)).toEqual([200, 200]);
});

test("a model that cannot fit is refused with the numbers, and evicts nothing", async () => {
  await using box = await puppetSandbox(
    { a: {}, huge: { fixedBytes: 3 * 2 ** 30 } },
    { BERTH_MEMORY_LIMIT: "2GiB" },
  );
  const daemon = await box.serve();
  await report(daemon, "a");
  const { status, error } = await order(daemon, "huge", "say:x");
  expect(status).toBe(507);
  expect(error).toMatch(/needs 3\.00GiB.*only 2\.00GiB/);
  expect(await loadedNames(daemon)).toEqual(["a"]);
});

test("an idle model unloads after its keep-alive, which is 5 minutes by default", async () => {
  await using box = await puppetSandbox({ a: {}, b: {} });
  await box.ok(["configure", "b", "--keep-alive", "300ms"]);
  const daemon = await box.serve();
  await report(daemon, "a");
  const { pid } = await report(daemon, "b");
  await until(() => !isProcessAlive(pid));
  expect(await daemon.get("/engines/ps")).toMatchObject([{ model_name: "a", keep_alive: "5m0s" }]);
});

test("unloading waits for a running answer, and a request during it gets a fresh load", async () => {
  await using box = await puppetSandbox();
  const daemon = await box.serve();
  const { pid } = await report(daemon, "a");
  const held = gate(box);
  const running = order(daemon, "a", `${held.order} say:whole`);
  await until(async () => (await activeRequests(daemon)) === 1);
  expect(await box.ok(["unload", "a"])).toContain("will unload after answering");
  const during = report(daemon, "a");
  held.open();
  expect((await running).text).toBe("whole");
  expect((await during).pid).not.toBe(pid);
  expect(await box.ok(["unload", "--all"])).toBe("Unloaded 1 model(s).\n");
});

test("the window is reported before a load, reused when it suffices, and grown in large steps", async () => {
  await using box = await puppetSandbox({ a: { bytesPerToken: 1024 } }, { BERTH_MEMORY_LIMIT: "80MiB" });
  const daemon = await box.serve();
  expect((await daemon.get("/engines/profile?model=a")).context_size).toBe(32768);
  expect(await loadedNames(daemon)).toEqual([]);
  const withWindow = async (num_ctx) => {
    const body = {
      model: "a",
      stream: false,
      messages: [{ role: "user", content: "report" }],
      options: { num_ctx },
    };
    return JSON.parse((await (await daemon.post("/api/chat", body)).json()).message.content);
  };
  const first = await withWindow(2048);
  expect(first).toMatchObject({ contextSize: 32768, slots: 1 });
  expect((await withWindow(8000)).pid).toBe(first.pid);
  const grown = await withWindow(33000);
  expect(grown.contextSize).toBe(65536);
  for (const size of [50000, 2048]) expect((await withWindow(size)).pid).toBe(grown.pid);
});
