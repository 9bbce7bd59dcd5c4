// The functions of libmtmd that Berth calls. `npm run pin` checks them against each release's header.
import type { Prototypes } from "../../shared/native/ffi.ts";

const POINTER = "void *";
const TEXT = "const char *";
const INT = "int32_t";
const UINT = "uint32_t";
const SIZE = "size_t";

export const FUNCTIONS = {
  mtmd_log_set: ["void", POINTER, POINTER],
  mtmd_context_params_default: ["mtmd_context_params"],
  mtmd_init_from_file: [POINTER, TEXT, POINTER, "mtmd_context_params"],
  mtmd_free: ["void", POINTER],
  mtmd_support_vision: ["bool", POINTER],
  mtmd_decode_use_non_causal: ["bool", POINTER, POINTER],
  mtmd_decode_use_mrope: ["bool", POINTER],
  mtmd_bitmap_init: [POINTER, UINT, UINT, POINTER],
  mtmd_bitmap_free: ["void", POINTER],
  mtmd_input_chunks_init: [POINTER],
  mtmd_input_chunks_size: [SIZE, POINTER],
  mtmd_input_chunks_get: [POINTER, POINTER, SIZE],
  mtmd_input_chunks_free: ["void", POINTER],
  mtmd_input_chunk_get_type: [INT, POINTER],
  mtmd_input_chunk_get_tokens_text: [POINTER, POINTER, POINTER],
  mtmd_input_chunk_get_tokens_image: [POINTER, POINTER],
  mtmd_input_chunk_get_n_tokens: [SIZE, POINTER],
  mtmd_input_chunk_get_n_pos: [INT, POINTER],
  mtmd_image_tokens_get_decoder_pos: ["mtmd_decoder_pos", POINTER, INT, SIZE],
  mtmd_tokenize_from_parts: [INT, POINTER, POINTER, POINTER, SIZE, "bool"],
  mtmd_encode_chunk: [INT, POINTER, POINTER],
  mtmd_get_output_embd: [POINTER, POINTER],
  berth_projector_memory: [SIZE, TEXT, "mtmd_context_params"],
} as const satisfies Prototypes;
