// The functions of llama.cpp that Berth calls. `npm run pin` checks them against each release's headers, and
// takes the structs and constants from those.
import type { Prototypes, Struct, Structs } from "../../shared/native/ffi.ts";
import { RELEASE } from "./release.ts";

const POINTER = "void *";
const TEXT = "const char *";
const INT = "int32_t";
const UINT = "uint32_t";
const SIZE = "size_t";

export const STRUCTS = {
  ...RELEASE.structs,
  /** A `std::map`, as the words that breakdown.ts reads. */
  llama_memory_breakdown: { words: "uint64_t[6]" },
} as const satisfies Structs;

export type ModelParams = Struct<typeof STRUCTS.llama_model_params>;
export type DeviceProperties = Omit<Struct<typeof STRUCTS.ggml_backend_dev_props>, "caps"> & {
  caps: Struct<typeof STRUCTS.ggml_backend_dev_caps>;
};
export type ContextParams = Struct<typeof STRUCTS.llama_context_params>;

/** Each group's values, under the prefix of their C names. */
export const CONSTANTS = RELEASE.constants;

/** By the library that exports them. libllama-common is left alone: it needs a newer libstdc++ than the rest. */
export const FUNCTIONS = {
  "ggml-base": {
    ggml_backend_dev_name: [TEXT, POINTER],
    ggml_backend_dev_type: [INT, POINTER],
    ggml_backend_dev_get_props: ["void", POINTER, POINTER],
    ggml_backend_dev_backend_reg: [POINTER, POINTER],
    ggml_backend_dev_buffer_type: [POINTER, POINTER],
    ggml_backend_dev_host_buffer_type: [POINTER, POINTER],
    ggml_backend_buft_is_host: ["bool", POINTER],
    ggml_backend_buft_get_device: [POINTER, POINTER],
    ggml_backend_buft_name: [TEXT, POINTER],
    ggml_backend_reg_get_proc_address: [POINTER, POINTER, TEXT],
    ggml_backend_cpu_buffer_type: [POINTER],
    ggml_backend_cpu_buffer_from_ptr: [POINTER, POINTER, SIZE],
    ggml_backend_buffer_get_size: [SIZE, POINTER],
    ggml_backend_buft_alloc_buffer: [POINTER, POINTER, SIZE],
    ggml_backend_buffer_clear: ["void", POINTER, "uint8_t"],
    ggml_backend_buffer_free: ["void", POINTER],
    ggml_get_type_traits: [POINTER, INT],
    ggml_threadpool_params_default: ["ggml_threadpool_params", INT],
  },
  ggml: {
    ggml_backend_load: [POINTER, TEXT],
    ggml_backend_load_all_from_path: ["void", TEXT],
    ggml_backend_dev_count: [SIZE],
    ggml_backend_dev_get: [POINTER, SIZE],
    ggml_backend_dev_by_type: [POINTER, INT],
  },
  llama: {
    llama_backend_init: ["void"],
    llama_log_set: ["void", POINTER, POINTER],
    llama_max_devices: [SIZE],

    llama_model_default_params: ["llama_model_params"],
    llama_model_load_from_file: [POINTER, TEXT, "llama_model_params"],
    llama_model_quantize_default_params: ["llama_model_quantize_params"],
    llama_model_quantize: [UINT, TEXT, TEXT, POINTER],
    llama_model_free: ["void", POINTER],
    llama_model_get_vocab: [POINTER, POINTER],
    llama_model_n_swa: [INT, POINTER],
    llama_model_n_embd_inp: [INT, POINTER],
    llama_model_n_embd_out: [INT, POINTER],
    llama_adapter_lora_init: [POINTER, POINTER, TEXT],

    llama_vocab_type: [INT, POINTER],
    llama_vocab_n_tokens: [INT, POINTER],
    llama_vocab_get_text: [TEXT, POINTER, INT],
    llama_vocab_get_attr: [INT, POINTER, INT],
    llama_vocab_is_eog: ["bool", POINTER, INT],
    llama_vocab_bos: [INT, POINTER],
    llama_vocab_eos: [INT, POINTER],
    llama_vocab_sep: [INT, POINTER],
    llama_vocab_fim_pre: [INT, POINTER],
    llama_vocab_fim_suf: [INT, POINTER],
    llama_vocab_fim_rep: [INT, POINTER],
    llama_vocab_fim_sep: [INT, POINTER],
    llama_vocab_fim_mid: [INT, POINTER],
    llama_vocab_get_add_bos: ["bool", POINTER],
    llama_vocab_get_add_eos: ["bool", POINTER],
    llama_tokenize: [INT, POINTER, POINTER, INT, POINTER, INT, "bool", "bool"],
    llama_token_to_piece: [INT, POINTER, INT, POINTER, INT, INT, "bool"],

    llama_context_default_params: ["llama_context_params"],
    llama_init_from_model: [POINTER, POINTER, "llama_context_params"],
    llama_free: ["void", POINTER],
    llama_get_memory_breakdown: ["llama_memory_breakdown", POINTER],
    llama_set_adapters_lora: [INT, POINTER, POINTER, SIZE, POINTER],
    llama_attach_threadpool: ["void", POINTER, POINTER, POINTER],
    llama_set_n_threads: ["void", POINTER, INT, INT],
    llama_set_embeddings: ["void", POINTER, "bool"],
    llama_set_causal_attn: ["void", POINTER, "bool"],
    llama_decode: [INT, POINTER, "llama_batch"],
    llama_synchronize: ["void", POINTER],
    llama_get_logits_ith: [POINTER, POINTER, INT],
    llama_get_embeddings_seq: [POINTER, POINTER, INT],
    llama_get_embeddings_ith: [POINTER, POINTER, INT],

    llama_set_embeddings_nextn: ["void", POINTER, "bool", "bool"],
    llama_get_embeddings_nextn_ith: [POINTER, POINTER, INT],
    llama_n_rs_seq: [UINT, POINTER],
    llama_get_memory: [POINTER, POINTER],
    llama_memory_seq_rm: ["bool", POINTER, INT, INT, INT],
    llama_memory_seq_cp: ["void", POINTER, INT, INT, INT, INT],
    llama_memory_seq_pos_min: [INT, POINTER, INT],
    llama_state_seq_get_size_ext: [SIZE, POINTER, INT, UINT],
    llama_state_seq_get_data_ext: [SIZE, POINTER, POINTER, SIZE, INT, UINT],
    llama_state_seq_set_data_ext: [SIZE, POINTER, POINTER, SIZE, INT, UINT],

    llama_sampler_chain_init: [POINTER, "llama_sampler_chain_params"],
    llama_sampler_chain_add: ["void", POINTER, POINTER],
    llama_sampler_apply: ["void", POINTER, POINTER],
    llama_sampler_accept: ["void", POINTER, INT],
    llama_sampler_clone: [POINTER, POINTER],
    llama_sampler_free: ["void", POINTER],
    llama_sampler_init_logit_bias: [POINTER, INT, INT, POINTER],
    llama_sampler_init_penalties: [POINTER, INT, INT, "float", "float", "float"],
    llama_sampler_init_dry: [POINTER, POINTER, "float", "float", INT, INT, POINTER, SIZE],
    llama_sampler_init_top_n_sigma: [POINTER, "float"],
    llama_sampler_init_top_k: [POINTER, INT],
    llama_sampler_init_typical: [POINTER, "float", SIZE],
    llama_sampler_init_top_p: [POINTER, "float", SIZE],
    llama_sampler_init_min_p: [POINTER, "float", SIZE],
    llama_sampler_init_xtc: [POINTER, "float", "float", SIZE, UINT],
    llama_sampler_init_temp_ext: [POINTER, "float", "float", "float"],
    llama_sampler_init_dist: [POINTER, UINT],
    llama_sampler_init_mirostat: [POINTER, INT, UINT, "float", "float", INT],
    llama_sampler_init_mirostat_v2: [POINTER, UINT, "float", "float"],
    llama_sampler_init_grammar: [POINTER, POINTER, TEXT, TEXT],
  },
} as const satisfies Record<string, Prototypes>;

/** Functions that are reached through a pointer: each is named for a C function, or a C type, of that shape. */
export const POINTERS = {
  ggml_threadpool_new: [POINTER, POINTER],
  ggml_threadpool_free: ["void", POINTER],
  ggml_backend_buft_alloc_buffer: [POINTER, POINTER, SIZE],
  ggml_to_float_t: ["void", POINTER, POINTER, "int64_t"],
  ggml_log_callback: ["void", INT, TEXT, POINTER],
  llama_progress_callback: ["bool", "float", POINTER],
} as const satisfies Prototypes;

/** From the system's C library. */
export const SYSTEM_FUNCTIONS = {
  setenv: [INT, TEXT, TEXT, INT],
  mmap: [POINTER, POINTER, SIZE, INT, INT, INT, "int64_t"],
  madvise: [INT, POINTER, SIZE, INT],
  munmap: [INT, POINTER, SIZE],
  pipe: [INT, POINTER],
  read: ["int64_t", INT, POINTER, SIZE],
  write: ["int64_t", INT, POINTER, SIZE],
  close: [INT, INT],
  memset: [POINTER, POINTER, INT, SIZE],
  memcpy: [POINTER, POINTER, POINTER, SIZE],
} as const satisfies Prototypes;
