// GGUF models that llama.cpp runs. The tiny ones have seeded random weights: they prove plumbing, not quality.
import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { buildGguf } from "./gguf-writer.ts";
import { hubGguf, MODEL_CACHE } from "./models.ts";

const WIDTH = 64;
const FEED_FORWARD = 128;
const LAYERS = 2;
const [NORMAL, UNKNOWN, CONTROL, BYTE] = [1, 2, 3, 6];
const CHATML =
  "{{ bos_token }}{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}" +
  "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}";
const LETTERS = [..."abcdefghijklmnopqrstuvwxyz"];
const PRINTABLE = Array.from({ length: 94 }, (_, index) => String.fromCharCode(33 + index));

export function tensorMaker(seed) {
  let state = Math.imul(seed, 0x9e3779b1) | 1;
  const random = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return state / 2 ** 31;
  };
  return ([name, shape]) => {
    const data = new Float32Array(shape.reduce((a, b) => a * b));
    // Sharp attention and spread logits make the output depend on the whole context.
    const gain = /^output\.|attn_[qk]\./.test(name) ? 4 : 2;
    const scale = /embd\.weight$/.test(name) ? 0.5 : gain / Math.sqrt(shape[0]);
    if (/norm\.weight$/.test(name)) data.fill(1);
    else if (/ssm_a$/.test(name)) data.fill(-0.02);
    else for (let index = 0; index < data.length; index++) data[index] = random() * scale;
    return { name, shape, data };
  };
}

