import { afterAll, expect, test } from "bun:test";
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { folderModel } from "../../../core/backends/authoring/folder-model.ts";
import { convert } from "../../../plugins/llama-cpp/convert/index.ts";
import { readGguf } from "../../../sdk/index.ts";
import { numbersFor, safetensors, tinyCheckpoint, tinyLora, writeFolder } from "../../support/checkpoints.ts";

const root = mkdtempSync(join(tmpdir(), "berth-convert-"));
afterAll(() => rmSync(root, { recursive: true }));

/** Returns the path of the GGUF file. */
async function converted(files, { adapter = undefined, ...options } = {}) {
  const folder = mkdtempSync(join(root, "case-"));
  const modelOf = (name, contents) => folderModel(writeFolder(join(folder, name), contents), "safetensors");
  const outputDirectory = join(folder, "output");
  mkdirSync(outputDirectory);
  await convert({
    model: await modelOf("model", files),
    adapter: adapter && (await modelOf("adapter", adapter)),
    ...{ outputDirectory, signal: new AbortController().signal, onProgress() {}, ...options },
  });
  return join(outputDirectory, "model.gguf");
}

const without = (files, path) => Object.fromEntries(Object.entries(files).filter(([name]) => name !== path));

test("shards give the same bytes as one file, and the headers alone the same header", async () => {
  const whole = await converted(tinyCheckpoint());
  expect(readFileSync(await converted(tinyCheckpoint({ sharded: true }))).equals(readFileSync(whole))).toBe(
    true,
  );
  expect(await readGguf(await converted(tinyCheckpoint(), { headersOnly: true }))).toEqual(
    await readGguf(whole),
  );
});

test.each(["F32", "F16", "BF16"])(
  "%s matrices keep their type, with the halves of each query head interleaved",
  async (dtype) => {
    const path = await converted(tinyCheckpoint({ dtype }));
    const { tensors, metadata } = await readGguf(path);
    const bytesOf = (name) => {
      const { offset, byteSize } = tensors.find((tensor) => tensor.name === name);
      return readFileSync(path).subarray(offset, offset + byteSize);
    };
    const name = "model.layers.1.self_attn.q_proj.weight";
    const source = numbersFor(name, 64 * 64);
    const row = (index) => safetensors({ row: [64] }, dtype, () => source.slice(64 * index, 64 * index + 64));
    const query = bytesOf("blk.1.attn_q.weight");
    const size = query.length / 64;
    for (const [to, from] of [
      [0, 0],
      [1, 16],
      [2, 1],
      [33, 48],
      [63, 63],
    ])
      expect(query.subarray(to * size, (to + 1) * size)).toEqual(row(from).subarray(-size));
    expect(bytesOf("output_norm.weight")).toEqual(Buffer.from(new Float32Array(64).fill(1).buffer));
    expect(metadata).toMatchObject({
      "tokenizer.ggml.eos_token_id": 258,
      "tokenizer.ggml.add_bos_token": false,
    });
  },
);

test.each([
  [{ rope_theta: 5e5 }, { "llama.rope.freq_base": 5e5 }],
  [
    { rope_parameters: { rope_theta: 5e5, rope_type: "linear", factor: 2 } },
    { "llama.rope.freq_base": 5e5, "llama.rope.scaling.factor": 2 },
  ],
  [
    { rope_scaling: { type: "yarn", factor: 4, original_max_position_embeddings: 256 } },
    { "llama.context_length": 1024 },
  ],
  [{ model_type: "mistral", sliding_window: 128 }, { "llama.context_length": 128 }],
  [{ eos_token_id: [258, 257] }, { "tokenizer.ggml.eot_token_id": 257 }],
])("%j becomes %j", async (config, keys) => {
  expect((await readGguf(await converted(tinyCheckpoint({ config })))).metadata).toMatchObject(keys);
});

test.each([
  ['architecture, "phi3"', tinyCheckpoint({ config: { model_type: "phi3" } })],
  [
    'architecture, "idefics3"',
    tinyCheckpoint({ config: { model_type: "idefics3", text_config: { model_type: "llama" } } }),
  ],
  ['RoPE scaling of "longrope"', tinyCheckpoint({ config: { rope_scaling: { rope_type: "longrope" } } })],
  ['activation of "relu"', tinyCheckpoint({ config: { hidden_act: "relu" } })],
  [
    "no place for its tensor score.weight",
    { ...tinyCheckpoint(), "model.safetensors": safetensors({ "score.weight": [1, 64] }) },
  ],
  ["no tokenizer.json", without(tinyCheckpoint(), "tokenizer.json")],
])("another backend may run what is refused for: %s", async (reason, files) => {
  await expect(converted(files)).rejects.toMatchObject({
    code: "unsupported_setting",
    message: expect.stringContaining(reason),
  });
});

test.each([
  [
    "shard model-00002-of-00003.safetensors is missing",
    without(tinyCheckpoint({ sharded: true }), "model-00002-of-00003.safetensors"),
  ],
  ["its layer 2 are missing", tinyCheckpoint({ config: { num_hidden_layers: 3 } })],
  ["more layers than", tinyCheckpoint({ config: { num_hidden_layers: 1 } })],
  ['"hidden_size" in its config.json', tinyCheckpoint({ config: { hidden_size: "wide" } })],
  ["tokenizer.json is damaged", { ...tinyCheckpoint(), "tokenizer.json": '{"model": {"vocab": [1]}}' }],
])("a damaged checkpoint is told: %s", async (reason, files) => {
  await expect(converted(files)).rejects.toMatchObject({
    code: "invalid_model",
    message: expect.stringContaining(reason),
  });
});

test.each([
  [/is 32 × 32, and the model's is 64 × 64.*trained on, Acme\/Base/, tinyLora({ width: 32 })],
  [/adapts blk.2.attn_q.weight, which the model does not have/, tinyLora({ layers: 3 })],
  [/nothing for the model's layer 1/, tinyLora({ layers: 1 })],
  [/use_dora.*Merge it/, tinyLora({ config: { use_dora: true } })],
  [/not a LoRA adapter/, tinyCheckpoint()],
])("an adapter is refused: %s", async (reason, adapter) => {
  await expect(converted(tinyCheckpoint(), { adapter })).rejects.toThrow(reason);
});

test("an unknown quantisation lists the known ones", async () => {
  await expect(converted(tinyCheckpoint(), { quantization: "Q9" })).rejects.toThrow("Q4_K_M");
});
