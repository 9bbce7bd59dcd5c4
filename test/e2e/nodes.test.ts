// Two Berths with the real vllm plugin, and a stand-in for vLLM itself. test/engines runs the real one.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { packageModel } from "../../core/packaging/index.ts";
import { isProcessAlive } from "../../core/runtime/machine.ts";
import { openStore } from "../../core/store/index.ts";
import { sampleSafetensors, writeTree } from "../support/artifacts.ts";
import { ROOT, Sandbox, until } from "../support/berth.ts";
import { noise, sha256 } from "../support/fake-registry.ts";
import { startServer } from "../support/fake-server.ts";
import { freePort } from "../support/ports.ts";
import { order } from "../support/puppet.ts";
import { LLAMA_CONFIG, STAND_IN } from "../support/stand-in.ts";

const ENABLED = process.platform === "linux";
/** Large enough to be fetched in ranges. */
const EXTRA = noise(9 << 20);

function machine(settings) {
  const readable = [ROOT, dirname(process.execPath)].join();
  const box = new Sandbox({
    BERTH_SPARE_WORKER: "false",
    BERTH_SANDBOX_READ: readable,
    BERTH_MEMORY_LIMIT: "8GiB",
  });
  const python = join(box.directory, "env/bin/python");
  const found = JSON.stringify({ python, package: "vllm", version: "0.32.0+cpu" });
  mkdirSync(dirname(python), { recursive: true });
  const script = `#!/bin/sh\nif [ "$1" = -c ]; then echo '${found}'; exit; fi\nexec '${STAND_IN.join("' '")}' "$@"\n`;
  writeFileSync(python, script, { mode: 0o755 });
  const configure = ({ vllm = {}, ...rest }) =>
    writeTree(box.home, { "config.yaml": { ...rest, backends: { vllm: { python, ...vllm } } } });
  configure(settings);
  return { box, configure };
}

const first = {};
const second = {};
let nodeKey;
let modelId;
const as = (key) => ({ headers: { authorization: `Bearer ${key}` } });
const ask = (content) => order(first.daemon, "big", content);
const rankPid = async () => (await second.daemon.get("/engines/ps"))[0]?.pid;
const flagsIn = ({ output }) => [...output.stderr.matchAll(/Starting \S+ .*/g)].at(-1)[0].split(" ");

beforeAll(async () => {
  if (!ENABLED) return;
  Object.assign(first, machine({ allow_keyless: true, vllm: { nodes: 2, masterAddress: "127.0.0.1" } }));
  const files = { "config.json": LLAMA_CONFIG, "model.safetensors": sampleSafetensors(), "extra.txt": EXTRA };
  writeTree(join(first.box.directory, "model"), files);
  const local = Object.keys(files).map((path) => ({
    path,
    localPath: join(first.box.directory, "model", path),
  }));
  ({ id: modelId } = await packageModel(await openStore(first.box.home), { files: local, tag: "big" }));
  nodeKey = (await first.box.ok(["key", "create", "gpu2", "--scope", "node"])).trim();
  first.box.env.BERTH_PORT = String(await freePort());
  first.daemon = await first.box.serve();
  await first.box.ok(["configure", "big", "--", "--pipeline-parallel-size", "2", "--dtype", "float16"]);
  Object.assign(second, machine({ head: first.daemon.url.replace("//", `//${nodeKey}@`) }));
  second.daemon = await second.box.serve();
});
afterAll(() => Promise.all([first.box?.dispose(), second.box?.dispose()]));

const onLinux = test.skipIf(!ENABLED);

onLinux(
  "a node fetches the model from its head, and runs its rank with the head's sizes (Linux only)",
  async () => {
    await until(() => first.daemon.output.stderr.includes('"gpu2" has joined'));
    expect(await ask("hi")).toMatchObject({ status: 200, text: "Héllo" });
    expect(await second.daemon.get("/models")).toMatchObject([{ id: modelId }]);
    const [head, node] = [flagsIn(first.daemon), flagsIn(second.daemon)];
    const after = (flags, name) => flags[flags.indexOf(name) + 1];
    for (const name of ["--nnodes", "--master-port", "--max-model-len", "--kv-cache-memory-bytes", "--dtype"])
      expect([name, after(node, name)]).toEqual([name, after(head, name)]);
    expect([head, node].map((flags) => [after(flags, "--node-rank"), flags.includes("--headless")])).toEqual([
      ["0", false],
      ["1", true],
    ]);
    expect(await first.box.ok(["ps"])).toMatch(/^gpu2 +127.0.0.1 +connected +big, rank 1$/m);
    expect((await second.daemon.get("/engines/ps"))[0].sandbox.state).not.toBe("confined");
  },
);

