// Q4_K, Q5_K and Q6_K matrices, as they lie in the file, times any number of vectors. Compiled once for each width.
//
// One block of each of a panel's rows is turned on its side, so that each lane of a register belongs to one row. A
// vector's values are then broadcast, four at a time, and no sum ever crosses lanes. A vector's result does not
// depend on how many others are multiplied with it.
#include <string.h>

#include "lanes.h"
#include "panels.h"

#ifdef __AVX512VNNI__
#define LANES 16
#define TILE_COLUMNS 6
#define NAMED(name) name##_vnni
#define IN_EACH_HALF(a, b, c, d, e, f, g, h) a, b, c, d, e, f, g, h, a + 8, b + 8, c + 8, d + 8, e + 8, f + 8, g + 8, h + 8
#else
#define LANES 8
#define TILE_COLUMNS 3
#define NAMED(name) name##_avx2
#define IN_EACH_HALF(...) __VA_ARGS__
#endif
// The registers across that are multiplied together.
#define ACROSS 2

typedef int32_t ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));

INLINE words twice(words low) { return (low & 0xffff) | low << 16; }

// `add_products` adds four products of bytes to each lane, `run_of` times before `scaled` takes the sum.
#ifdef __AVX512VNNI__
INLINE words load_row(const char *at, int64_t stride) {
  const __m512i low = _mm512_castsi256_si512(_mm256_loadu_si256((const void *)at));
  return (words)_mm512_inserti64x4(low, _mm256_loadu_si256((const void *)(at + 8 * stride)), 1);
}
INLINE floats low_halves(words pairs) { return _mm512_cvtph_ps(_mm512_cvtepi32_epi16((__m512i)pairs)); }
INLINE int run_of(enum ggml_type type) { return type == GGML_TYPE_Q6_K ? 4 : 8; }
INLINE ints add_products(ints sum, words weights, ints values) {
  return (ints)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)weights, (__m512i)values);
}
INLINE words as_scale(words scale) { return scale; }
INLINE ints scaled(ints sum, words scale) { return sum * (ints)scale; }
INLINE ints add_pairs(ints sum, words a, ints b) { return (ints)_mm512_dpwssd_epi32((__m512i)sum, (__m512i)a, (__m512i)b); }
#else
INLINE words load_row(const char *at, int64_t stride) { return (words)_mm256_loadu_si256((const void *)at); }
INLINE floats low_halves(words pairs) {
  const __m256i low = (__m256i)(pairs & 0xffff);
  return _mm256_cvtph_ps(_mm_packus_epi32(_mm256_castsi256_si128(low), _mm256_extracti128_si256(low, 1)));
}
// Here the sums have 16 bits, which hold fewer products of wider weights.
INLINE int run_of(enum ggml_type type) { return type == GGML_TYPE_Q6_K ? 2 : type == GGML_TYPE_Q5_K ? 4 : 8; }
INLINE ints add_products(ints sum, words weights, ints values) {
  return (ints)_mm256_add_epi16((__m256i)sum, _mm256_maddubs_epi16((__m256i)weights, (__m256i)values));
}
INLINE words as_scale(words scale) { return twice(scale); }
INLINE ints scaled(ints sum, words scale) { return (ints)_mm256_madd_epi16((__m256i)sum, (__m256i)scale); }
INLINE ints add_pairs(ints sum, words a, ints b) { return sum + scaled(b, a); }
#endif

#define MIX(x, y, ...) __builtin_shufflevector(x, y, IN_EACH_HALF(__VA_ARGS__))

// Reads 32 bytes of each row. `out[i]` gets the rows' i-th four bytes.
INLINE void read_sideways(const char *at, int64_t stride, words out[8]) {
  enum { N = LANES };
  words rows[8], twos[8], fours[8];
  EACH(i, 8) rows[i] = load_row(at + i * stride, stride);
  EACH(i, 4) {
    twos[2 * i] = MIX(rows[2 * i], rows[2 * i + 1], 0, N, 1, N + 1, 4, N + 4, 5, N + 5);
    twos[2 * i + 1] = MIX(rows[2 * i], rows[2 * i + 1], 2, N + 2, 3, N + 3, 6, N + 6, 7, N + 7);
  }
  EACH(i, 4) {
    const int from = i / 2 * 4 + i % 2;
    fours[2 * i] = MIX(twos[from], twos[from + 2], 0, 1, N, N + 1, 4, 5, N + 4, N + 5);
    fours[2 * i + 1] = MIX(twos[from], twos[from + 2], 2, 3, N + 2, N + 3, 6, 7, N + 6, N + 7);
  }
  EACH(i, 4) {
    out[i] = MIX(fours[i], fours[i + 4], 0, 1, 2, 3, N, N + 1, N + 2, N + 3);
    out[i + 4] = MIX(fours[i], fours[i + 4], 4, 5, 6, 7, N + 4, N + 5, N + 6, N + 7);
  }
}

