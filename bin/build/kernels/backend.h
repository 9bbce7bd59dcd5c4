#include "ggml-cpu-impl.h"
#include "llamafile/sgemm.h"
#include "panels.h"
#include "product.h"

#define EXPORT __attribute__((visibility("default")))

// Both are called by every thread of a step, and answer false to have llama.cpp take its general path.
bool ggml_compute_forward_mul_mat_tiled(const struct ggml_compute_params *, struct ggml_tensor *);
bool ggml_compute_forward_mul_mat_id_tiled(const struct ggml_compute_params *, struct ggml_tensor *, int64_t expert,
                                           int64_t count, const int32_t *places, char *scratch);

// The CPU backend's own functions, and our kernels for this processor. Those are null where it has no AVX2.
extern struct backend {
  __typeof__(llamafile_sgemm) *sgemm;
  __typeof__(ggml_compute_forward_mul_mat_tiled) *tiled;
  __typeof__(ggml_compute_forward_mul_mat_id_tiled) *tiled_expert;
  __typeof__(ggml_barrier) *barrier;
  __typeof__(ggml_threadpool_chunk_set) *set_next;
  __typeof__(ggml_threadpool_chunk_add) *take_next;
  multiply_part *multiply;
  int lanes;
  multiply_panel *panel;
  quantize_block *quantize;
} backend;

// Counts the products that our kernels took, by which a test tells that they are connected.
void count_product(const struct ggml_compute_params *);

static inline int64_t least(int64_t one, int64_t other) { return one < other ? one : other; }
