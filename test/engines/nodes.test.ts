// Two Berths, each with its own home, network and shared memory, serve one model on the real vLLM for the CPU.
// VLLM_SERVER_PATH names a vllm program to use, in place of an install in each home.
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { writeTree } from "../support/artifacts.ts";
import { BERTH_COMMAND, Sandbox, until } from "../support/berth.ts";
import { hubModel } from "../support/hub-models.ts";
import { installerSettings } from "./installer.ts";

const ENABLED =
  process.env.BERTH_TEST_ENGINES === "1" &&
  Bun.spawnSync(["sh", "-c", "unshare -rnm ip link add type veth && command -v nsenter"]).success;
const [HEAD, NODE] = ["10.77.0.1", "10.77.0.2"];

describe.skipIf(!ENABLED)(
  "several machines (run by `npm run test:engines`; needs unshare, nsenter and ip)",
  () => {
    const machines = [];
    let head;
    let node;

    /** A home with vLLM installed, whose commands then run in new namespaces that `unshare` makes. */
    async function machine(unshare) {
      const box = new Sandbox({ ...installerSettings(), BERTH_PORT: "12434" });
      box.env.BERTH_SANDBOX = process.env.BERTH_SANDBOX ?? "required";
      const script = "mount -t tmpfs none /dev/shm && ip link set lo up && echo ready && exec cat";
      const holder = spawn(unshare[0], [...unshare.slice(1), "sh", "-c", script]);
      const enter = ["nsenter", "-t", String(holder.pid), "-U", "-n", "-m", "--preserve-credentials"];
      const run = (line) => execFileSync(enter[0], [...enter.slice(1), "sh", "-c", line]);
      machines.push({ box, holder });
      await once(holder.stdout, "data");
      box.env.VLLM_SERVER_PATH = process.env.VLLM_SERVER_PATH;
      if (!box.env.VLLM_SERVER_PATH) await box.ok(["backend", "install", "vllm"]);
      box.command = [...enter, ...BERTH_COMMAND];
      return { box, holder, enter, run };
    }

    const nodeRow = async () => /^gpu2 .*/m.exec(await head.box.ok(["ps"]))?.[0];
    const ranksOnNode = async () => JSON.parse(await node.box.ok(["ps", "--json"])).length;

    async function answers() {
      const { stdout, stderr } = await head.box.run(["run", "smol", "What is the capital of France?"]);
      console.log(`${stderr}${stdout}${await head.box.ok(["ps"])}`);
      expect(stdout).toContain("Paris");
      expect(await nodeRow()).toMatch(new RegExp(`${NODE} +connected +smol, rank 1`));
    }

    beforeAll(async () => {
      head = await machine(["unshare", "-rnm"]);
      node = await machine([...head.enter, "unshare", "-nm"]);
      head.run(`ip link add wire type veth peer name wire netns ${node.holder.pid}`);
      head.run(`ip address add ${HEAD}/24 dev wire && ip link set wire up`);
      node.run(`ip address add ${NODE}/24 dev wire && ip link set wire up`);

      const vllm = { nodes: 2, masterAddress: HEAD };
      writeTree(head.box.home, { "config.yaml": { host: HEAD, context_size: 1024, backends: { vllm } } });
      const key = (await head.box.ok(["key", "create", "gpu2", "--scope", "node"])).trim();
      await head.box.ok([
        "package",
        "--safetensors-dir",
        await hubModel("HuggingFaceTB/SmolLM2-135M-Instruct"),
        "smol",
      ]);
      // Its 9 attention heads cannot be halved, so the ranks share out its layers.
      await head.box.ok([
        "configure",
        "smol",
        "--",
        "--pipeline-parallel-size",
        "2",
        "--temp",
        "0",
        "--n-predict",
        "12",
      ]);
      writeTree(node.box.home, { "config.yaml": { head: `http://${key}@${HEAD}:12434` } });
      [head.daemon, node.daemon] = await Promise.all([head.box.serve(), node.box.serve()]);
    });

    afterAll(async () => {
      for (const [name, each] of Object.entries({ head, node }))
        console.log(`The ${name}'s log ends:\n${each?.daemon?.output.stderr.slice(-6000)}`);
      for (const { box, holder } of machines) {
        await box.dispose();
        holder.kill();
      }
    });

    test("they serve one model through a load, an unload, a second load and the node's restart", async () => {
      await answers();
      expect(
        [head, node].map(({ daemon }) => [...new Set(daemon.output.stderr.match(/Worker_PP\d/g))]),
      ).toEqual([["Worker_PP0"], ["Worker_PP1"]]);
      await head.box.ok(["unload", "smol"]);
      await until(async () => (await ranksOnNode()) === 0);
      await answers();

      node.daemon.child.kill("SIGKILL");
      await until(async () => (await nodeRow()).includes("not connected"));
      expect((await head.box.run(["run", "smol", "Hello"])).stderr).toContain('"gpu2"');
      node.daemon = await node.box.serve();
      await answers();
    });
  },
);