onLinux("its key runs no model, and reads only a model that it is to run", async () => {
  const blob = () =>
    fetch(`${first.daemon.url}/nodes/v2/big/blobs/${sha256(EXTRA)}`, { method: "HEAD", ...as(nodeKey) });
  expect((await order(first.daemon, "big", "hi", as(nodeKey))).status).toBe(403);
  expect((await fetch(`${first.daemon.url}/nodes/orders`, as(nodeKey))).status).toBe(409);
  expect((await blob()).status).toBe(200);

  const pid = await rankPid();
  await first.box.ok(["unload", "big"]);
  await until(() => !isProcessAlive(pid), "the rank to stop with the model");
  expect((await blob()).status).toBe(404);
});

onLinux("a lost rank or node fails requests with its name, and the next request loads again", async () => {
  async function failureAfter(harm) {
    expect((await ask("hi")).status).toBe(200);
    const running = ask("go on");
    await until(async () => (await first.daemon.get("/engines/ps"))[0].active_requests === 1);
    await harm();
    return (await running).error;
  }
  expect(await failureAfter(async () => process.kill(await rankPid(), "SIGKILL"))).toContain(
    'its rank on the node "gpu2"',
  );
  expect(await failureAfter(() => second.daemon.child.kill("SIGKILL"))).toContain('lost the node "gpu2"');
  const [refused, doctor] = await Promise.all([ask("hi"), first.box.run(["doctor"])]);
  expect(refused.error).toContain('Not connected: "gpu2"');
  expect(doctor.stdout).toMatch(/warning +node gpu2 +not connected/);

  second.daemon = await second.box.serve();
  expect((await ask("hi")).status).toBe(200);
});

onLinux("revoking its key stops its rank", async () => {
  const pid = await rankPid();
  expect(isProcessAlive(pid)).toBe(true);
  await first.box.ok(["key", "rm", "gpu2"]);
  await until(() => !isProcessAlive(pid));
});

onLinux("a node takes no program or path from a head, nor another release of the engine", async () => {
  const size = { contextSize: 512, slots: 1, ramBytes: 1, deviceBytes: [] };
  const rank = { index: 1, machines: 2, address: "127.0.0.1", port: 9 };
  const start = {
    type: "start",
    backend: "vllm",
    version: "0.32.0+cpu",
    model: `big@${modelId}`,
    options: {},
    size,
    rank,
  };
  const orders = [
    { options: { python: "/bin/false" } },
    { options: { dtype: "--help" } },
    { version: "0.1.0" },
  ].map((change) => ({ ...start, id: crypto.randomUUID(), ...change }));
  const reports = new Map();
  let stream;
  await using head = await startServer(async ({ path }, response, request) => {
    if (path === "/nodes/orders") {
      stream ??= response;
      if (stream === response) for (const each of orders) response.write(`data: ${JSON.stringify(each)}\n\n`);
      return;
    }
    const { id, message } = await new Response(request).json();
    reports.set(id, message);
    response.end("{}");
  });
  second.configure({ head: head.url.replace("//", "//key@") });
  await second.box.ok(["reload"]);
  await until(() => reports.size === orders.length);
  expect(orders.map(({ id }) => reports.get(id))).toEqual(
    ['may not set the option "python"', "takes one of", "0.1.0 on the head"].map((words) =>
      expect.stringContaining(words),
    ),
  );
  stream.write(`data: ${JSON.stringify({ ...orders[0], args: ["--x"] })}\n\n`);
  await until(() => /Not connected to the head.*args/.test(second.daemon.output.stderr));
  expect(await rankPid()).toBeUndefined();
});
