// Set BERTH_LM_EVAL to a Python that has lm-eval[api], torch and transformers, and BERTH_LM_EVAL_MODEL to the folder
// of a checkpoint, such as SmolLM2-135M-Instruct. BERTH_LM_EVAL_GGUF is that checkpoint as F16.
import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { writeTree } from "../support/artifacts.ts";
import { Sandbox } from "../support/berth.ts";

const { BERTH_LM_EVAL: python, BERTH_LM_EVAL_MODEL: checkpoint, BERTH_LM_EVAL_GGUF: gguf } = process.env;

const STORY =
  "Mara keeps bees on the hill behind the mill. In spring she moves the hives to the orchard, where the pear trees " +
  "flower first, and in August she takes them up to the heather. Her brother sells the honey at the Friday market.";
const ITEMS = [
  ["What is the capital of France?", "Paris", "Berlin", "a small town near Madrid"],
  ["What do cows drink?", "water", "milk", "whatever the farmer happens to be having"],
  ["What is 12 times 12?", "144", "124", "1,212"],
  ["How do you say cat in Japanese?", "猫", "犬", "café"],
  [`${STORY} Where are the hives in August?`, "on the heather", "in the orchard", "at the market"],
  [`${STORY} Who sells the honey?`, "her brother, on Fridays", "Mara", "the miller"],
];

test.skipIf(!python || !checkpoint || !gguf)(
  "lm-evaluation-harness gets from Berth what it gets from transformers (skipped without BERTH_LM_EVAL)",
  async () => {
    await using box = new Sandbox({ BERTH_CONTEXT_SIZE: "2048" });
    const at = (...path) => join(box.directory, ...path);
    const task = {
      task: "quiz",
      dataset_path: "json",
      dataset_kwargs: { data_files: { test: at("quiz.jsonl") } },
      test_split: "test",
      output_type: "multiple_choice",
      doc_to_text: "Question: {{question}}\nAnswer:",
      doc_to_choice: "choices",
      doc_to_target: 0,
      metric_list: [{ metric: "acc" }],
    };
    writeTree(box.directory, {
      "tasks/quiz.yaml": JSON.stringify(task),
      "quiz.jsonl": ITEMS.map(([question, ...choices]) => JSON.stringify({ question, choices })).join("\n"),
    });
    await box.ok(["package", "--gguf", gguf, "m"]);
    const { url } = await box.serve();

    async function evaluate(backend, settings) {
      const command = [
        python,
        "-m",
        "lm_eval",
        "--model",
        backend,
        "--model_args",
        settings,
        "--device",
        "cpu",
      ];
      const files = [
        "--tasks",
        "quiz",
        "--include_path",
        at("tasks"),
        "--log_samples",
        "--output_path",
        at(backend),
      ];
      const env = { ...box.env, HF_HUB_OFFLINE: "1", OMP_NUM_THREADS: "1" };
      const run = Bun.spawn([...command, ...files], { env, stdout: "ignore", stderr: "pipe" });
      const log = await run.stderr.text();
      expect(await run.exited, log).toBe(0);
      const samples = readdirSync(at(backend), { recursive: true }).find((name) => name.includes("samples_"));
      const lines = readFileSync(at(backend, samples), "utf8").trim().split("\n");
      return lines.flatMap((line) => JSON.parse(line).filtered_resps);
    }
    const ours = await evaluate(
      "local-completions",
      `model=m,base_url=${url}/v1/completions,tokenizer=${checkpoint}`,
    );
    const theirs = await evaluate("hf", `pretrained=${checkpoint},dtype=float32`);

    const gaps = ours.map(([logprob], index) => Math.abs(logprob - theirs[index][0]));
    console.log(
      `The ${gaps.length} log-likelihoods differ by ${gaps.map((gap) => gap.toFixed(4)).join(" ")}`,
    );
    expect(gaps).toHaveLength(3 * ITEMS.length);
    expect(Math.max(...gaps)).toBeLessThan(0.02);
    expect(ours.map(([, isGreedy]) => isGreedy)).toEqual(theirs.map(([, isGreedy]) => isGreedy));
  },
  900_000,
);
