// GGUF files of real models' shapes, whose data is a hole. They prove sizes and placement, never answers.
import { truncateSync, writeFileSync } from "node:fs";
import { openStore } from "../../core/store/index.ts";
import { digestOf } from "../../spec/digest.ts";
import { TENSOR_TYPES } from "../../spec/gguf/types.ts";
import { buildArtifact, bytesOf, DOCKER } from "./artifacts.ts";
import { chatVocabulary } from "./gguf-models.ts";
import { ggufHeader } from "./gguf-writer.ts";

const QWEN = { heads: [32, 8, 128], vocabulary: 151_936, context: 40_960 };
const GEMMA = { architecture: "gemma3", vocabulary: 262_208, context: 131_072, window: 1024, tied: true };
const GPT_OSS = {
  ...{ architecture: "gpt-oss", width: 2880, feedForward: 2880, heads: [64, 8, 64], window: 128 },
  ...{ vocabulary: 201_088, context: 131_072, quantisation: "MXFP4" },
};

/** `heads` are the heads, the key heads and a head's size; `experts` are those used and all. With `mtp` a
 * model has a draft head, as one more layer. */
export const SHAPES = {
  "qwen3-8b": { ...QWEN, architecture: "qwen3", layers: 36, width: 4096, feedForward: 12_288 },
  "qwen3-32b": {
    ...{ ...QWEN, architecture: "qwen3", layers: 64, width: 5120, feedForward: 25_600 },
    ...{ heads: [64, 8, 128], quantisation: "Q6_K" },
  },
  "gemma3-12b": { ...GEMMA, layers: 48, width: 3840, feedForward: 15_360, heads: [16, 8, 256] },
  "gemma3-27b": { ...GEMMA, layers: 62, width: 5376, feedForward: 21_504, heads: [32, 16, 128] },
  "qwen3-30b-a3b": {
    ...{ ...QWEN, architecture: "qwen3moe", layers: 48, width: 2048, feedForward: 768 },
    ...{ heads: [32, 4, 128], context: 262_144, experts: [8, 128] },
  },
  "gpt-oss-20b": { ...GPT_OSS, layers: 24, experts: [4, 32] },
  "gpt-oss-120b": { ...GPT_OSS, layers: 36, experts: [4, 128] },
  "qwen3.5-4b": {
    ...{ architecture: "qwen35", layers: 32, width: 2560, feedForward: 9216, heads: [16, 4, 256] },
    ...{ vocabulary: 248_320, context: 262_144, tied: true },
  },
  "qwen3.5-35b-a3b": {
    ...{ architecture: "qwen35moe", layers: 40, width: 2048, feedForward: 512, heads: [16, 2, 256] },
    ...{ vocabulary: 248_320, context: 262_144, experts: [8, 256] },
  },
};

const DELTA_NET = { conv_kernel: 4, inner_size: 4096, state_size: 128, time_step_rank: 32, group_count: 16 };

function layerTensors(model, layer) {
  const { architecture, width, feedForward, experts, deltaNet = DELTA_NET } = model;
  const [heads, keyHeads, size] = model.heads;
  const isHybrid = architecture.startsWith("qwen35");
  const isHead = layer >= model.layers;
  const [queries, keys] = [heads * size, keyHeads * size];
  const gated = (suffix, ...count) => ({
    [`ffn_gate${suffix}.weight`]: [width, feedForward, ...count],
    [`ffn_up${suffix}.weight`]: [width, feedForward, ...count],
    [`ffn_down${suffix}.weight`]: [feedForward, width, ...count],
  });
  const attention = {
    "attn_q.weight": [width, isHybrid ? 2 * queries : queries],
    "attn_k.weight": [width, keys],
    "attn_v.weight": [width, keys],
    "attn_output.weight": [queries, width],
    ...(architecture !== "gpt-oss" && { "attn_q_norm.weight": [size], "attn_k_norm.weight": [size] }),
  };
  const { conv_kernel, inner_size, state_size, time_step_rank, group_count } = deltaNet;
  const mixed = 2 * state_size * group_count + inner_size;
  const recurrent = {
    "attn_qkv.weight": [width, mixed],
    "attn_gate.weight": [width, inner_size],
    "ssm_conv1d.weight": [conv_kernel, mixed],
    "ssm_dt.bias": [time_step_rank],
    ssm_a: [time_step_rank],
    "ssm_beta.weight": [width, time_step_rank],
    "ssm_alpha.weight": [width, time_step_rank],
    "ssm_norm.weight": [state_size],
    "ssm_out.weight": [inner_size, width],
  };
  const norms = (...names) => Object.fromEntries(names.map((name) => [`${name}_norm.weight`, [width]]));
  const own = {
    gemma3: norms("ffn", "post_attention", "post_ffw"),
    qwen35: norms("post_attention"),
    qwen35moe: { ...norms("post_attention"), ...gated("_shexp"), "ffn_gate_inp_shexp.weight": [width] },
    "gpt-oss": {
      ...norms("post_attention"),
      ...{ "attn_q.bias": [queries], "attn_k.bias": [keys], "attn_v.bias": [keys] },
      ...{ "attn_output.bias": [width], "attn_sinks.weight": [heads], "ffn_gate_inp.bias": [experts?.[1]] },
      ...Object.fromEntries(
        ["gate", "up", "down"].map((part) => [`ffn_${part}_exps.bias`, [width, experts?.[1]]]),
      ),
    },
  };
  return {
    ...norms("attn"),
    ...(isHybrid && !isHead && (layer + 1) % 4 !== 0 ? recurrent : attention),
    ...(experts ? { "ffn_gate_inp.weight": [width, experts[1]], ...gated("_exps", experts[1]) } : gated("")),
    ...(own[architecture] ?? norms("ffn")),
    ...(isHead && {
      "nextn.eh_proj.weight": [2 * width, width],
      "nextn.enorm.weight": [width],
      "nextn.hnorm.weight": [width],
    }),
  };
}

