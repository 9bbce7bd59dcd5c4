// Runs Berth and llama-server in turn, over HTTP, and prints a table. docs/performance.md has the method.
import { existsSync, readFileSync } from "node:fs";
import { cpus, loadavg } from "node:os";
import { basename, resolve } from "node:path";
import { parseArgs } from "node:util";
import { gemma3, hubGguf, smolLm2 } from "../support/models.ts";
import { figure, median, printRow, verdictOf } from "./report.ts";
import { berthServer, peerServer } from "./servers.ts";
import { idleMemory, WORKLOADS } from "./workloads.ts";

const MODELS = {
  "smollm2-1.7b": () => hubGguf("HuggingFaceTB/SmolLM2-1.7B-Instruct", "Q4_K_M"),
  smollm2: smolLm2,
  gemma3,
};
const ROWS = [...Object.keys(WORKLOADS), "idle"];
const USAGE = `Usage: npm run bench -- --peer LLAMA_SERVER [--model ${Object.keys(MODELS).join("|")}|GGUF] [--rounds N]
  [--threads N] [--flags="FOR BOTH"] [--berth-flags="FOR BERTH"] [--rows ${ROWS.join(",")}]`;
const IDLE_TARGET_MIB = 80;
/** Lets a server finish what it does after an answer, such as saving its cache, before the other is timed. */
const SETTLE_MS = 1000;

/** On a virtual machine, the hundredths of a second for which the host has kept a core from running. */
const stolen = () =>
  existsSync("/proc/stat") ? Number(readFileSync("/proc/stat", "utf8").split(/\s+/)[8]) : 0;

async function compare(name, servers, rounds) {
  const workload = WORKLOADS[name];
  const samples = { berth: [], peer: [] };
  for (const side of ["berth", "peer"]) await workload.prepare?.(servers[side]);
  for (let round = 1; round <= rounds; round++) {
    for (const side of round % 2 === 1 ? ["berth", "peer"] : ["peer", "berth"]) {
      await Bun.sleep(SETTLE_MS);
      const before = stolen();
      samples[side].push(await workload.run(servers[side], round));
      console.error(
        `${name} ${round}/${rounds} ${side}: ${samples[side].at(-1).map(figure).join(", ")} (${10 * (stolen() - before)} ms of steal)`,
      );
    }
  }
  for (const [index, { name: label, unit, better, target }] of workload.measures.entries()) {
    const [ours, theirs] = [samples.berth, samples.peer].map((all) => all.map((sample) => sample[index]));
    const ratios = ours.map((own, round) => (better === "more" ? own / theirs[round] : theirs[round] / own));
    const ratio = median(ratios);
    printRow(
      label,
      ...[ours, theirs].map((values) => `${figure(median(values))} ${unit}`),
      `${ratio.toFixed(2)}× (${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)})`,
      target === undefined ? "" : verdictOf(ratio, target, "×"),
    );
  }
}

async function reportIdle(berth) {
  const { fresh, used } = await idleMemory(berth);
  for (const [label, { daemon, workers }] of [
    ["just started", fresh],
    ["after a model unloads", used],
  ]) {
    const size = `${figure(daemon)} MiB (spare worker: ${figure(workers)})`;
    const verdict = `${IDLE_TARGET_MIB} MiB ${daemon < IDLE_TARGET_MIB ? "met" : "**missed**"}`;
    printRow(`Idle daemon, ${label}`, size, "", "", verdict);
  }
}

const text = { type: "string" } as const;
const { values } = parseArgs({
  options: {
    peer: text,
    model: text,
    threads: text,
    rounds: text,
    rows: text,
    flags: text,
    "berth-flags": text,
  },
});
const rows = values.rows?.split(",") ?? ROWS;
const rounds = Number(values.rounds ?? 5);
if (!values.peer || !rows.every((row) => ROWS.includes(row)) || !(rounds >= 1)) {
  console.error(USAGE);
  process.exit(2);
}

const wordsOf = (line) => line?.split(" ").filter(Boolean) ?? [];
const model = MODELS[values.model ?? "smollm2-1.7b"]?.() ?? resolve(values.model);
const flags = [...wordsOf(values.flags), ...(values.threads ? ["--threads", values.threads] : [])];
console.log(
  `${basename(model)} on ${cpus().length} cores of ${cpus()[0].model}, with ${flags.join(" ") || "default settings"}.`,
);
console.log(
  `Medians of ${rounds} paired rounds. The load average at the start was ${loadavg()[0].toFixed(1)}.\n`,
);
printRow("Work", "Berth", "llama-server", "Berth's speed (range)", "Target");
printRow(...new Array(5).fill("---"));

let servers:
  | { berth: Awaited<ReturnType<typeof berthServer>>; peer: ReturnType<typeof peerServer> }
  | undefined;
const cleanUp = () => Promise.all([servers?.peer.dispose(), servers?.berth.dispose()]);
for (const signal of ["SIGINT", "SIGTERM"])
  process.on(signal, () => cleanUp().finally(() => process.exit(1)));
for (const row of rows) {
  try {
    // Each row has servers of its own, so that none finds another's prompts in its cache.
    const setup = { model, ...(await WORKLOADS[row]?.setup?.(model)) };
    servers = {
      berth: await berthServer(setup, [...flags, ...wordsOf(values["berth-flags"])]),
      peer: peerServer(values.peer, setup, flags),
    };
    await (row === "idle" ? reportIdle(servers.berth) : compare(row, servers, rounds));
  } catch (error) {
    printRow(row, "", "", "", "**failed**");
    console.error(error);
    process.exitCode = 1;
  } finally {
    await cleanUp();
  }
}
