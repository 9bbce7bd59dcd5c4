import { spawnSync } from "node:child_process";
import { join, resolve } from "node:path";
import { gpuSigns } from "../../plugins/shared/gpu-signs.ts";
import { messageOf } from "../../spec/errors.ts";

const BERTH = join(resolve(import.meta.dirname, "../.."), "dist/berth");
const STARTER = "smollm2";
const STARTER_SOURCE = "hf.co/HuggingFaceTB/SmolLM2-135M-Instruct";
/** A model this small loops at the usual settings, and would run on to the end of its context. */
const STARTER_FLAGS = ["--temp", "0.3", "--n-predict", "512"];
const QUESTION = "What is the capital of France?";

/** Runs Berth in the folder where npm was called, and exits if it fails. */
function berth(args: readonly string[], stdin: "inherit" | "ignore" = "ignore"): void {
  const { status } = spawnSync(BERTH, args, {
    cwd: process.env.INIT_CWD,
    stdio: [stdin, "inherit", "inherit"],
  });
  if (status !== 0) process.exit(status ?? 1);
}

function berthOutput(args: readonly string[]): string {
  return spawnSync(BERTH, args, { encoding: "utf8" }).stdout;
}

function ensureStarterModel(): void {
  if (berthOutput(["ls", "--quiet", `${STARTER}:latest`]).trim() !== "") return;
  console.error(`Getting the starter model, ${STARTER_SOURCE} (260 MiB)…`);
  berth(["pull", STARTER_SOURCE]);
  berth(["tag", STARTER_SOURCE, STARTER]);
  berth(["configure", STARTER, "--", ...STARTER_FLAGS]);
  console.error(
    `Its defaults are ${STARTER_FLAGS.join(" ")}; "berth configure ${STARTER} --reset" removes them.`,
  );
}

function printNextSteps(): void {
  const { endpointHost } = JSON.parse(berthOutput(["status", "--json"])) as { endpointHost: string };
  const url = endpointHost.replace(/\/v1\/$/, "");
  console.log(`
Berth is serving the model "${STARTER}".
  Console    ${url}/
  OpenAI     ${url}/v1
  Anthropic  ${url}/anthropic
  Ollama     ${url}

Chat with it:       dist/berth run ${STARTER}
Run another model:  dist/berth run ai/qwen3 "hi"     (or hf.co/ORG/REPO, a folder or FILE.gguf)
Stop:               dist/berth shutdown`);
}

function main(args: readonly string[]): void {
  if (args.length === 0 || (args[0] === "run" && args.includes(STARTER))) ensureStarterModel();
  if (args.length > 0) {
    // Ctrl-C is Berth's to handle.
    process.on("SIGINT", () => undefined);
    berth(args, "inherit");
    return;
  }
  // If this fails, the answer still comes, with a warning that says why CUDA is not in use.
  if (gpuSigns().vendors.includes("NVIDIA"))
    spawnSync(BERTH, ["backend", "install", "llama.cpp"], { stdio: "inherit" });
  console.log(`\n> ${QUESTION}`);
  berth([
    "run",
    "--system",
    "You are a helpful assistant.",
    "--temperature",
    "0",
    "--max-tokens",
    "200",
    STARTER,
    QUESTION,
  ]);
  printNextSteps();
}

try {
  main(process.argv.slice(2));
} catch (error) {
  console.error(`Error: ${messageOf(error)}`);
  process.exitCode = 1;
}
