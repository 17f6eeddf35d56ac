// Cholesky factorisation of a bordered block-banded matrix by the frontal method.
//
// The front is the lower triangle, row by row, over the `span` nodes that a window can touch, the
// border, and the gradient as one more row. Eliminating its first node leaves the Schur complement,
// which is written one node further up. So the front never moves, and stays in the first cache.
#pragma once

#include "packing.h"

namespace batchfit {
namespace {

INLINE ptrdiff_t Triangle(ptrdiff_t rows) { return rows * (rows + 1) / 2; }

template <class V>
struct Front {
  int block, span, border;
  V* matrix;
  V* factor;  // the first node's columns of the factor, below its own block; row by row
  // For each row of the newest node, its first column that is not zero. The factor starts there too.
  const int32_t* starts;

  INLINE int Band() const { return span * block; }
  INLINE int Below() const { return Band() - block + border + 1; }
  INLINE V* Row(int row) const { return matrix + Triangle(row); }

  // The first column in which any of some rows is not zero.
  INLINE int Start(int row, int count) const {
    const int newest = Band() - block;
    if (row < Max(newest, block) || row + count > Band()) return 0;
    int start = block;
    for (int r = 0; r < count; ++r) start = Min(start, starts[row - newest + r]);
    return start;
  }
};

// Subtracts the factor's outer product from the rest of the front, and moves that up and left.
template <class V>
struct Complement : Front<V> {
  using Front<V>::block, Front<V>::factor, Front<V>::Band, Front<V>::Below, Front<V>::Row;
  static constexpr int kRows = 3;

  template <int R, int C, bool Diagonal = false>
  INLINE void Tile(int row, int start, int column, int up, int left) const {
#define EACH \
  UNROLL for (int c = 0; c < C; ++c) UNROLL for (int r = Diagonal ? c : 0; r < R; ++r)
    V sum[R][C];
    EACH sum[r][c] = Row(row + r)[column + c];
    const ptrdiff_t d = block;
    const V *own = factor + (row - d) * d, *other = Diagonal ? own : factor + (column - d) * d;
    _Pragma("GCC unroll 3") for (int j = start; j < d; ++j) {
      EACH sum[r][c] -= own[r * d + j] * other[c * d + j];
    }
    EACH Row(row - up + r)[column - left + c] = sum[r][c];
#undef EACH
  }

  template <int R>
  INLINE void Strip(int row, int start, int column, int end, int up, int left) const {
    constexpr int kColumns = kRegisters > 16 || R == 1 ? 9 : R == 2 ? 6 : kRows;
    for (; column + kColumns <= end; column += kColumns) Tile<R, kColumns>(row, start, column, up, left);
    for (; kColumns > kRows && column + kRows <= end; column += kRows) Tile<R, kRows>(row, start, column, up, left);
    for (; column < end; ++column) Tile<R, 1>(row, start, column, up, left);
  }

