import type { TextConfig } from "../config.ts";
import type { Metadata } from "../gguf-writer.ts";
import { ropeOf } from "../rope.ts";
import type { Permutation } from "../tensor-data.ts";
import { requireSetting } from "../unconvertible.ts";
import { DECODER_MODULES, decoderMetadata, EXPERT_MODULES, periodOf, withinWindow } from "./decoder.ts";
import type { Family } from "./family.ts";

function qwenMetadata(config: TextConfig): Metadata {
  return withinWindow(decoderMetadata(config), config.use_sliding_window ? config.sliding_window : undefined);
}

export const QWEN_2: Family = {
  architecture: "qwen2",
  modelTypes: ["qwen2"],
  modules: DECODER_MODULES,
  metadata: qwenMetadata,
};

export const QWEN_3: Family = {
  ...QWEN_2,
  architecture: "qwen3",
  modelTypes: ["qwen3"],
  defaults: { head_dim: 128 },
};

export const QWEN_3_MOE: Family = {
  architecture: "qwen3moe",
  modelTypes: ["qwen3_moe"],
  modules: { ...DECODER_MODULES, ...EXPERT_MODULES },
  metadata(config) {
    requireSetting(config.norm_topk_prob === true, "norm_topk_prob", false);
    return qwenMetadata(config);
  },
};

export const QWEN_3_5: Family = {
  architecture: "qwen35",
  modelTypes: ["qwen3_5", "qwen3_5_text"],
  defaults: { head_dim: 256, partial_rotary_factor: 0.25 },
  modules: {
    ...DECODER_MODULES,
    "layers.#.post_attention_layernorm": "post_attention_norm",
    "layers.#.linear_attn.in_proj_qkv": "attn_qkv",
    "layers.#.linear_attn.in_proj_z": "attn_gate",
    "layers.#.linear_attn.in_proj_a": "ssm_alpha",
    "layers.#.linear_attn.in_proj_b": "ssm_beta",
    "layers.#.linear_attn.conv1d": "ssm_conv1d",
    "layers.#.linear_attn.dt_bias": "ssm_dt.bias",
    "layers.#.linear_attn.A_log": "ssm_a",
    "layers.#.linear_attn.norm": "ssm_norm",
    "layers.#.linear_attn.out_proj": "ssm_out",
    "mtp.fc": "nextn.eh_proj",
    "mtp.pre_fc_norm_embedding": "nextn.enorm",
    "mtp.pre_fc_norm_hidden": "nextn.hnorm",
    "mtp.norm": "nextn.shared_head_norm",
  },
  metadata(config) {
    const { linear_key_head_dim: headWidth, linear_value_head_dim: valueWidth } = config;
    requireSetting(headWidth != null && valueWidth === headWidth, "linear_value_head_dim", valueWidth);
    const valueHeads = config.linear_num_value_heads ?? 32;
    const sections = ropeOf(config).mrope_section ?? [11, 11, 10];
    return {
      ...decoderMetadata(config),
      "rope.dimension_sections": Int32Array.from({ length: 4 }, (_, axis) => sections[axis] ?? 0),
      full_attention_interval: periodOf(config, config.full_attention_interval ?? 4),
      "ssm.conv_kernel": config.linear_conv_kernel_dim ?? 4,
      "ssm.state_size": Number(headWidth),
      "ssm.group_count": config.linear_num_key_heads ?? 16,
      "ssm.time_step_rank": valueHeads,
      "ssm.inner_size": valueHeads * Number(headWidth),
    };
  },
  reorder(part, size) {
    const [keyHeads, width] = [size("ssm.group_count"), size("ssm.state_size")];
    const sharing = size("ssm.time_step_rank") / keyHeads;
    // transformers keeps together the value heads that share a key head, and llama.cpp deals them out in turn.
    const dealt =
      (span: number, first = 0): Permutation =>
      (index) => {
        if (index < first) return index;
        const head = Math.floor((index - first) / span);
        return index + ((head % keyHeads) * sharing + Math.floor(head / keyHeads) - head) * span;
      };
    if (part === "attn_qkv" || part === "ssm_conv1d") return { rows: dealt(width, 2 * keyHeads * width) };
    if (part === "attn_gate") return { rows: dealt(width) };
    if (part === "ssm_out") return { columns: dealt(width) };
    return ["ssm_alpha", "ssm_beta", "ssm_dt.bias", "ssm_a"].includes(part) ? { rows: dealt(1) } : undefined;
  },
  adjust(part) {
    if (part === "ssm_a") return (value) => -Math.exp(value);
    return part.endsWith("norm") && part !== "ssm_norm" ? (value) => value + 1 : undefined;
  },
};

export const QWEN_3_5_MOE: Family = {
  ...QWEN_3_5,
  architecture: "qwen35moe",
  modelTypes: ["qwen3_5_moe", "qwen3_5_moe_text"],
  modules: {
    ...QWEN_3_5.modules,
    ...EXPERT_MODULES,
    "layers.#.mlp.shared_expert_gate": "ffn_gate_inp_shexp",
    "layers.#.mlp.shared_expert.gate_proj": "ffn_gate_shexp",
    "layers.#.mlp.shared_expert.up_proj": "ffn_up_shexp",
    "layers.#.mlp.shared_expert.down_proj": "ffn_down_shexp",
  },
};
