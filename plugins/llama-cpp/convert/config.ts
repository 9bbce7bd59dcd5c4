import * as v from "valibot";

const Count = v.pipe(v.number(), v.integer(), v.minValue(0), v.maxValue(2 ** 31));
const Size = v.pipe(Count, v.minValue(1));
const size = v.nullish(Size);
const real = v.nullish(v.number());
const flag = v.nullish(v.boolean());
const text = v.nullish(v.string());

export const TokenIds = v.pipe(
  v.nullish(v.union([v.number(), v.array(v.number())]), []),
  v.transform((ids) => [ids].flat()),
);

const Rope = v.object({
  rope_type: text,
  type: text,
  rope_theta: real,
  partial_rotary_factor: real,
  factor: real,
  original_max_position_embeddings: size,
  low_freq_factor: real,
  high_freq_factor: real,
  attention_factor: real,
  beta_fast: real,
  beta_slow: real,
  mscale: real,
  mscale_all_dim: real,
  truncate: flag,
  mrope_section: v.nullish(v.array(Count)),
});
export type RopeConfig = v.InferOutput<typeof Rope>;

/** What says which family a config.json is of. A model that also takes images has its text model one level down. */
export const OuterConfig = v.looseObject({
  model_type: v.nullish(v.string(), ""),
  text_config: v.nullish(v.looseObject({ model_type: text })),
  quantization_config: v.nullish(v.looseObject({ quant_method: text })),
});

/** The settings of config.json that any family reads, under transformers' names. */
export const TextConfig = v.object({
  hidden_size: Size,
  num_hidden_layers: v.pipe(Size, v.maxValue(512)),
  num_attention_heads: Size,
  max_position_embeddings: Size,
  num_key_value_heads: size,
  head_dim: size,
  intermediate_size: size,
  hidden_act: text,
  hidden_activation: text,
  rms_norm_eps: real,
  layer_norm_eps: real,
  tie_word_embeddings: flag,
  bos_token_id: TokenIds,
  eos_token_id: TokenIds,
  pad_token_id: real,

  // Before transformers 5, the first three were the only ones.
  rope_theta: real,
  rope_scaling: v.nullish(Rope),
  rope_local_base_freq: real,
  partial_rotary_factor: real,
  rope_parameters: v.nullish(
    v.object({ ...Rope.entries, full_attention: v.nullish(Rope), sliding_attention: v.nullish(Rope) }),
  ),

  layer_types: v.nullish(v.array(v.string())),
  sliding_window: v.nullish(Count),
  use_sliding_window: flag,
  sliding_window_pattern: size,
  query_pre_attn_scalar: real,
  attn_logit_softcapping: real,
  final_logit_softcapping: real,
  use_bidirectional_attention: flag,
  is_causal: flag,

  num_experts: v.nullish(Count),
  num_local_experts: v.nullish(Count),
  num_experts_per_tok: size,
  moe_intermediate_size: size,
  shared_expert_intermediate_size: size,
  norm_topk_prob: flag,

  full_attention_interval: size,
  linear_conv_kernel_dim: size,
  linear_key_head_dim: size,
  linear_value_head_dim: size,
  linear_num_key_heads: size,
  linear_num_value_heads: size,

  type_vocab_size: size,
  position_embedding_type: text,
  is_decoder: flag,
});
export type TextConfig = v.InferOutput<typeof TextConfig>;

export function headSize(config: TextConfig): number {
  return config.head_dim ?? Math.floor(config.hidden_size / config.num_attention_heads);
}
