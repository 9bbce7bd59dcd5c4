import { llama3Frequencies } from "../rope.ts";
import { DECODER_MODULES, decoderMetadata, EXPERT_MODULES, withinWindow } from "./decoder.ts";
import type { Family } from "./family.ts";

export const LLAMA: Family = {
  architecture: "llama",
  modelTypes: ["llama", "mistral", "mistral3", "mixtral"],
  defaults: { max_position_embeddings: 2048 },
  modules: {
    ...DECODER_MODULES,
    ...EXPERT_MODULES,
    "layers.#.block_sparse_moe.gate": "ffn_gate_inp",
    "layers.#.block_sparse_moe.experts.#.w1": "ffn_gate_exps",
    "layers.#.block_sparse_moe.experts.#.w2": "ffn_down_exps",
    "layers.#.block_sparse_moe.experts.#.w3": "ffn_up_exps",
  },
  metadata: (config) =>
    withinWindow(decoderMetadata(config, { ropeKinds: ["llama3"] }), config.sliding_window),
  derived: llama3Frequencies,
  // transformers rotates each row of a head with the one half a head further on, and llama.cpp with the next.
  reorder(part, size) {
    if (part !== "attn_q" && part !== "attn_k") return undefined;
    const head = size("attention.key_length") || size("embedding_length") / size("attention.head_count");
    return { rows: (row) => row - (row % head) + (row % 2) * (head / 2) + Math.floor((row % head) / 2) };
  },
};