// One block of `LANES` rows. A weight stands for `unit * scale * weight - offset_unit * offset`.
struct sideways {
  words weights[QK_K / 4], scales[QK_K / 16];
  // Two to a word, each for 16 weights.
  words offsets[QK_K / 32];
  floats unit, offset_unit;
};

// The memory that is wanted next. It is asked for a few cache lines at a time, since a burst would stall the work.
// The counts at each call spread a block's worth evenly over the work on one block and one vector.
struct ahead {
  const char *at, *end;
};

INLINE void read_ahead(struct ahead *ahead, int lines) {
  if (ahead->at >= ahead->end) return;
  EACH(line, lines) _mm_prefetch(ahead->at + 64 * line, _MM_HINT_T0);
  ahead->at += 64 * lines;
}

#define NIBBLES 0x0f0f0f0f

INLINE void turn_q4_q5(const char *block, int64_t stride, bool has_fifth, struct sideways *out, struct ahead *ahead) {
  words head[8], fifth[8], low[8];
  read_sideways(block, stride, head);
  out->unit = low_halves(head[0]);
  out->offset_unit = low_halves(head[0] >> 16);
  // Twelve bytes hold eight scales and eight offsets of six bits.
  EACH(kind, 2) {
    const words own = head[1 + kind];
    const words bytes[2] = {own & 0x3f3f3f3f, (head[3] >> 4 * kind & NIBBLES) | (own >> 2 & 0x30303030)};
    EACH(group, 8) {
      const words value = bytes[group / 4] >> 8 * (group % 4) & 0xff;
      if (kind == 0) out->scales[group] = as_scale(value);
      else out->offsets[group] = twice(value);
    }
  }
  if (has_fifth) read_sideways(block + offsetof(block_q5_K, qh), stride, fifth);
  EACH(part, 4) {
    read_ahead(ahead, 6);
    read_sideways(block + (has_fifth ? offsetof(block_q5_K, qs) : offsetof(block_q4_K, qs)) + 32 * part, stride, low);
    EACH(half, 2) EACH(i, 8) {
      words weights = low[i] >> 4 * half & NIBBLES;
      if (has_fifth) weights |= (fifth[i] >> (2 * part + half) & 0x01010101) << 4;
      out->weights[16 * part + 8 * half + i] = weights;
    }
  }
}

INLINE void turn_q6(const char *block, int64_t stride, struct sideways *out, struct ahead *ahead) {
  words tail[8], high[8], low[8];
  // Each read ends where its field does, so that none passes the end of the matrix.
  read_sideways(block + sizeof(block_q6_K) - 32, stride, tail);
  out->unit = low_halves(tail[7] >> 16);
  out->offset_unit = 32 * out->unit;
  read_sideways(block + offsetof(block_q6_K, d) - 32, stride, tail);
  EACH(pair, 8) {
    words scales[2];
    EACH(i, 2) scales[i] = (words)((ints)(tail[4 + pair / 2] << (24 - 16 * (pair % 2) - 8 * i)) >> 24);
    EACH(i, 2) out->scales[2 * pair + i] = as_scale(scales[i]);
    out->offsets[pair] = (scales[0] & 0xffff) | scales[1] << 16;
  }
  EACH(side, 2) {
    read_sideways(block + offsetof(block_q6_K, qh) + 32 * side, stride, high);
    EACH(part, 2) {
      read_ahead(ahead, 8);
      read_sideways(block + 64 * side + 32 * part, stride, low);
      EACH(half, 2) EACH(i, 8) {
        const words top = (high[i] >> (2 * part + 4 * half) & 0x03030303) << 4;
        out->weights[32 * side + 16 * half + 8 * part + i] = (low[i] >> 4 * half & NIBBLES) | top;
      }
    }
  }
}

INLINE ints broadcast(const void *at) {
  int32_t word;
  memcpy(&word, at, sizeof word);
  return (ints){0} + word;
}

