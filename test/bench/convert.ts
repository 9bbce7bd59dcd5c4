// Times the conversion of SmolLM2-1.7B beside llama.cpp's script, on Linux. docs/performance.md has the method.
//   bun test/bench/convert.ts --python PYTHON_WITH_TORCH [--runs 2] [--folder CHECKPOINT] [--quantize Q4_K_M]
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { llamaCppSource } from "../../bin/build/packages.ts";
import { ROOT, Sandbox, until } from "../support/berth.ts";
import { hubModel } from "../support/hub-models.ts";

const MAX_MIB = 500;
const { values: flags } = parseArgs({
  options: {
    python: { type: "string" },
    runs: { type: "string", default: "2" },
    folder: { type: "string" },
    quantize: { type: "string" },
  },
});
if (!flags.python)
  throw new Error("Give --python: a Python with torch and transformers, for llama.cpp's script.");
const folder = flags.folder ?? (await hubModel("HuggingFaceTB/SmolLM2-1.7B-Instruct"));

/** The most memory that a process, or any one below it, has held so far. */
function peakMiB(pid) {
  try {
    const own = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1] ?? 0) / 1024;
    const threads = readdirSync(`/proc/${pid}/task`);
    const children = threads.flatMap(
      (id) => readFileSync(`/proc/${pid}/task/${id}/children`, "utf8").match(/\d+/g) ?? [],
    );
    return Math.max(own, ...children.map(peakMiB));
  } catch {
    return 0;
  }
}

async function measure(pid, work) {
  const startedAt = performance.now();
  let mib = 0;
  const timer = setInterval(() => {
    mib = Math.max(mib, peakMiB(pid));
  }, 50);
  await work.finally(() => clearInterval(timer));
  return { seconds: (performance.now() - startedAt) / 1000, mib };
}

async function measureProgram([program, ...args], env) {
  const child = spawn(program, args, { env, stdio: "ignore" });
  const figures = await measure(child.pid, once(child, "exit"));
  if (child.exitCode !== 0) throw new Error(`${program} ${args.join(" ")} failed.`);
  return figures;
}

await using box = new Sandbox({ BERTH_CONTEXT_SIZE: "256" });
box.command = [join(ROOT, "dist/berth")];
await box.ok(["package", "--safetensors-dir", folder, "model"]);

/** From the request until the converted model is on the disk. */
async function convertWithBerth() {
  rmSync(join(box.home, "bundles"), { recursive: true, force: true });
  const daemon = await box.serve();
  const isConverting = async () => (await daemon.get("/engines/conversions")).length > 0;
  const answer = daemon.post("/v1/completions", { model: "model", prompt: "Hi", max_tokens: 1 });
  const ended = until(isConverting).then(() =>
    until(async () => !(await isConverting()), "the end", 600_000),
  );
  const figures = await measure(daemon.pid, ended);
  if (!(await answer).ok) throw new Error(await (await answer).text());
  await daemon.stop();
  return figures;
}

async function convertWithScript() {
  const output = join(box.directory, "peer.gguf");
  const command = [
    flags.python,
    join(llamaCppSource(), "convert_hf_to_gguf.py"),
    folder,
    "--outfile",
    output,
  ];
  const figures = await measureProgram(command, { ...process.env, HF_HUB_OFFLINE: "1" });
  rmSync(output);
  return figures;
}

const [ours, theirs] = [[], []];
while (ours.length < Number(flags.runs)) {
  ours.push(await convertWithBerth());
  theirs.push(await convertWithScript());
}
const [berth, script] = [ours, theirs].map((runs) => ({
  seconds: Math.min(...runs.map(({ seconds }) => seconds)),
  mib: Math.max(...runs.map(({ mib }) => mib)),
}));
const cells = ({ seconds, mib }) => `${seconds.toFixed(1)} s, ${mib.toFixed(0)} MiB`;
const isMet = berth.seconds <= script.seconds && berth.mib < MAX_MIB;
console.log(`Berth: ${cells(berth)}. llama.cpp's script: ${cells(script)}.`);
console.log(
  `${(script.seconds / berth.seconds).toFixed(2)}× its speed. Target, 1× in under ${MAX_MIB} MiB: ${isMet ? "met" : "MISSED"}`,
);
if (flags.quantize) {
  const command = [
    ...box.command,
    "package",
    "--safetensors-dir",
    folder,
    "--quantize",
    flags.quantize,
    "small",
  ];
  console.log(`package --quantize ${flags.quantize}: ${cells(await measureProgram(command, box.env))}`);
}
process.exitCode = isMet ? 0 : 1;
