// The functions of ggml that only a GPU's trial calls. `npm run pin` checks them with the others.
import type { Prototypes } from "../../shared/native/ffi.ts";

const POINTER = "void *";

export const TRIAL_FUNCTIONS = {
  ggml_backend_dev_description: ["const char *", POINTER],
  ggml_backend_dev_memory: ["void", POINTER, POINTER, POINTER],
  ggml_backend_dev_init: [POINTER, POINTER, "const char *"],
  ggml_init: [POINTER, "ggml_init_params"],
  ggml_new_tensor_2d: [POINTER, POINTER, "int32_t", "int64_t", "int64_t"],
  ggml_mul_mat: [POINTER, POINTER, POINTER, POINTER],
  ggml_scale: [POINTER, POINTER, POINTER, "float"],
  ggml_new_graph: [POINTER, POINTER],
  ggml_build_forward_expand: ["void", POINTER, POINTER],
  ggml_backend_alloc_ctx_tensors: [POINTER, POINTER, POINTER],
  ggml_backend_buffer_clear: ["void", POINTER, "uint8_t"],
  ggml_backend_graph_compute: ["int32_t", POINTER, POINTER],
} as const satisfies Prototypes;
