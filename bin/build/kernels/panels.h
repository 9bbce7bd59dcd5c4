#include <stdint.h>

#define GGML_COMMON_DECL_C
#include "ggml-common.h"
#include "ggml.h"

// A panel is this many rows of a K-quant matrix, on the widest processor.
#define PANEL_ROWS 32
// The most vectors that one call takes. Their running sums stay in the first-level cache.
#define PANEL_COLUMNS 96

struct panel_product {
  enum ggml_type type;
  // Blocks in a row, and bytes from one row to the next.
  int64_t depth, row_bytes;
  // Each vector's first block, how many blocks lie from one of its blocks to the next, and where its results go.
  int count;
  int64_t block_stride;
  const block_q8_K *columns[PANEL_COLUMNS];
  float *results[PANEL_COLUMNS];
};

// Multiplies the panel that starts at `row` of `matrix`. Meanwhile it reads ahead the one at `next`, unless null.
typedef void multiply_panel(const struct panel_product *, const char *matrix, int64_t row, const char *next);
// Rounds 256 values as llama.cpp does.
typedef void quantize_block(const float *, block_q8_K *);

multiply_panel panel_avx2, panel_vnni;
quantize_block quantize_avx2, quantize_vnni;
