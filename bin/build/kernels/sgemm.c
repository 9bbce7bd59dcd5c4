// Takes two kinds of product from llama.cpp's `llamafile_sgemm`:
// - F16 and F32, as in embedding models and projectors. The prebuilt kernels write every running sum to the stack at
//   each step, which halves their speed.
// - Q8_0 times a few vectors, as in decoding, where they wait for memory.
#include "backend.h"

// What a thread takes at a time. Its columns stay in the second-level cache.
#define PART_ROWS 16
#define PART_COLUMNS 72
// With more, the prebuilt kernel is as fast.
#define MAX_Q8_COLUMNS 8

static bool by_parts(const struct ggml_compute_params *thread, const struct product *product, int64_t rows,
                     int64_t columns) {
  const int64_t down = (rows + PART_ROWS - 1) / PART_ROWS, across = (columns + PART_COLUMNS - 1) / PART_COLUMNS;
  count_product(thread);
  if (thread->ith == 0) backend.set_next(thread->threadpool, thread->nth);
  backend.barrier(thread->threadpool);
  for (int64_t part = thread->ith; part < down * across; part = backend.take_next(thread->threadpool, 1)) {
    const int64_t row = part % down * PART_ROWS, column = part / down * PART_COLUMNS;
    backend.multiply(product, row, least(rows, row + PART_ROWS), column, least(columns, column + PART_COLUMNS));
  }
  // The next product resets the counter.
  backend.barrier(thread->threadpool);
  return true;
}

// One run of rows for each thread, so that reading ahead is never wasted.
static bool by_shares(const struct ggml_compute_params *thread, const struct product *product, int64_t rows,
                      int64_t columns) {
  count_product(thread);
  const int64_t tiles = rows / TILE_ROWS;
  const int64_t first = tiles * thread->ith / thread->nth, end = tiles * (thread->ith + 1) / thread->nth;
  multiply_q8_rows(product, first * TILE_ROWS, end * TILE_ROWS, columns);
  return true;
}

// Every thread of a step calls it with the same matrices. On false, llama.cpp takes its general path.
EXPORT bool llamafile_sgemm(const struct ggml_compute_params *thread, int64_t rows, int64_t columns, int64_t depth,
                            const void *a, int64_t a_stride, const void *b, int64_t b_stride, void *c,
                            int64_t c_stride, int a_type, int b_type, int c_type) {
  const struct product product = {a, b, c, a_stride, b_stride, c_stride, depth, a_type == GGML_TYPE_F16};
  if (backend.multiply && b_type == a_type && c_type == GGML_TYPE_F32 && rows % TILE_ROWS == 0) {
    if (a_type == GGML_TYPE_Q8_0 && columns <= MAX_Q8_COLUMNS && columns * depth <= MAX_Q8_BLOCKS)
      return by_shares(thread, &product, rows, columns);
    if ((product.half || a_type == GGML_TYPE_F32) && columns > 1 && depth % backend.lanes == 0)
      return by_parts(thread, &product, rows, columns);
  }
  return backend.sgemm &&
         backend.sgemm(thread, rows, columns, depth, a, a_stride, b, b_stride, c, c_stride, a_type, b_type, c_type);
}
