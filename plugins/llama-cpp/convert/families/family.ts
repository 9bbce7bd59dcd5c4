import type { TextConfig } from "../config.ts";
import type { Metadata, OutputTensor } from "../gguf-writer.ts";
import type { Edit } from "../tensor-data.ts";

/** How the checkpoints of one kind of model become GGUF files. */
export interface Family {
  /** llama.cpp's name for it. */
  architecture: string;
  /** The values of `model_type` in config.json. */
  modelTypes: readonly string[];
  /** What transformers assumes where config.json is silent. */
  defaults?: Partial<TextConfig>;
  /**
   * The GGUF name of each module of the checkpoint, or an empty one to leave it out. `#` stands for the number of
   * a layer or of an expert.
   */
  modules: Readonly<Record<string, string>>;
  /** Its keys, without the architecture before them. It refuses settings that llama.cpp would ignore. */
  metadata(config: TextConfig): Metadata;
  /**
   * Where llama.cpp wants a tensor's rows or columns in another order. It sees only the GGUF keys, since it is
   * also applied to the adapter of a model that is already converted. `part` is such as `attn_q`.
   */
  reorder?(part: string, size: (key: string) => number): Pick<Edit, "rows" | "columns"> | undefined;
  /** Where llama.cpp wants other numbers than the checkpoint has. */
  adjust?(part: string, config: TextConfig): Edit["value"];
  /** Tensors that are worked out from config.json. */
  derived?(config: TextConfig): OutputTensor[];
}

/** The keys that every family's `metadata` begins with. */
export function sizesOf(config: TextConfig): Metadata {
  return {
    block_count: config.num_hidden_layers,
    context_length: config.max_position_embeddings,
    embedding_length: config.hidden_size,
    feed_forward_length: config.intermediate_size ?? undefined,
    "attention.head_count": config.num_attention_heads,
  };
}
