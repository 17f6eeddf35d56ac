// The elimination of front.h for a block so small that a row of it fits the registers.
//
// Such a block is bound by latency, not by arithmetic. So it is factorised as L D L', which has the
// shortest chains, and each row of the front is solved, subtracted and packed in one visit.
// What a node keeps is its gains, the front's rows over its own block:
//
//     solution[node] = gains[gradient] - sum over later unknowns of gains[row] * solution[row]
#pragma once

#include "front.h"

namespace batchfit {
namespace {

constexpr int kLargestSmallBlock = kBytes > 16 ? 10 : 0;

template <class V, int Block>
struct SmallElimination {
  using Packed = KeptRow<V>;
  using Plain = KeptRow<V, false>;
  static constexpr int kRows = kRegisters > 16 ? 2 : 1, kColumns = 4;

  V* const matrix;
  V* const factor;  // the rows below the top block, over L' and D
  V* const root;    // L, with the reciprocals of D on its diagonal
  const int band;
  V* const gains;

  static INLINE ptrdiff_t Place(int row, int band) {
    return ptrdiff_t(Min(row, band) - Block) * Packed::Size(Block) + Max(row - band, 0) * Block;
  }

#define EACH_ROW UNROLL for (int r = 0; r < R; ++r)
  // A held unknown gets a reciprocal of zero. A pivot that is not positive gives NaN.
  INLINE void Root(const V* free) const {
    V* __restrict const top = matrix;
    V* __restrict const unit = root;
    UNROLL for (int c = 0; c < Block; ++c) {
      V column[Block];
      UNROLL for (int r = c; r < Block; ++r) column[r] = top[Triangle(r) + c];
      UNROLL for (int j = 0; j < c; ++j) {
        const V own = unit[Triangle(c) + j];
        UNROLL for (int r = c; r < Block; ++r) column[r] -= top[Triangle(r) + j] * own;
      }
      const V spoilt = column[c] > 0 ? V{} : V{} + __builtin_nanf("");
      const V inverse = unit[Triangle(c) + c] = free[c] != 0 ? 1 / column[c] + spoilt : V{};
      UNROLL for (int r = c + 1; r < Block; ++r) top[Triangle(r) + c] = column[r], unit[Triangle(r) + c] = column[r] * inverse;
    }
    asm("" ::: "memory");
  }

  // Subtracts from C columns of R rows, and moves them up and left.
  template <int R, int C>
  INLINE void Subtract(const V (&w)[R][Block], V* const (&from)[R], V* const (&to)[R], int column, int left) const {
    const V* const other = factor + ptrdiff_t(column - Block) * Block;
    V sum[R][C];
    UNROLL for (int c = 0; c < C; ++c) EACH_ROW sum[r][c] = from[r][column + c];
    UNROLL for (int j = 0; j < Block; ++j) {
      UNROLL for (int c = 0; c < C; ++c) EACH_ROW sum[r][c] -= w[r][j] * other[c * Block + j];
    }
    UNROLL for (int c = 0; c < C; ++c) EACH_ROW to[r][column - left + c] = sum[r][c];
  }

  template <int R>
  INLINE void Strip(const V (&w)[R][Block], V* const (&from)[R], V* const (&to)[R], int column, int end, int left) const {
    NO_UNROLL for (; column + kColumns <= end; column += kColumns) Subtract<R, kColumns>(w, from, to, column, left);
    if (column + 2 <= end) Subtract<R, 2>(w, from, to, column, left), column += 2;
    if (column < end) Subtract<R, 1>(w, from, to, column, left);
  }

  // The rows are all of the band, or all below it.
  template <int R = kRows>
  INLINE void Rows(int row, int end) const {
    NO_UNROLL for (; row + R <= end; row += R) {
      const int up = row < band ? Block : 0;
      V *from[R], *to[R], w[R][Block];
      EACH_ROW from[r] = matrix + Triangle(row + r), to[r] = matrix + Triangle(row + r - up);
      UNROLL for (int c = 0; c < Block; ++c) EACH_ROW w[r][c] = from[r][c];
      UNROLL for (int j = 0; j < Block; ++j) {
        UNROLL for (int c = j + 1; c < Block; ++c) EACH_ROW w[r][c] -= w[r][j] * root[Triangle(c) + j];
      }
      V* const own = factor + ptrdiff_t(row - Block) * Block;
      UNROLL for (int c = 0; c < Block; ++c) EACH_ROW own[r * Block + c] = w[r][c] * root[Triangle(c) + c];
      asm("" ::: "memory");  // or the compiler spills values, to save reading them again
      Strip<R>(w, from, to, Block, Min(row + 1, band), Block);
      if (!up) Strip<R>(w, from, to, band, row + 1, 0);
      UNROLL for (int r = 1; r < R; ++r) UNROLL for (int c = 1; c <= r; ++c) {
        V sum = from[r][row + c];
        UNROLL for (int j = 0; j < Block; ++j) sum -= w[r][j] * own[c * Block + j];
        to[r][row - up + c] = sum;
      }
      UNROLL for (int c = 0; c < Block; ++c) EACH_ROW w[r][c] = own[r * Block + c];
      UNROLL for (int j = Block - 1; j > 0; --j) {
        UNROLL for (int c = j - 1; c >= 0; --c) EACH_ROW w[r][c] -= w[r][j] * root[Triangle(j) + c];
      }
      EACH_ROW {
        if (up) Packed::Keep(w[r], Block, gains + Place(row + r, band));
        else Plain::Keep(w[r], Block, gains + Place(row + r, band));
      }
      asm("" ::: "memory");
    }
    if constexpr (R > 1) Rows<R - 1>(row, end);
  }
#undef EACH_ROW

  static void Apply(const Front<V>& front, const V* free, V* gains) {
    const int band = front.span * Block;
    V root[Block * (Block + 1) / 2];
    const SmallElimination self = {front.matrix, front.factor, root, band, gains};
    self.Root(free);
    NO_UNROLL for (int below = 0; below < 2; ++below) self.Rows(below ? band : Block, below ? band + front.border + 1 : band);
  }

  static ptrdiff_t Size(const Front<V>& front) { return Place(front.Band() + front.border + 1, front.Band()); }

  static void Substitute(const Front<V>& front, const V* gains, ptrdiff_t size, V* solution, const V* theta) {
    V sum[Block] = {};
    const V* row = gains + size - Block;
    Plain::Subtract(row, Block, V{} - 1, sum, size);
    for (int r = front.border - 1; r >= 0; --r) Plain::Subtract(row -= Block, Block, theta[r], sum, size);
    for (int r = front.span * Block - 1; r >= Block; --r)
      Packed::Subtract(row -= Packed::Size(Block), Block, solution[r], sum, size);
    UNROLL for (int c = 0; c < Block; ++c) solution[c] = sum[c];
  }
};

}  // namespace
}  // namespace batchfit
