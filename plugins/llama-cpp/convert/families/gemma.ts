import { headSize } from "../config.ts";
import { float } from "../gguf-writer.ts";
import { requireSetting } from "../unconvertible.ts";
import { DECODER_MODULES, decoderMetadata, periodOf } from "./decoder.ts";
import type { Family } from "./family.ts";

/** llama.cpp tells the 27B model, whose attention is scaled differently, by its number of layers. */
const LAYERS_OF_27B = 62;

export const GEMMA_3: Family = {
  architecture: "gemma3",
  modelTypes: ["gemma3", "gemma3_text"],
  defaults: {
    ...{ hidden_size: 2304, intermediate_size: 9216, num_hidden_layers: 26, head_dim: 256 },
    ...{ num_attention_heads: 8, num_key_value_heads: 4, max_position_embeddings: 131_072 },
    ...{ rope_theta: 1_000_000, sliding_window: 4096 },
  },
  modules: {
    ...DECODER_MODULES,
    "layers.#.post_attention_layernorm": "post_attention_norm",
    "layers.#.pre_feedforward_layernorm": "ffn_norm",
    "layers.#.post_feedforward_layernorm": "post_ffw_norm",
  },
  metadata(config) {
    const local = config.rope_parameters?.sliding_attention;
    requireSetting((local?.rope_type ?? "default") === "default", "sliding RoPE scaling", local?.rope_type);
    requireSetting(!config.attn_logit_softcapping, "attn_logit_softcapping", config.attn_logit_softcapping);
    const period = periodOf(config, config.sliding_window_pattern ?? 6);
    return {
      ...decoderMetadata(config, { activation: "gelu_pytorch_tanh" }),
      final_logit_softcapping: float(config.final_logit_softcapping),
      ...(period > 1 && {
        "attention.sliding_window": config.sliding_window ?? undefined,
        "attention.sliding_window_pattern": period,
        "rope.freq_base_swa": float(local?.rope_theta ?? config.rope_local_base_freq ?? 10_000),
      }),
    };
  },
  adjust(part, config) {
    if (!part.endsWith("norm")) return undefined;
    // llama.cpp does not read `query_pre_attn_scalar`, so any difference from what it assumes goes into the queries.
    const assumed =
      config.num_hidden_layers === LAYERS_OF_27B
        ? Math.floor(config.hidden_size / config.num_attention_heads)
        : headSize(config);
    const scale = part === "attn_q_norm" ? Math.sqrt(assumed / (config.query_pre_attn_scalar ?? 256)) : 1;
    return (value) => (value + 1) * scale;
  },
};