/** The mix of types that llama.cpp's quantiser gives. */
function typeOf({ quantisation = "Q4_K_M", layers, tied }, name, shape) {
  if (shape.length === 1 || /bias|gate_inp|conv1d/.test(name)) return "F32";
  if (quantisation === "MXFP4") return name.includes("_exps") ? "MXFP4" : "Q8_0";
  if (quantisation !== "Q4_K_M") return quantisation;
  const layer = Number(name.split(".")[1]);
  const eighth = Math.floor(layers / 8);
  const moreBits = layer < eighth || layer >= Math.floor((7 * layers) / 8) || (layer - eighth) % 3 === 2;
  const isOutput = name === (tied ? "token_embd.weight" : "output.weight");
  return isOutput || (moreBits && /attn_v|ffn_down/.test(name)) ? "Q6_K" : "Q4_K";
}

/** The metadata and tensors of a model named in `SHAPES`, with `changes` to its shape. A tensor has only a size. */
export function shapedModel(name, changes = {}) {
  const model = { ...SHAPES[name], ...changes };
  const blocks = model.layers + (model.mtp ? 1 : 0);
  const { architecture, width, feedForward, heads, vocabulary, window, experts } = model;
  const settings = {
    block_count: blocks,
    ...(model.mtp && { nextn_predict_layers: 1 }),
    context_length: model.context,
    embedding_length: width,
    feed_forward_length: feedForward,
    "attention.head_count": heads[0],
    "attention.head_count_kv": heads[1],
    "attention.key_length": heads[2],
    "attention.value_length": heads[2],
    "attention.layer_norm_rms_epsilon": 1e-6,
    ...(window && { "attention.sliding_window": window }),
    ...(experts && {
      expert_used_count: experts[0],
      expert_count: experts[1],
      expert_feed_forward_length: feedForward,
    }),
    ...(architecture.startsWith("qwen35") && {
      ...Object.fromEntries(
        Object.entries(model.deltaNet ?? DELTA_NET).map(([key, value]) => [`ssm.${key}`, value]),
      ),
      expert_shared_feed_forward_length: feedForward,
      full_attention_interval: 4,
      "rope.dimension_count": 64,
      "rope.dimension_sections": [11, 11, 10, 0],
    }),
    ...model.settings,
  };
  const shapes = [
    ...(model.tied ? [] : [["output.weight", [width, vocabulary]]]),
    ["output_norm.weight", [width]],
    ["token_embd.weight", [width, vocabulary]],
    ...Array.from({ length: blocks }, (_, layer) =>
      Object.entries(layerTensors(model, layer)).map(([key, shape]) => [`blk.${layer}.${key}`, shape]),
    ).flat(),
  ];
  const tensors = shapes.map(([key, shape]) => {
    const wanted = typeOf(model, key, shape);
    const [type, [, elements, bytes]] = Object.entries(TENSOR_TYPES).find(([, [label]]) => label === wanted);
    const byteLength = (shape.reduce((a, b) => a * b) / elements) * bytes;
    return { name: key, shape, type: Number(type), data: { byteLength } };
  });
  const metadata = {
    "general.architecture": architecture,
    ...Object.fromEntries(Object.entries(settings).map(([key, value]) => [`${architecture}.${key}`, value])),
    ...chatVocabulary({ size: vocabulary }),
  };
  return { metadata, tensors };
}

/** The header of such a model, and the size of its whole file. */
export const sparseGguf = (name, changes = {}) => ggufHeader(shapedModel(name, changes));

export function writeSparse(path, { header, size }) {
  writeFileSync(path, header);
  truncateSync(path, size);
  return path;
}

/** Lists a sparse model in a home's store under a made-up digest, since hashing a hole takes minutes. */
export async function storeSparse(home, tag, gguf = sparseGguf(tag), moreLayers = []) {
  const store = await openStore(home);
  const artifact = buildArtifact("v1", [[`${DOCKER}gguf.v3`, gguf.header], ...moreLayers], {
    config: { format: "gguf" },
  });
  for (const [digest, bytes] of artifact.blobs) writeFileSync(store.blobPath(digest), bytes);
  truncateSync(store.blobPath(digestOf(gguf.header)), gguf.size);
  const manifest = JSON.parse(artifact.manifest);
  manifest.layers[0].size = gguf.size;
  return store.commit(bytesOf(manifest), tag);
}
