// Compares converted checkpoints with transformers. BERTH_TEST_PYTHON names a Python that has torch,
// transformers, peft and sentence-transformers.
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { llamaCppSource } from "../../bin/build/packages.ts";
import { readGguf } from "../../sdk/index.ts";
import { Sandbox } from "../support/berth.ts";
import { writeFolder } from "../support/checkpoints.ts";
import { hubModel } from "../support/hub-models.ts";
import { MODEL_CACHE } from "../support/models.ts";
import { SCRIPTS } from "../support/scripts.ts";

const PYTHON = process.env.BERTH_TEST_PYTHON;
const SCRIPT = join(import.meta.dirname, "make_checkpoints.py");
const TEXTS = Object.values(SCRIPTS);
const QUERY = "What does the quick fox do?";
const FOLDER = join(MODEL_CACHE, `checkpoints-${Bun.hash(readFileSync(SCRIPT) + TEXTS.join()).toString(16)}`);

/** How far a log-probability may be off. llama.cpp rounds the inputs of a product to the type of its weights. */
const TOLERANCE = { F32: 0.005, F16: 0.02, BF16: 0.15 };
const GENERATORS = [
  ...["smollm2", "llama-3", "mistral-f16", "mixtral", "llama-lora", "gemma-3", "gemma-3-images"],
  ...["qwen2-yarn", "qwen3-bf16", "qwen3-moe", "qwen3-moe-fused"],
  ...["qwen3.5", "qwen3.5-lora", "qwen3.5-moe", "qwen3.5-draft-head"],
];
/** With the usual F16 cache, rounding sends a token that is near a tie to another expert. */
const EXACT_CONFIG = "backends: { llama.cpp: { cacheTypeK: f32, cacheTypeV: f32, flashAttention: 'off' } }";
const EMBEDDERS = ["minilm", "multilingual", "bert-cased", "xlm-roberta", "qwen3-embedder"];
const RANKERS = ["ms-marco", "bert-ranker", "xlm-roberta-ranker"];

async function makeCheckpoints() {
  mkdirSync(FOLDER, { recursive: true });
  const vocabularies = {};
  for (const name of ["llama-bpe", "llama-spm", "qwen2", "qwen35", "gemma-4"]) {
    const file = join(llamaCppSource(), "models", `ggml-vocab-${name}.gguf`);
    const { metadata } = await readGguf(file, { vocabulary: true });
    const [tokens, types, merges] = ["tokens", "token_type", "merges"].map(
      (key) => metadata[`tokenizer.ggml.${key}`],
    );
    vocabularies[name] = join(FOLDER, `${name}.vocabulary`);
    writeFileSync(vocabularies[name], JSON.stringify({ tokens, types, merges }));
  }
  const real = {
    smollm2: await hubModel("HuggingFaceTB/SmolLM2-135M-Instruct"),
    minilm: await hubModel("sentence-transformers/all-MiniLM-L6-v2"),
    multilingual: await hubModel("sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"),
    "ms-marco": await hubModel("cross-encoder/ms-marco-MiniLM-L6-v2"),
  };
  writeFileSync(join(FOLDER, "job"), JSON.stringify({ texts: TEXTS, query: QUERY, vocabularies, real }));
  const env = { ...process.env, HF_HUB_OFFLINE: "1" };
  execFileSync(PYTHON, [SCRIPT, join(FOLDER, "job"), FOLDER], { env, stdio: "pipe" });
}

describe.skipIf(!PYTHON)("as transformers does (skipped without BERTH_TEST_PYTHON)", () => {
  const berth = new Sandbox({ PATH: "" });
  let daemon: Awaited<ReturnType<Sandbox["serve"]>>;
  beforeAll(async () => {
    await makeCheckpoints();
    writeFolder(berth.home, { "config.yaml": EXACT_CONFIG });
    daemon = await berth.serve();
  }, 3_600_000);
  afterAll(() => berth.dispose());

  async function ask(path, body) {
    const response = await daemon.post(path, body);
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }

  /** Packages a checkpoint as `model`, checks its tokens, and gives what transformers made of it. */
  async function expected(model) {
    const wanted = JSON.parse(readFileSync(join(FOLDER, `${model}.json`), "utf8"));
    const adapter = wanted.adapter ? ["--adapter", wanted.adapter] : [];
    await berth.ok(["package", "--safetensors-dir", wanted.folder, ...adapter, model]);
    const tokens = [];
    for (const content of TEXTS)
      tokens.push((await ask("/tokenize", { model, content, add_special: true })).tokens);
    const byScript = (lists) =>
      Object.fromEntries(Object.keys(SCRIPTS).map((name, at) => [name, `${lists[at]}`]));
    expect(byScript(tokens)).toEqual(byScript(wanted.tokens));
    return { ...wanted, [Symbol.asyncDispose]: () => berth.ok(["rm", model]) };
  }

  function expectClose(model, found, wanted, tolerance) {
    expect(found.length).toBe(wanted.length);
    const worst = Math.max(...found.map((value, at) => Math.abs(value - wanted[at])));
    console.log(`${model}: off by at most ${worst.toPrecision(2)}`);
    expect(worst).toBeLessThan(tolerance);
  }

  test.each(GENERATORS)("%s predicts", async (model) => {
    await using wanted = await expected(model);
    const tolerance = TOLERANCE[(await daemon.get(`/models/${model}`)).config.quantization];
    for (const { prompt, logprobs } of wanted.next) {
      const { choices } = await ask("/v1/completions", {
        model,
        prompt,
        max_tokens: 1,
        logprobs: 10,
        temperature: 0,
      });
      const found = choices[0].logprobs.content[0].top_logprobs.map(({ logprob }) => logprob);
      expectClose(model, found, logprobs, tolerance);
    }
  });

  test.each(EMBEDDERS)("%s embeds", async (model) => {
    await using wanted = await expected(model);
    const { data } = await ask("/v1/embeddings", { model, input: TEXTS });
    expectClose(
      model,
      data.flatMap(({ embedding }) => embedding),
      wanted.vectors.flat(),
      0.002,
    );
  });

  test.each(RANKERS)("%s ranks", async (model) => {
    await using wanted = await expected(model);
    const { data } = await ask("/score", { model, text_1: QUERY, text_2: TEXTS });
    expectClose(
      model,
      data.map(({ score }) => score),
      wanted.scores,
      0.02,
    );
  });
});