  template <int R = kRows>
  __attribute__((noinline)) void Rows(int row, int end) const {
    const Complement self = *this;
    const int band = Band(), d = block;
    for (; row + R <= end; row += R) {
      const int up = row < band ? d : 0, start = self.Start(row, R);
      self.template Strip<R>(row, start, d, Min(row, band), up, d);
      for (int column = band; column < row; column += kRows) self.template Tile<R, kRows>(row, 0, column, 0, 0);
      self.template Tile<R, R, true>(row, start, row, up, up);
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

// Eliminates the first node, and keeps its columns of the factor. small.h is faster for a small block.
//
// A node keeps the reciprocals of its pivots, and then each row of the front from its start on.
template <class V>
struct Elimination : Front<V> {
  using Front<V>::block, Front<V>::border, Front<V>::factor, Front<V>::Band, Front<V>::Below, Front<V>::Row;
  using Front<V>::Start;
  using Packed = KeptRow<V>;
  using Plain = KeptRow<V, false>;
  static constexpr int kRows = 4, kColumns = kRegisters > 16 ? 4 : 2;

  INLINE V* Out(int row) const { return row < block ? Row(row) : factor + ptrdiff_t(row - block) * block; }
  INLINE int Count(int row) const { return Min(row, block) - Start(row, 1); }

#define EACH_ROW UNROLL for (int r = 0; r < R; ++r)
#define EACH UNROLL for (int c = 0; c < C; ++c) EACH_ROW
  // C columns of R rows of the factor: the front's rows over the top block's transpose.
  template <int R, int C>
  INLINE void Forward(int row, int start, int column) const {
    V sum[R][C], *out[R];
    const V* root[C];
    EACH_ROW out[r] = Out(row + r);
    UNROLL for (int c = 0; c < C; ++c) root[c] = Row(column + c);
    EACH sum[r][c] = Row(row + r)[column + c];
    _Pragma("GCC unroll 2") for (int j = start; j < column; ++j) EACH sum[r][c] -= out[r][j] * root[c][j];
    UNROLL for (int c = 0; c < C; ++c) {
      UNROLL for (int j = 0; j < c; ++j) EACH_ROW sum[r][c] -= sum[r][j] * root[c][column + j];
      EACH_ROW out[r][column + c] = sum[r][c] *= root[c][column + c];
    }
    asm("" ::: "memory");  // or the compiler spills values, to save reading them again
  }

  // Factorises a tile on the diagonal in place, with the reciprocals of the pivots on it. `free` is
  // 0 for a held unknown. That gets a reciprocal of zero, which removes it from the system exactly.
  template <int R>
  INLINE void Root(int row, const V* free) const {
#define LOWER EACH_ROW UNROLL for (int c = 0; c <= r; ++c)
    V sum[R][R];
    LOWER sum[r][c] = Row(row + r)[row + c];
    for (int j = 0; j < row; ++j) LOWER sum[r][c] -= Row(row + r)[j] * Row(row + c)[j];
    LOWER {
      UNROLL for (int j = 0; j < c; ++j) sum[r][c] -= sum[r][j] * sum[c][j];
      sum[r][c] = c < r ? sum[r][c] * sum[c][c] : free[row + r] != 0 ? InverseRoot(sum[r][r]) : V{};
      Row(row + r)[row + c] = sum[r][c];
    }
#undef LOWER
  }
#undef EACH
#undef EACH_ROW

  // The rows are all of the top block, or all below it.
  template <int R = kRows>
  __attribute__((noinline)) void Rows(int row, int end, const V* free) const {
    const Elimination self = *this;  // a copy, which the stores below cannot be taken to change
    for (; row + R <= end; row += R) {
      const int start = self.Start(row, R), last = Min(row, self.block);
      int column = start;
      for (; column + kColumns <= last; column += kColumns) self.template Forward<R, kColumns>(row, start, column);
      for (; column < last; ++column) self.template Forward<R, 1>(row, start, column);
      if (row < self.block) self.template Root<R>(row, free);
    }
    if constexpr (R > 1) {
      if (row < end) Rows<R - 1>(row, end, free);
    }
  }

  static ptrdiff_t Size(const Front<V>& front) {
    const Elimination self = {front};
    ptrdiff_t size = front.block * (front.border + 2);
    for (int row = 0; row < front.Band(); ++row) size += Packed::Size(self.Count(row));
    return size;
  }

  static void Apply(const Front<V>& front, const V* free, V* kept) {
    const Elimination self = {front};
    const int d = front.block, band = front.Band();
    self.Rows(0, d, free);
    self.Rows(d, d + front.Below(), free);
    for (int c = 0; c < d; ++c) *kept++ = front.Row(c)[c];
    for (int row = 0; row < band; kept += Packed::Size(self.Count(row++)))
      Packed::Keep(self.Out(row) + front.Start(row, 1), self.Count(row), kept);
    Plain::Keep(self.Out(band), (front.border + 1) * d, kept);
    Complement<V>{front}.Form();
  }

  // Finds a node's solution from the later nodes', which follow it, and from the border's.
  static void Substitute(const Front<V>& front, const V* kept, ptrdiff_t size, V* solution, const V* theta) {
    const Elimination self = {front};
    const int d = front.block;
    const V* row = kept + size - d;
    for (int c = 0; c < d; ++c) solution[c] = row[c];
    for (int r = front.border - 1; r >= 0; --r) Plain::Subtract(row -= d, d, theta[r], solution, 0);
    for (int r = front.Band() - 1; r >= 0; --r) {
      if (r < d) solution[r] *= kept[r];
      row -= Packed::Size(self.Count(r));
      Packed::Subtract(row, self.Count(r), solution[r], solution + front.Start(r, 1), 0);
    }
  }

  // The whole solution of a front that has one node and no border. Its corner loses gradient . solution.
  void Solve(const V* free, V* solution) const {
    Rows(0, block, free);
    Rows(block, block + 1, free);
    for (int c = 0; c < block; ++c) solution[c] = factor[c], Row(block)[block] -= factor[c] * factor[c];
    for (int r = block - 1; r >= 0; --r) {
      solution[r] *= Row(r)[r];
      for (int c = 0; c < r; ++c) solution[c] -= Row(r)[c] * solution[r];
    }
  }
};

}  // namespace
}  // namespace batchfit
