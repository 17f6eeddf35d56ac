// Cholesky factorisation of a bordered block-banded matrix by the frontal method.
//
// The front is the lower triangle, row by row, over the `span` nodes that a window can touch, the
// border, and the gradient as one more row. Eliminating its first node leaves the Schur complement,
// which is written one node further up. So the front never moves, and stays in the first cache.
#pragma once

#include "gains.h"

namespace batchfit {
namespace {

INLINE ptrdiff_t Triangle(ptrdiff_t rows) { return rows * (rows + 1) / 2; }

template <class V>
struct Front {
  int block, span, border;
  V* matrix;
  V* factor;  // the first node's columns of the factor, below its own block; row by row
  V* spare;   // for kMostRows rows of gains, or for a small block's triangle

  static constexpr int kMostRows = 4;

  INLINE int Band() const { return span * block; }
  INLINE int Below() const { return Band() - block + border + 1; }
  INLINE V* Row(int row) const { return matrix + Triangle(row); }
};

// Subtracts the factor's outer product from the rest of the front, and moves that up and left.
template <class V>
struct Complement : Front<V> {
  using Front<V>::block, Front<V>::factor, Front<V>::Band, Front<V>::Below, Front<V>::Row;
  static constexpr int kRows = 3;

  template <int R, int C, bool Diagonal = false>
  INLINE void Tile(int row, int column, int up, int left) const {
#define EACH \
  UNROLL for (int c = 0; c < C; ++c) UNROLL for (int r = Diagonal ? c : 0; r < R; ++r)
    V sum[R][C];
    EACH sum[r][c] = Row(row + r)[column + c];
    const ptrdiff_t d = block;
    const V *own = factor + (row - d) * d, *other = Diagonal ? own : factor + (column - d) * d;
    _Pragma("GCC unroll 3") for (int j = 0; j < d; ++j) {
      EACH sum[r][c] -= own[r * d + j] * other[c * d + j];
    }
    EACH Row(row - up + r)[column - left + c] = sum[r][c];
#undef EACH
  }

  template <int R>
  INLINE void Strip(int row, int column, int end, int up, int left) const {
    constexpr int kColumns = kRegisters > 16 || R == 1 ? 9 : R == 2 ? 6 : kRows;
    for (; column + kColumns <= end; column += kColumns) Tile<R, kColumns>(row, column, up, left);
    for (; kColumns > kRows && column + kRows <= end; column += kRows) Tile<R, kRows>(row, column, up, left);
    for (; column < end; ++column) Tile<R, 1>(row, column, up, left);
  }

  template <int R = kRows>
  __attribute__((noinline)) void Rows(int row, int end) const {
    const Complement self = *this;
    const int band = Band(), d = block;
    for (; row + R <= end; row += R) {
      const int up = row < band ? d : 0;
      self.template Strip<R>(row, d, Min(row, band), up, d);
      for (int column = band; column < row; column += kRows) self.template Tile<R, kRows>(row, column, 0, 0);
      self.template Tile<R, R, true>(row, row, up, up);
    }
    if constexpr (R > 1) {
      if (row < end) Rows<R - 1>(row, end);
    }
  }

  void Form() const {
    Rows(block, Band());
    Rows(Band(), block + Below());
  }
};

// Eliminates the first node. small.h does the same for a small block.
template <class V>
struct Elimination : Front<V> {
  using Front<V>::block, Front<V>::factor, Front<V>::spare, Front<V>::Band, Front<V>::Below, Front<V>::Row;
  static constexpr int kColumns = kRegisters > 16 ? 4 : 3;

  // Factorises the top block in place, with the reciprocals of the pivots on the diagonal. `free` is
  // 0 for a held unknown. That gets a reciprocal of zero, which removes it from the system exactly.
  INLINE void Root(V* __restrict top, const V* __restrict free) const {
    for (int c = 0; c < block; ++c) {
      auto reduced = [&](int r) __attribute__((always_inline)) {
        V sum = top[Triangle(r) + c];
        UNROLL for (int j = 0; j < c; ++j) sum -= top[Triangle(r) + j] * top[Triangle(c) + j];
        return sum;
      };
      const V root = InverseRoot(reduced(c)), inverse = top[Triangle(c) + c] = free[c] != 0 ? root : V{};
      for (int r = c + 1; r < block; ++r) top[Triangle(r) + c] = reduced(r) * inverse;
    }
  }

#define EACH_ROW UNROLL for (int r = 0; r < R; ++r)
#define EACH UNROLL for (int c = 0; c < C; ++c) EACH_ROW
  // C columns of R rows of the factor: the front's rows over the top block's transpose.
  template <int R, int C>
  INLINE void Forward(int row, int column) const {
    V* const out = factor + ptrdiff_t(row - block) * block;
    V sum[R][C];
    EACH sum[r][c] = Row(row + r)[column + c];
    UNROLL for (int j = 0; j < column; ++j) {
      EACH sum[r][c] -= out[r * block + j] * Row(column + c)[j];
    }
    UNROLL for (int c = 0; c < C; ++c) {
      const V* root = Row(column + c) + column;
      UNROLL for (int j = 0; j < c; ++j) EACH_ROW sum[r][c] -= sum[r][j] * root[j];
      EACH_ROW out[r * block + column + c] = sum[r][c] *= root[c];
    }
    asm("" ::: "memory");  // or the compiler spills values, to save reading them again
  }

  // Turns those into gains, by dividing by the top block.
  template <int R, int C>
  INLINE void Backward(int row, int column) const {
    V sum[R][C];
    EACH sum[r][c] = factor[ptrdiff_t(row - block + r) * block + column + c];
    UNROLL for (int j = block - 1; j >= column + C; --j) {
      EACH sum[r][c] -= spare[r * block + j] * Row(j)[column + c];
    }
    UNROLL for (int c = C - 1; c >= 0; --c) {
      const V* root = Row(column + c) + column;
      EACH_ROW spare[r * block + column + c] = sum[r][c] *= root[c];
      UNROLL for (int j = c - 1; j >= 0; --j) EACH_ROW sum[r][j] -= sum[r][c] * root[j];
    }
    asm("" ::: "memory");
  }
#undef EACH
#undef EACH_ROW

  template <int R = Front<V>::kMostRows>
  __attribute__((noinline)) void Rows(int row, int end, V* gains) const {
    const Elimination self = *this;  // a copy, which the stores below cannot be taken to change
    const Gains<V, 0> layout = {block, this->span, this->border};
    const int d = block, whole = d / kColumns * kColumns;
    for (; row + R <= end; row += R) {
      UNROLL for (int c = 0; c < whole; c += kColumns) self.template Forward<R, kColumns>(row, c);
      UNROLL for (int c = whole; c < d; ++c) self.template Forward<R, 1>(row, c);
      UNROLL for (int c = d - 1; c >= whole; --c) self.template Backward<R, 1>(row, c);
      UNROLL for (int c = whole - kColumns; c >= 0; c -= kColumns) self.template Backward<R, kColumns>(row, c);
      NO_UNROLL for (int r = 0; r < R; ++r) layout.Keep(gains, row - d + r, self.spare + r * d);
    }
    if constexpr (R > 1) {
      if (row < end) Rows<R - 1>(row, end, gains);
    }
  }

  static void Apply(const Front<V>& front, const V* free, V* gains) {
    const Elimination self = {front};
    self.Root(front.matrix, free);
    self.Rows(front.block, front.block + front.Below(), gains);
    Complement<V>{front}.Form();
  }
};

}  // namespace
}  // namespace batchfit
