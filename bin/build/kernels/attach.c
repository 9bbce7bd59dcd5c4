// Opened globally before a CPU backend of llama.cpp, this library gets that backend's calls to a few of its own
// functions. sgemm.c and k-quants.c take the products that they do faster, and hand back the rest.
#define _GNU_SOURCE
#include <dlfcn.h>

#include "backend.h"

struct backend backend;
static _Atomic int64_t products;

static bool has(void *library, const char *feature) {
  int (*answer)(void) = dlsym(library, feature);
  return answer && answer();
}

// `inside` is the address of any function of the CPU backend. False if its own kernels stay in use.
EXPORT bool berth_attach_kernels(void *inside) {
  Dl_info found;
  void *library = dladdr(inside, &found) ? dlopen(found.dli_fname, RTLD_NOW | RTLD_NOLOAD) : NULL;
  if (!library) return false;
  backend.sgemm = dlsym(library, "llamafile_sgemm");
  backend.tiled = dlsym(library, "ggml_compute_forward_mul_mat_tiled");
  backend.tiled_expert = dlsym(library, "ggml_compute_forward_mul_mat_id_tiled");
  backend.barrier = dlsym(library, "ggml_barrier");
  backend.set_next = dlsym(library, "ggml_threadpool_chunk_set");
  backend.take_next = dlsym(library, "ggml_threadpool_chunk_add");
  if (!backend.barrier || !backend.set_next || !backend.take_next || !has(library, "ggml_cpu_has_avx2")) return false;
  const bool wide = has(library, "ggml_cpu_has_avx512"), vnni = has(library, "ggml_cpu_has_avx512_vnni");
  backend.multiply = wide ? multiply_avx512 : multiply_avx2;
  backend.lanes = wide ? 16 : 8;
  // llama.cpp's kernels for Intel's matrix units have not been measured against ours, so they stay.
  if (backend.tiled && !has(library, "ggml_cpu_has_amx_int8")) {
    backend.panel = vnni ? panel_vnni : panel_avx2;
    backend.quantize = vnni ? quantize_vnni : quantize_avx2;
  }
  return true;
}

EXPORT bool berth_takes_k_quants(void) { return backend.panel; }

void count_product(const struct ggml_compute_params *thread) {
  if (thread->ith == 0) products++;
}

EXPORT int64_t berth_products_taken(void) { return products; }
