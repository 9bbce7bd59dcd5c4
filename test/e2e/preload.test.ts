import { afterAll, beforeAll, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { until } from "../support/berth.ts";
import { loadedNames, order, puppetSandbox, report } from "../support/puppet.ts";

const MIB = 1024 ** 2;
let box;
let daemon;
const configure = (models) => writeFileSync(join(box.home, "config.yaml"), `preload: [${models}]\n`);
const ready = async (name) =>
  (await daemon.get("/engines/ps")).find((model) => model.model_name === name && !model.loading);

beforeAll(async () => {
  const models = {
    main: { fixedBytes: 600 * MIB },
    large: { fixedBytes: 600 * MIB },
    elastic: { fixedBytes: 350 * MIB, bytesPerToken: 8192 },
    spare: {},
  };
  // With a key and allow_keyless, the test's own requests have the scope inference.
  box = await puppetSandbox(models, {
    BERTH_MEMORY_LIMIT: "1GiB",
    BERTH_KEEP_ALIVE: "0",
    BERTH_ALLOW_KEYLESS: "1",
  });
  await box.ok(["key", "create", "someone"]);
  configure("main, later");
  daemon = await box.serve();
});
afterAll(() => box.dispose());

test("a preloaded model loads unasked, and an inference caller cannot make it leave", async () => {
  const { pid } = await until(() => ready("main"));
  const chat = {
    model: "main",
    messages: [{ role: "user", content: "say:hi" }],
    stream: false,
    keep_alive: 0,
  };
  expect((await daemon.post("/api/chat", chat)).status).toBe(200);
  expect((await daemon.post("/api/generate", { model: "main", keep_alive: 0 })).status).toBe(403);
  expect(await order(daemon, "large", "say:hi")).toMatchObject({
    status: 507,
    error: expect.stringContaining("does not fit beside main"),
  });
  // Alone it would get a longer window, and take the other's place.
  expect((await report(daemon, "elastic")).contextSize).toBeLessThanOrEqual((74 * MIB) / 8192);
  expect(await ready("main")).toMatchObject({ pid, keep_alive: "-1" });
});

test("it comes back after a crash, and one that was missing loads once it is there", async () => {
  const { pid } = await ready("main");
  process.kill(pid, "SIGKILL");
  expect(daemon.output.stderr).toContain("Could not preload later");
  await box.ok(["tag", "spare", "later"]);
  await until(async () => ((await ready("main"))?.pid ?? pid) !== pid && (await ready("later")));
});

test("an admin may unload it, and a reload follows the list", async () => {
  await box.ok(["unload", "main"]);
  expect(await loadedNames(daemon)).toEqual(["later"]);
  configure("large");
  daemon.child.kill("SIGHUP");
  await until(async () => String(await loadedNames(daemon)) === "large");
});
