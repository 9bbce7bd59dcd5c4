// Shares the products of K-quant matrices among a step's threads. llama.cpp is fast for few vectors only on weights
// that it has repacked, and for many only on weights that it has not. panels.c is fast for both, on the mapped file.
#include "backend.h"

static bool suits(const struct ggml_compute_params *thread, const struct ggml_tensor *result) {
  const struct ggml_tensor *matrix = result->src[0];
  const enum ggml_type type = matrix->type;
  // A matrix with `extra` has been repacked.
  return backend.panel && !thread->use_ref && !matrix->extra && matrix->ne[1] >= PANEL_ROWS && matrix->ne[3] == 1 &&
         (type == GGML_TYPE_Q4_K || type == GGML_TYPE_Q5_K || type == GGML_TYPE_Q6_K) &&
         result->src[1]->type == GGML_TYPE_F32 && result->src[1]->nb[0] == sizeof(float);
}

static void describe(struct panel_product *product, const struct ggml_tensor *matrix, int64_t block_stride) {
  product->type = matrix->type;
  product->depth = matrix->ne[0] / QK_K;
  product->row_bytes = matrix->nb[1];
  product->block_stride = block_stride;
}

static int64_t panels_in(const struct ggml_tensor *matrix) { return (matrix->ne[1] + PANEL_ROWS - 1) / PANEL_ROWS; }

// The last panel overlaps the one before, where the rows do not divide. Both then write the same values.
static int64_t first_row(const struct ggml_tensor *matrix, int64_t panel) {
  return least(panel * PANEL_ROWS, matrix->ne[1] - PANEL_ROWS);
}

static float *vector_at(const struct ggml_tensor *tensor, int64_t index) {
  const int64_t *size = tensor->ne;
  const size_t *step = tensor->nb;
  return (float *)((char *)tensor->data + index % size[1] * step[1] + index / size[1] % size[2] * step[2] +
                   index / size[1] / size[2] * step[3]);
}

static const char *start_of(const struct ggml_tensor *matrix, const char *data, int64_t panel) {
  return data + first_row(matrix, panel) * matrix->nb[1];
}

// Each panel reads the next one ahead, but nothing has read a thread's first.
static void read_first(const struct ggml_tensor *matrix, const char *data, int64_t panel) {
  const char *start = start_of(matrix, data, panel);
  for (size_t at = 0; at < PANEL_ROWS * matrix->nb[1]; at += 64) __builtin_prefetch(start + at);
}

EXPORT bool ggml_compute_forward_mul_mat_tiled(const struct ggml_compute_params *thread, struct ggml_tensor *result) {
  const struct ggml_tensor *matrix = result->src[0], *vectors = result->src[1];
  if (!suits(thread, result) || matrix->ne[2] != 1) return backend.tiled && backend.tiled(thread, result);
  count_product(thread);
  const int64_t count = vectors->ne[1] * vectors->ne[2] * vectors->ne[3];
  struct panel_product product;
  describe(&product, matrix, count);

  // llama.cpp sets room aside for the rounded vectors. They go there in the order in which they will be read.
  block_q8_K *rounded = thread->wdata;
  const int64_t blocks = count * product.depth;
  for (int64_t at = blocks * thread->ith / thread->nth; at < blocks * (thread->ith + 1) / thread->nth; at++) {
    const int64_t column = at / product.depth, block = at % product.depth;
    backend.quantize(vector_at(vectors, column) + block * QK_K, rounded + block * count + column);
  }

  // A part is one panel times one group of vectors. Each thread has a run of its own, and the last quarter goes to
  // whichever is free.
  const int64_t panels = panels_in(matrix), parts = panels * ((count + PANEL_COLUMNS - 1) / PANEL_COLUMNS);
  const int64_t run = (3 * parts / 4 + thread->nth - 1) / thread->nth, first = run * thread->ith;
  if (first < parts) read_first(matrix, matrix->data, first % panels);
  if (thread->ith == 0) backend.set_next(thread->threadpool, run * thread->nth);
  backend.barrier(thread->threadpool);
  for (int64_t part = first, next, column = -1; part < parts; part = next) {
    next = part + 1 < first + run ? part + 1 : backend.take_next(thread->threadpool, 1);
    if (column != part / panels * PANEL_COLUMNS) {
      column = part / panels * PANEL_COLUMNS;
      product.count = least(PANEL_COLUMNS, count - column);
      for (int i = 0; i < product.count; i++) {
        product.columns[i] = rounded + column + i;
        product.results[i] = vector_at(result, column + i);
      }
    }
    const char *ahead = next < parts ? start_of(matrix, matrix->data, next % panels) : NULL;
    backend.panel(&product, matrix->data, first_row(matrix, part % panels), ahead);
  }
  return true;
}

// One expert of a mixture. `places` has two numbers for each of its vectors: which of the token's experts this is,
// and the token. llama.cpp has rounded the vectors already.
EXPORT bool ggml_compute_forward_mul_mat_id_tiled(const struct ggml_compute_params *thread, struct ggml_tensor *result,
                                                  int64_t expert, int64_t count, const int32_t *places, char *scratch) {
  if (!suits(thread, result))
    return backend.tiled_expert && backend.tiled_expert(thread, result, expert, count, places, scratch);
  count_product(thread);
  const struct ggml_tensor *matrices = result->src[0], *vectors = result->src[1];
  const char *matrix = (const char *)matrices->data + expert * matrices->nb[2];
  struct panel_product product;
  describe(&product, matrices, 1);

  // No barrier parts one expert from the next, so the larger shares go to other threads each time.
  const int64_t panels = panels_in(matrices), share = (thread->ith + expert) % thread->nth;
  const int64_t first = panels * share / thread->nth, end = panels * (share + 1) / thread->nth;
  if (first < end) read_first(matrices, matrix, first);
  for (int64_t done = 0; done < count; done += PANEL_COLUMNS) {
    product.count = least(PANEL_COLUMNS, count - done);
    for (int i = 0; i < product.count; i++) {
      const int64_t choice = places[2 * (done + i)], token = places[2 * (done + i) + 1];
      const int64_t vector = token * vectors->ne[1] + choice % vectors->ne[1];
      product.columns[i] = (const block_q8_K *)thread->wdata + vector * product.depth;
      product.results[i] = vector_at(result, token * result->ne[1] + choice);
    }
    for (int64_t panel = first; panel < end; panel++) {
      const char *ahead = panel + 1 < end ? start_of(matrices, matrix, panel + 1) : NULL;
      backend.panel(&product, matrix, first_row(matrices, panel), ahead);
    }
  }
  return true;
}
