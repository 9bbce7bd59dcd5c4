// Tiny checkpoints in transformers' layout, with seeded random weights.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const ENCODERS = {
  F32: (values) => values,
  F16: (values) => new Float16Array(values),
  BF16: (values) => new Uint16Array(new Uint32Array(values.buffer).map((bits) => bits >>> 16)),
};

/** Multiples of 1/128, which every type holds exactly. The same name always gives the same numbers. */
export function numbersFor(name, count) {
  const seed = Number(Bun.hash.crc32(name));
  const numbers = new Float32Array(count);
  for (let at = 0, state = seed; at < count; at++) {
    state = Math.imul(state, 1664525) + 1013904223;
    numbers[at] = (state >> 26) / 128;
  }
  return numbers;
}

/** `shapes` maps names to shapes. `valuesOf` may give a tensor other numbers than its own. */
export function safetensors(shapes, dtype = "F32", valuesOf = (_name, values) => values) {
  let offset = 0;
  const tensors = Object.entries(shapes).map(([name, shape]) => {
    const values = valuesOf(
      name,
      numbersFor(
        name,
        shape.reduce((a, b) => a * b),
      ),
    );
    const bytes = Buffer.from(ENCODERS[dtype](values).buffer);
    offset += bytes.length;
    return { name, bytes, entry: { dtype, shape, data_offsets: [offset - bytes.length, offset] } };
  });
  const header = Buffer.from(
    JSON.stringify(Object.fromEntries(tensors.map(({ name, entry }) => [name, entry]))),
  );
  const length = Buffer.from(BigUint64Array.of(BigInt(header.length)).buffer);
  return Buffer.concat([length, header, ...tensors.map(({ bytes }) => bytes)]);
}

function tokenizer() {
  // GPT-2 spells a byte that does not print as a character from 256 on.
  let spare = 256;
  const prints = (byte) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  const texts = Array.from({ length: 256 }, (_, byte) => String.fromCharCode(prints(byte) ? byte : spare++));
  return {
    added_tokens: ["<|im_start|>", "<|im_end|>"].map((content, at) => ({
      id: 257 + at,
      content,
      special: true,
    })),
    normalizer: { type: "NFC" },
    pre_tokenizer: { type: "ByteLevel", add_prefix_space: false },
    model: {
      type: "BPE",
      vocab: Object.fromEntries([...texts, "hi"].map((text, id) => [text, id])),
      merges: ["h i"],
    },
  };
}

/** The files of a Llama that speaks gibberish, by path. */
export function tinyCheckpoint({
  width = 64,
  layers = 2,
  dtype = "F32",
  sharded = false,
  config = {},
  valuesOf = undefined,
} = {}) {
  const square = [width, width];
  const layer = {
    ...{
      "self_attn.q_proj": square,
      "self_attn.k_proj": square,
      "self_attn.v_proj": square,
      "self_attn.o_proj": square,
    },
    ...{ "mlp.gate_proj": square, "mlp.up_proj": square, "mlp.down_proj": square },
    ...{ input_layernorm: [width], post_attention_layernorm: [width] },
  };
  const shards = [
    {
      "model.embed_tokens.weight": [264, width],
      "model.norm.weight": [width],
      "lm_head.weight": [264, width],
    },
    ...Array.from({ length: layers }, (_, index) =>
      Object.fromEntries(
        Object.entries(layer).map(([name, shape]) => [`model.layers.${index}.${name}.weight`, shape]),
      ),
    ),
  ];
  const encode = (shapes) =>
    safetensors(shapes, dtype, (name, values) =>
      name.includes("norm") ? values.fill(1) : (valuesOf?.(name, values) ?? values),
    );
  const shardName = (index) => `model-0000${index + 1}-of-0000${shards.length}.safetensors`;
  const places = shards.flatMap((shapes, index) =>
    Object.keys(shapes).map((name) => [name, shardName(index)]),
  );
  const weights = sharded
    ? {
        ...Object.fromEntries(shards.map((shapes, index) => [shardName(index), encode(shapes)])),
        "model.safetensors.index.json": JSON.stringify({ weight_map: Object.fromEntries(places) }),
      }
    : { "model.safetensors": encode(Object.assign({}, ...shards)) };
  return {
    ...weights,
    "config.json": JSON.stringify({
      ...{ architectures: ["LlamaForCausalLM"], model_type: "llama", max_position_embeddings: 256 },
      ...{ hidden_size: width, intermediate_size: width, num_hidden_layers: layers, num_attention_heads: 2 },
      ...config,
    }),
    "tokenizer.json": JSON.stringify(tokenizer()),
    "tokenizer_config.json": JSON.stringify({
      eos_token: "<|im_end|>",
      chat_template:
        "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}<|im_start|>assistant\n",
    }),
  };
}

const RANK = 2;
const factorName = (tensor, side) => `base_model.model.${tensor.replace(/weight$/, `lora_${side}.weight`)}`;

/** The files of a PEFT LoRA on the queries and values of `tinyCheckpoint`. Its scale is 2. */
export function tinyLora({ width = 64, layers = 2, config = {} } = {}) {
  const shapes = {};
  for (let layer = 0; layer < layers; layer++) {
    for (const module of ["q_proj", "v_proj"]) {
      const tensor = `model.layers.${layer}.self_attn.${module}.weight`;
      Object.assign(shapes, {
        [factorName(tensor, "A")]: [RANK, width],
        [factorName(tensor, "B")]: [width, RANK],
      });
    }
  }
  return {
    "adapter_model.safetensors": safetensors(shapes),
    "adapter_config.json": JSON.stringify({
      ...{ peft_type: "LORA", r: RANK, lora_alpha: 2 * RANK, target_modules: ["q_proj", "v_proj"] },
      ...{ base_model_name_or_path: "Acme/Base", ...config },
    }),
  };
}

/** For `valuesOf`: a checkpoint's tensor with `tinyLora` merged into it. */
export function withLoraMerged(name, values) {
  if (!/[qv]_proj/.test(name)) return values;
  const width = Math.sqrt(values.length);
  const [a, b] = ["A", "B"].map((side) => numbersFor(factorName(name, side), RANK * width));
  return values.map((value, at) => {
    const [row, column] = [Math.floor(at / width), at % width];
    return value + 2 * (b[row * RANK] * a[column] + b[row * RANK + 1] * a[width + column]);
  });
}

export function writeFolder(folder, files) {
  mkdirSync(folder, { recursive: true });
  for (const [path, bytes] of Object.entries(files)) writeFileSync(join(folder, path), bytes);
  return folder;
}