/** SentencePiece with byte fallback, about one token a character. Made-up words bring it up to `size`. */
export function chatVocabulary({ infill = false, size = 0 }) {
  const controls = ["<s>", "</s>", "<|im_start|>", "<|im_end|>"];
  if (infill) controls.push("<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>");
  const bytes = Array.from(
    { length: 256 },
    (_, byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, "0")}>`,
  );
  const words = ["▁", ...PRINTABLE, ...LETTERS.map((letter) => `▁${letter}`), "th", "he", "in", "er"];
  while (1 + controls.length + bytes.length + words.length < size) words.push(`▁w${words.length}`);
  const tokens = ["<unk>", ...controls, ...bytes, ...words];
  const types = [
    UNKNOWN,
    ...controls.map(() => CONTROL),
    ...bytes.map(() => BYTE),
    ...words.map(() => NORMAL),
  ];
  return {
    "tokenizer.ggml.model": "llama",
    "tokenizer.ggml.tokens": tokens,
    "tokenizer.ggml.scores": { type: "f32", value: tokens.map((_, index) => -index) },
    "tokenizer.ggml.token_type": types,
    "tokenizer.ggml.bos_token_id": 1,
    "tokenizer.ggml.eos_token_id": 4,
    "tokenizer.chat_template": CHATML,
  };
}

function wordPieceVocabulary(entries) {
  const special = (entry) => /^\[.*\]$/.test(entry);
  // llama.cpp marks the start of a word, where BERT marks the rest.
  const spell = (entry) => (special(entry) ? entry : entry.startsWith("##") ? entry.slice(2) : `▁${entry}`);
  return {
    "tokenizer.ggml.model": "bert",
    "tokenizer.ggml.tokens": entries.map(spell),
    "tokenizer.ggml.token_type": entries.map((entry) => (/^\[[A-Z]+\]$/.test(entry) ? CONTROL : NORMAL)),
    "tokenizer.ggml.token_type_count": 2,
    "tokenizer.ggml.padding_token_id": entries.indexOf("[PAD]"),
    "tokenizer.ggml.unknown_token_id": entries.indexOf("[UNK]"),
    "tokenizer.ggml.bos_token_id": entries.indexOf("[CLS]"),
    "tokenizer.ggml.eos_token_id": entries.indexOf("[SEP]"),
    "tokenizer.ggml.seperator_token_id": entries.indexOf("[SEP]"),
    "tokenizer.ggml.mask_token_id": entries.indexOf("[MASK]"),
    "tokenizer.ggml.add_bos_token": true,
    "tokenizer.ggml.add_eos_token": true,
    "tokenizer.ggml.add_sep_token": false,
  };
}

const VECTOR = [WIDTH];
const SQUARE = [WIDTH, WIDTH];
const weightsOf = (shapes) => Object.entries(shapes).map(([name, shape]) => [`${name}.weight`, shape]);
const PROJECTIONS = { attn_q: SQUARE, attn_k: SQUARE, attn_v: SQUARE, attn_output: SQUARE };
const HEAD_NORMS = { attn_q_norm: [WIDTH / 2], attn_k_norm: [WIDTH / 2] };
const UP_DOWN = { ffn_up: [WIDTH, FEED_FORWARD], ffn_down: [FEED_FORWARD, WIDTH] };
const GATED = { attn_norm: VECTOR, ffn_norm: VECTOR, ffn_gate: [WIDTH, FEED_FORWARD], ...UP_DOWN };

const DECODERS = {
  chat: { architecture: "llama", layer: () => weightsOf({ ...GATED, ...PROJECTIONS }) },
  "sliding-window": {
    architecture: "gemma3",
    settings: { "attention.sliding_window": 32, "attention.sliding_window_pattern": 2 },
    layer: () =>
      weightsOf({
        ...GATED,
        ...PROJECTIONS,
        ...HEAD_NORMS,
        post_attention_norm: VECTOR,
        post_ffw_norm: VECTOR,
      }),
  },
  hybrid: {
    architecture: "lfm2",
    settings: { "attention.head_count_kv": [0, 2], "shortconv.l_cache": 3 },
    finalNorm: "token_embd_norm",
    layer: (index) =>
      weightsOf(
        index === 0
          ? {
              ...GATED,
              "shortconv.conv": [3, WIDTH],
              "shortconv.in_proj": [WIDTH, 3 * WIDTH],
              "shortconv.out_proj": SQUARE,
            }
          : { ...GATED, ...PROJECTIONS, ...HEAD_NORMS },
      ),
  },
  // An architecture that llama.cpp v0.9.0 has, and v0.4.0 lacks.
  recent: {
    architecture: "spark2_5",
    settings: { "attention.sliding_window": 32, "attention.sliding_window_pattern": [true, false] },
    layer: () => weightsOf({ ...GATED, ...PROJECTIONS, attn_gate: [WIDTH, 2] }),
  },
  recurrent: {
    architecture: "mamba",
    settings: {
      "attention.head_count": 0,
      "ssm.conv_kernel": 4,
      "ssm.inner_size": 2 * WIDTH,
      "ssm.state_size": 16,
      "ssm.time_step_rank": 4,
    },
    layer: () => [
      ...weightsOf({
        attn_norm: VECTOR,
        ssm_in: [WIDTH, 4 * WIDTH],
        ssm_conv1d: [4, 2 * WIDTH],
        ssm_x: [2 * WIDTH, 36],
        ssm_dt: [4, 2 * WIDTH],
        ssm_out: [2 * WIDTH, WIDTH],
      }),
      ...["ssm_conv1d.bias", "ssm_dt.bias", "ssm_d"].map((name) => [name, [2 * WIDTH]]),
      ["ssm_a", [16, 2 * WIDTH]],
    ],
  },
};

function headerOf(architecture, settings) {
  const all = {
    block_count: LAYERS,
    embedding_length: WIDTH,
    feed_forward_length: FEED_FORWARD,
    "attention.head_count": 2,
    ...settings,
  };
  const prefixed = Object.entries(all).map(([key, value]) => [`${architecture}.${key}`, value]);
  return { "general.architecture": architecture, "general.file_type": 0, ...Object.fromEntries(prefixed) };
}

const layersOf = (layer) =>
  Array.from({ length: LAYERS }, (_, index) =>
    layer(index).map(([name, shape]) => [`blk.${index}.${name}`, shape]),
  ).flat();

function decoder({ architecture, settings, layer, finalNorm = "output_norm" }, vocabulary) {
  const table = [WIDTH, vocabulary["tokenizer.ggml.tokens"].length];
  const common = { context_length: 8192, "attention.layer_norm_rms_epsilon": 1e-5 };
  return {
    metadata: { ...headerOf(architecture, { ...common, ...settings }), ...vocabulary },
    shapes: [...weightsOf({ token_embd: table, output: table, [finalNorm]: VECTOR }), ...layersOf(layer)],
  };
}

const BERT = { context_length: 512, "attention.causal": false, "attention.layer_norm_epsilon": 1e-12 };

function encoder(ranks) {
  const entries = [
    "[PAD]",
    "[UNK]",
    "[CLS]",
    "[SEP]",
    "[MASK]",
    ...PRINTABLE,
    ...LETTERS.map((letter) => `##${letter}`),
  ];
  const norm = (name) => [
    [`${name}.weight`, VECTOR],
    [`${name}.bias`, VECTOR],
  ];
  const tables = {
    token_embd: [WIDTH, entries.length],
    token_types: [WIDTH, 2],
    position_embd: [WIDTH, 512],
  };
  return {
    metadata: {
      ...headerOf("bert", ranks ? BERT : { ...BERT, pooling_type: 1 }),
      ...wordPieceVocabulary(entries),
    },
    shapes: [
      ...weightsOf({ ...tables, ...(ranks && { cls: SQUARE, "cls.output": [WIDTH, 1] }) }),
      ...norm("token_embd_norm"),
      ...layersOf(() => [
        ...weightsOf({ ...PROJECTIONS, ...UP_DOWN }),
        ...norm("attn_output_norm"),
        ...norm("layer_output_norm"),
      ]),
    ],
  };
}

