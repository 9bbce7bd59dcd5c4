// Models with a draft head. The tiny ones have random weights. A scripted one has real shapes and a known answer.
import { closeSync, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { chatVocabulary, publish, tensorMaker } from "./gguf-models.ts";
import { buildGguf, ggufHeader } from "./gguf-writer.ts";
import { MODEL_CACHE } from "./models.ts";
import { seededRandom } from "./random.ts";
import { shapedModel, writeSparse } from "./sparse-models.ts";

export const TINY_QWEN35 = {
  ...{
    layers: 4,
    width: 64,
    feedForward: 128,
    heads: [2, 1, 64],
    vocabulary: 400,
    context: 8192,
    tied: false,
  },
  quantisation: "F32",
  deltaNet: { conv_kernel: 4, inner_size: 32, state_size: 16, time_step_rank: 2, group_count: 1 },
};

function tinyFile(name, metadata, tensors) {
  const bytes = buildGguf({ metadata, tensors });
  return publish(join(MODEL_CACHE, "tiny", `tiny-${name}-${Bun.hash(bytes).toString(16)}.gguf`), bytes);
}

/** A Qwen3.5 hybrid: the `whole` model with its head, only its `trunk`, or only the `head` for that. */
export function tinyQwen35(part = "whole") {
  const { metadata, tensors } = shapedModel("qwen3.5-4b", { ...TINY_QWEN35, mtp: true });
  const left = { trunk: /^blk\.4\./, head: /^blk\.[0-3]\./ }[part];
  const all = tensors.map(({ name, shape }) => [name, shape]).map(tensorMaker(1));
  if (part === "trunk")
    Object.assign(metadata, { "qwen35.block_count": 4, "qwen35.nextn_predict_layers": 0 });
  return tinyFile(
    `qwen35-${part}`,
    metadata,
    all.filter(({ name }) => !left?.test(name)),
  );
}

function gemma4File(architecture, width, settings, tensors, layer) {
  const vocabulary = chatVocabulary({});
  const all = {
    ...{ block_count: 2, context_length: 8192, embedding_length: width, feed_forward_length: 64 },
    ...{ "attention.head_count": 2, "attention.head_count_kv": 1, "attention.layer_norm_rms_epsilon": 1e-6 },
    ...{ "attention.sliding_window": 32, "attention.sliding_window_pattern": [true, false] },
    ...Object.fromEntries(
      ["key_length", "value_length", "key_length_swa", "value_length_swa"].map((key) => [
        `attention.${key}`,
        32,
      ]),
    ),
    ...settings,
  };
  const norms = ["attn", "post_attention", "ffn", "post_ffw"].map((name) => [`${name}_norm`, [width]]);
  const perLayer = {
    ...Object.fromEntries(norms),
    ...{ attn_q: [width, 64], attn_q_norm: [32], attn_output: [64, width] },
    ...{ ffn_gate: [width, 64], ffn_up: [width, 64], ffn_down: [64, width], ...layer },
  };
  const shapes = [
    ...Object.entries({
      token_embd: [width, vocabulary["tokenizer.ggml.tokens"].length],
      output_norm: [width],
      rope_freqs: [16],
      ...tensors,
    }),
    ...[0, 1].flatMap((index) =>
      Object.entries(perLayer).map(([name, shape]) => [`blk.${index}.${name}`, shape]),
    ),
  ];
  const made = shapes.map(([name, shape]) => [`${name}.weight`, shape]).map(tensorMaker(1));
  for (const { name, data } of made) if (/rope_freqs|output_scale/.test(name)) data.fill(1);
  const prefixed = Object.entries(all).map(([key, value]) => [`${architecture}.${key}`, value]);
  return tinyFile(
    architecture,
    { "general.architecture": architecture, ...Object.fromEntries(prefixed), ...vocabulary },
    made,
  );
}

export function tinyGemma4() {
  const output = [64, chatVocabulary({})["tokenizer.ggml.tokens"].length];
  const layer = { attn_k: [64, 32], attn_v: [64, 32], attn_k_norm: [32] };
  return gemma4File("gemma4", 64, { embedding_length_per_layer_input: 0 }, { output }, layer);
}

export function tinyGemma4Assistant() {
  const projections = { "nextn.pre_projection": [128, 32], "nextn.post_projection": [32, 64] };
  const settings = { embedding_length_out: 64, nextn_predict_layers: 2 };
  return gemma4File("gemma4-assistant", 32, settings, projections, { layer_output_scale: [1] });
}

const Q8_0 = { type: 8, elements: 32, bytes: 34 };
const HALF_ONE = 0x3c00;
/** The first of the made-up words. */
export const FIRST_SCRIPTED = 400;

/**
 * Writes a Qwen3.5 hybrid whose layers add nothing, so that after any prompt it says the words from `FIRST_SCRIPTED`
 * on, in a circle as long as the model is wide. Its head is right for `accuracy` of them, and goes by the hidden
 * row alone: paired with the wrong token's row, it is never right.
 */
export function writeScriptedHybrid(path, changes, accuracy) {
  const { metadata, tensors } = shapedModel("qwen3.5-4b", { ...changes, tied: false, mtp: true });
  const [width, words] = tensors.find(({ name }) => name === "token_embd.weight").shape;
  const random = seededRandom(1);
  const isRight = Array.from({ length: width }, (_, word) => word < accuracy * width);
  for (const word of isRight.keys()) {
    const other = random.between(0, word);
    [isRight[word], isRight[other]] = [isRight[other], isRight[word]];
  }
  const circle = [...isRight.keys()];
  // The column and row of each element that is not zero. Any token of a prompt counts as the circle's last word.
  const ones = {
    "token_embd.weight": Array.from({ length: Math.min(words, FIRST_SCRIPTED + width) }, (_, token) => [
      token < FIRST_SCRIPTED ? width - 1 : token - FIRST_SCRIPTED,
      token,
    ]),
    "output.weight": circle.map((word) => [word, FIRST_SCRIPTED + ((word + 1) % width)]),
    [`blk.${metadata["qwen35.block_count"] - 1}.nextn.eh_proj.weight`]: circle.map((word) => [
      width + word,
      (word + (isRight[word] ? 1 : 9)) % width,
    ]),
  };
  for (const tensor of tensors.filter(({ name }) => name in ones)) {
    const byteLength = ((tensor.shape[0] * tensor.shape[1]) / Q8_0.elements) * Q8_0.bytes;
    Object.assign(tensor, { type: Q8_0.type, data: { byteLength } });
  }

  const gguf = ggufHeader({ metadata, tensors });
  const file = openSync(writeSparse(path, gguf), "r+");
  let offset = gguf.header.length;
  for (const { name, shape, data } of tensors) {
    if (/norm\.weight$/.test(name))
      writeSync(file, new Float32Array(shape[0]).fill(1), 0, data.byteLength, offset);
    for (const [column, row] of ones[name] ?? []) {
      const block = offset + Math.floor((row * shape[0] + column) / Q8_0.elements) * Q8_0.bytes;
      writeSync(file, Uint16Array.of(HALF_ONE), 0, 2, block);
      writeSync(file, Int8Array.of(4), 0, 1, block + 2 + (column % Q8_0.elements));
    }
    offset += Math.ceil(data.byteLength / 32) * 32;
  }
  closeSync(file);
  return path;
}
