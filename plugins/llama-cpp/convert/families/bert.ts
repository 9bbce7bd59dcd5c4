import { float } from "../gguf-writer.ts";
import { requireSetting } from "../unconvertible.ts";
import { type Family, sizesOf } from "./family.ts";

export const BERT: Family = {
  architecture: "bert",
  modelTypes: ["bert"],
  modules: {
    "embeddings.word_embeddings": "token_embd",
    "embeddings.position_embeddings": "position_embd",
    "embeddings.token_type_embeddings": "token_types",
    "embeddings.LayerNorm": "token_embd_norm",
    "layer.#.attention.self.query": "attn_q",
    "layer.#.attention.self.key": "attn_k",
    "layer.#.attention.self.value": "attn_v",
    "layer.#.attention.output.dense": "attn_output",
    "layer.#.attention.output.LayerNorm": "attn_output_norm",
    "layer.#.intermediate.dense": "ffn_up",
    "layer.#.output.dense": "ffn_down",
    "layer.#.output.LayerNorm": "layer_output_norm",
    "pooler.dense": "cls",
    classifier: "cls.output",
  },
  metadata(config) {
    const { hidden_act: activation, position_embedding_type: positions } = config;
    requireSetting(/^gelu(_new|_pytorch_tanh)?$/.test(activation ?? "gelu"), "activation", activation);
    requireSetting((positions ?? "absolute") === "absolute", "position_embedding_type", positions);
    requireSetting(!config.is_decoder, "is_decoder", true);
    return {
      ...sizesOf(config),
      "attention.layer_norm_epsilon": float(config.layer_norm_eps ?? 1e-12),
      "attention.causal": false,
    };
  },
};

export const ROBERTA: Family = {
  ...BERT,
  modelTypes: ["xlm-roberta", "roberta", "camembert"],
  modules: {
    ...BERT.modules,
    "pooler.dense": "",
    "classifier.dense": "cls",
    "classifier.out_proj": "cls.output",
  },
  // Its positions are counted from one past the number of the padding token.
  metadata: (config) => ({
    ...BERT.metadata(config),
    context_length: config.max_position_embeddings - (config.pad_token_id ?? 1) - 1,
  }),
};