const ADAPTER = {
  metadata: {
    "general.architecture": "llama",
    "general.type": "adapter",
    "adapter.type": "lora",
    "adapter.lora.alpha": { type: "f32", value: 4 },
  },
  shapes: layersOf(() => [
    ["attn_v.weight.lora_a", [WIDTH, 4]],
    ["attn_v.weight.lora_b", [4, WIDTH]],
  ]),
};

export function publish(path, bytes) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.${process.pid}`, bytes);
  renameSync(`${path}.${process.pid}`, path);
  return path;
}

/**
 * Writes a model of under 1 MB and returns its path, which others share: do not change it. `kind` is `chat`,
 * `sliding-window`, `hybrid`, `recurrent`, `embedding`, `reranker`, or `adapter` (a LoRA for `chat`). Those that
 * generate speak ChatML, in gibberish, and have fill-in-the-middle tokens if `infill` is set.
 */
export function tinyGguf(
  kind = "chat",
  {
    seed = 1,
    infill = false,
    metadata = {},
    tensors: more = [],
    vocabulary = chatVocabulary({ infill }),
  } = {},
) {
  const others = { embedding: () => encoder(false), reranker: () => encoder(true), adapter: () => ADAPTER };
  const model = kind in DECODERS ? decoder(DECODERS[kind], vocabulary) : others[kind]();

  const own = model.shapes.map(tensorMaker(seed));
  const tensors = [...own.filter(({ name }) => !more.some((other) => other.name === name)), ...more];
  const bytes = buildGguf({ metadata: { ...model.metadata, ...metadata }, tensors });
  return publish(join(MODEL_CACHE, "tiny", `tiny-${kind}-${Bun.hash(bytes).toString(16)}.gguf`), bytes);
}

/** all-MiniLM-L6-v2, a real embedding model with 384 dimensions and 512 tokens. */
export const miniLmGguf = () => hubGguf("sentence-transformers/all-MiniLM-L6-v2");
