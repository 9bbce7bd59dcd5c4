// What Berth takes from llama.cpp's source. After adding to a list, run `npm run pin`.

export const HEADERS = [
  "ggml/include/ggml.h",
  "ggml/include/ggml-backend.h",
  "ggml/include/ggml-cpu.h",
  "ggml/src/ggml-backend-impl.h",
  "include/llama.h",
  "src/llama-ext.h",
  "tools/mtmd/mtmd.h",
];

/** A struct comes after those that it holds. */
export const STRUCT_NAMES = [
  "ggml_backend_buffer_i",
  "ggml_backend_buffer_type_i",
  "ggml_backend_dev_caps",
  "ggml_backend_dev_props",
  "ggml_init_params",
  "ggml_threadpool_params",
  "ggml_type_traits",
  "llama_batch",
  "llama_context_params",
  "llama_logit_bias",
  "llama_model_kv_override",
  "llama_model_params",
  "llama_model_quantize_params",
  "llama_model_tensor_buft_override",
  "llama_sampler_chain_params",
  "llama_token_data",
  "llama_token_data_array",
  "mtmd_context_params",
  "mtmd_decoder_pos",
  "mtmd_input_part",
];

/** Each stands for every constant that starts with it. */
export const CONSTANT_PREFIXES = [
  "GGML_BACKEND_DEVICE_TYPE_",
  "GGML_LOG_LEVEL_",
  "GGML_TYPE_",
  "LLAMA_CONTEXT_TYPE_",
  "LLAMA_FLASH_ATTN_TYPE_",
  "LLAMA_FTYPE_",
  "LLAMA_KV_OVERRIDE_TYPE_",
  "LLAMA_LOAD_MODE_",
  "LLAMA_POOLING_TYPE_",
  "LLAMA_ROPE_SCALING_TYPE_",
  "LLAMA_SPLIT_MODE_",
  "LLAMA_STATE_SEQ_",
  "LLAMA_STATE_SEQ_FLAGS_",
  "LLAMA_TOKEN_ATTR_",
  "LLAMA_VOCAB_TYPE_",
  "MTMD_INPUT_CHUNK_TYPE_",
];

/** Source that Berth depends on beyond the headers, and the code to read again when it changes. */
export const WATCHED: Readonly<Record<string, string>> = {
  "src/llama-kv-cache.cpp": "the layout of a saved state, in plugins/llama-cpp/cache/row-format.ts",
  "src/llama-vocab.cpp": "how text is split, in plugins/llama-cpp/prompt",
  "ggml/src/ggml-cpu/ggml-cpu.c": "the calls that bin/build/kernels takes over",
  "tools/mtmd/CMakeLists.txt": "the files that bin/build/vision/compile.ts compiles",
};
