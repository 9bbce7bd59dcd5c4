import { headSize, type TextConfig } from "../config.ts";
import { float, type Metadata } from "../gguf-writer.ts";
import { ropeMetadata } from "../rope.ts";
import { requireSetting } from "../unconvertible.ts";
import { sizesOf } from "./family.ts";

/** The modules that transformers' text generators have in common. */
export const DECODER_MODULES = {
  embed_tokens: "token_embd",
  norm: "output_norm",
  lm_head: "output",
  "layers.#.input_layernorm": "attn_norm",
  "layers.#.self_attn.q_proj": "attn_q",
  "layers.#.self_attn.k_proj": "attn_k",
  "layers.#.self_attn.v_proj": "attn_v",
  "layers.#.self_attn.o_proj": "attn_output",
  "layers.#.self_attn.q_norm": "attn_q_norm",
  "layers.#.self_attn.k_norm": "attn_k_norm",
  "layers.#.post_attention_layernorm": "ffn_norm",
  "layers.#.mlp.gate_proj": "ffn_gate",
  "layers.#.mlp.up_proj": "ffn_up",
  "layers.#.mlp.down_proj": "ffn_down",
};

/** A checkpoint has a tensor for each expert, or one for all the experts of a layer. */
export const EXPERT_MODULES = {
  "layers.#.mlp.gate": "ffn_gate_inp",
  "layers.#.mlp.experts.#.gate_proj": "ffn_gate_exps",
  "layers.#.mlp.experts.#.up_proj": "ffn_up_exps",
  "layers.#.mlp.experts.#.down_proj": "ffn_down_exps",
  "layers.#.mlp.experts.gate_up_proj": "ffn_gate_up_exps",
  "layers.#.mlp.experts.down_proj": "ffn_down_exps",
};

export function decoderMetadata(
  config: TextConfig,
  { activation = "silu", ropeKinds = [] as string[] } = {},
): Metadata {
  const given = config.hidden_activation ?? config.hidden_act ?? activation;
  requireSetting(given === activation, "activation", given);
  requireSetting(!config.use_bidirectional_attention, "use_bidirectional_attention", true);
  requireSetting(config.is_causal !== false, "is_causal", false);
  const experts = config.num_local_experts ?? config.num_experts;
  return {
    ...sizesOf(config),
    "attention.head_count_kv": config.num_key_value_heads ?? config.num_attention_heads,
    "attention.key_length": headSize(config),
    "attention.value_length": headSize(config),
    "attention.layer_norm_rms_epsilon": float(config.rms_norm_eps ?? 1e-6),
    ...ropeMetadata(config, ropeKinds),
    ...(experts && {
      expert_count: experts,
      expert_used_count: config.num_experts_per_tok ?? undefined,
      expert_feed_forward_length: config.moe_intermediate_size ?? undefined,
      expert_shared_feed_forward_length: config.shared_expert_intermediate_size ?? undefined,
    }),
  };
}

/** For an architecture that has no sliding window in llama.cpp, where only a text within the window is right. */
export function withinWindow(metadata: Metadata, window: number | null | undefined): Metadata {
  return window
    ? { ...metadata, context_length: Math.min(window, Number(metadata.context_length)) }
    : metadata;
}

/** Every how many layers one attends to the whole context. `usual` holds if config.json does not list them. */
export function periodOf({ layer_types: types }: TextConfig, usual: number): number {
  if (!types) return usual;
  const period = types.indexOf("full_attention") + 1 || types.length + 1;
  const isRegular = types.every(
    (type, layer) => (type === "full_attention") === ((layer + 1) % period === 0),
  );
  requireSetting(isRegular, "layer_types", types);
  return period;
}