// Adds one block's products to the sums of `width` vectors. `width` and `type` must be constants.
INLINE void tile(const struct sideways rows[ACROSS], const block_q8_K *const *columns, int64_t at, floats (*sums)[ACROSS],
                 int width, enum ggml_type type, struct ahead *ahead) {
  const int run = run_of(type), per_scale = type == GGML_TYPE_Q6_K ? 4 : 8;
  const block_q8_K *blocks[TILE_COLUMNS];
  EACH(j, width) blocks[j] = columns[j] + at;
  ints totals[TILE_COLUMNS][ACROSS] = {0}, offsets[TILE_COLUMNS][ACROSS] = {0};
#pragma clang loop unroll(disable)
  for (int start = 0; start < QK_K / 4; start += run) {
    ints parts[TILE_COLUMNS][ACROSS] = {0};
    read_ahead(ahead, 4);
    EACH(step, run) EACH(j, width) {
      const ints values = broadcast(blocks[j]->qs + 4 * (start + step));
      EACH(i, ACROSS) parts[j][i] = add_products(parts[j][i], rows[i].weights[start + step], values);
    }
    EACH(j, width) EACH(i, ACROSS) totals[j][i] += scaled(parts[j][i], rows[i].scales[start / per_scale]);
  }
  EACH(pair, QK_K / 32) EACH(j, width) {
    const ints values = broadcast(blocks[j]->bsums + 2 * pair);
    EACH(i, ACROSS) offsets[j][i] = add_pairs(offsets[j][i], rows[i].offsets[pair], values);
  }
  EACH(j, width) EACH(i, ACROSS) {
    const floats total = __builtin_convertvector(totals[j][i], floats), offset = __builtin_convertvector(offsets[j][i], floats);
    sums[j][i] += (rows[i].unit * total - rows[i].offset_unit * offset) * blocks[j]->d;
  }
}

INLINE void strip(const struct panel_product *p, const char *matrix, int64_t row, const char *next, enum ggml_type type) {
  const int64_t block_bytes = type == GGML_TYPE_Q4_K   ? sizeof(block_q4_K)
                              : type == GGML_TYPE_Q5_K ? sizeof(block_q5_K)
                                                       : sizeof(block_q6_K);
  struct ahead ahead = {next, next};
  floats sums[PANEL_COLUMNS][ACROSS];
  memset(sums, 0, p->count * sizeof sums[0]);
  for (int64_t block = 0; block < p->depth; block++) {
    struct sideways rows[ACROSS];
    if (next) ahead.end += ACROSS * LANES * block_bytes;
#pragma clang loop unroll(disable)
    for (int i = 0; i < ACROSS; i++) {
      const char *first = matrix + (row + i * LANES) * p->row_bytes + block * block_bytes;
      if (type == GGML_TYPE_Q6_K) turn_q6(first, p->row_bytes, rows + i, &ahead);
      else turn_q4_q5(first, p->row_bytes, type == GGML_TYPE_Q5_K, rows + i, &ahead);
    }
    const int64_t at = block * p->block_stride;
    int column = 0;
    for (; p->count - column >= TILE_COLUMNS; column += TILE_COLUMNS)
      tile(rows, p->columns + column, at, sums + column, TILE_COLUMNS, type, &ahead);
    EACH(width, TILE_COLUMNS) {
      if (width > 0 && width == p->count - column) tile(rows, p->columns + column, at, sums + column, width, type, &ahead);
    }
  }
  for (int column = 0; column < p->count; column++) memcpy(p->results[column] + row, sums[column], sizeof sums[0]);
}

void NAMED(panel)(const struct panel_product *p, const char *matrix, int64_t row, const char *next) {
  for (int64_t done = 0; done < PANEL_ROWS; done += ACROSS * LANES) {
    const char *ahead = done + ACROSS * LANES < PANEL_ROWS ? matrix + (row + done + ACROSS * LANES) * p->row_bytes : next;
    if (p->type == GGML_TYPE_Q4_K) strip(p, matrix, row + done, ahead, GGML_TYPE_Q4_K);
    else if (p->type == GGML_TYPE_Q5_K) strip(p, matrix, row + done, ahead, GGML_TYPE_Q5_K);
    else strip(p, matrix, row + done, ahead, GGML_TYPE_Q6_K);
  }
}

void NAMED(quantize)(const float *values, block_q8_K *out) {
  typedef float sixteen __attribute__((vector_size(64), aligned(4)));
  typedef int32_t sixteen_ints __attribute__((vector_size(64)));
  typedef int8_t sixteen_bytes __attribute__((vector_size(16), aligned(1)));
  const sixteen *groups = (const sixteen *)values;
  sixteen sizes = {0};
  EACH(i, QK_K / 16) sizes = __builtin_elementwise_max(sizes, __builtin_elementwise_abs(groups[i]));
  const float largest = __builtin_reduce_max(sizes), factor = largest > 0 ? 127 / largest : 0;
  out->d = largest > 0 ? 1 / factor : 0;
  EACH(i, QK_K / 16) {
    const sixteen_ints rounded = __builtin_convertvector(__builtin_elementwise_roundeven(groups[i] * factor), sixteen_ints);
    ((sixteen_bytes *)out->qs)[i] = __builtin_convertvector(rounded, sixteen_bytes);
    out->bsums[i] = __builtin_reduce_add(rounded);
  }
}
