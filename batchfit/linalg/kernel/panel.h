// Left-looking Cholesky factorisation of a bordered block-banded matrix, one node at a time.
//
// A node's panel is its block column of the lower triangle, row by row: `span` blocks of the band,
// the border's rows, and the right-hand side as one more row. Elimination turns it into the same
// column of the factor, with the reciprocals of the pivots on the diagonal. A held unknown gets a
// reciprocal of zero, which removes it from the system exactly.
#pragma once

#include "lanes.h"

namespace batchfit {
namespace {

// Block is the block size if that is known at compile time, and otherwise 0.
template <class V, int Block>
struct Panels {
  static constexpr int kColumns = Block ? Block : 4;
  static constexpr int kFit = (kRegisters - 2) / (kColumns + 1);
  static constexpr int kRows = kFit < 1 ? 1 : kFit > 4 ? 4 : kFit;

  int any_block, span, border;

  INLINE int D() const { return Block ? Block : any_block; }
  INLINE int Band() const { return span * D(); }
  INLINE ptrdiff_t Size() const { return ptrdiff_t(Band() + border + 1) * D(); }

  // R rows by C columns of a panel, held in registers: subtracts the `depth` earlier panels'
  // parts, whose rows lie `shift` further down in each, and then divides by the diagonal block.
  template <int R, int C, bool Divide>
  INLINE void Tile(V* panel, int row, int column, int depth, int shift) const {
    const int d = D();
    V* const own = panel + row * d;
    V sum[R][C];
    UNROLL for (int r = 0; r < R; ++r) {
      UNROLL for (int c = 0; c < C; ++c) sum[r][c] = own[r * d + column + c];
    }
    auto subtract = [&](const V* left, const V* right, int length) __attribute__((always_inline)) {
      _Pragma("GCC unroll 1") for (int j = 0; j < length; ++j) {
        UNROLL for (int c = 0; c < C; ++c) {
          const V factor = right[c * d + j];
          UNROLL for (int r = 0; r < R; ++r) sum[r][c] -= left[r * d + j] * factor;
        }
      }
    };
    for (int k = 1; k <= depth; ++k) {
      const V* earlier = panel - k * Size();
      subtract(earlier + (row + k * shift) * d, earlier + (k * d + column) * d, d);
    }
    if constexpr (Divide) {
      const V* root = panel + column * d;
      if constexpr (!Block) subtract(own, root, column);
      UNROLL for (int c = 0; c < C; ++c) {
        UNROLL for (int r = 0; r < R; ++r) sum[r][c] *= root[c * d + column + c];
        UNROLL for (int later = c + 1; later < C; ++later) {
          UNROLL for (int r = 0; r < R; ++r) sum[r][later] -= sum[r][c] * root[later * d + column + c];
        }
      }
    }
    UNROLL for (int r = 0; r < R; ++r) {
      UNROLL for (int c = 0; c < C; ++c) own[r * d + column + c] = sum[r][c];
    }
  }

  template <int R, bool Divide>
  __attribute__((noinline)) void Strip(V* panel, int row, int columns, int depth, int shift) const {
    if constexpr (Block) {
      Tile<R, Block, Divide>(panel, row, 0, depth, shift);
    } else {
      int c = 0;
      for (; c + kColumns <= columns; c += kColumns) Tile<R, kColumns, Divide>(panel, row, c, depth, shift);
      for (; c < columns; ++c) Tile<R, 1, Divide>(panel, row, c, depth, shift);
    }
  }

  INLINE void DivideRows(V* panel, int row, int end, int depth, int shift) const {
    for (; row + kRows <= end; row += kRows) Strip<kRows, true>(panel, row, D(), depth, shift);
    if constexpr (kRows > 2) {
      for (; row + 2 <= end; row += 2) Strip<2, true>(panel, row, D(), depth, shift);
    }
    for (; row < end; ++row) Strip<1, true>(panel, row, D(), depth, shift);
  }

  template <int Row = 0>
  INLINE void UpdateDiagonal(V* panel) const {
    if constexpr (!Block) {
      int row = 0;
      for (; row + kRows <= D(); row += kRows) Strip<kRows, false>(panel, row, row + kRows, span - 1, D());
      for (; row < D(); ++row) Strip<1, false>(panel, row, row + 1, span - 1, D());
    } else if constexpr (Row < Block) {
      constexpr int kEnd = Row + kRows < Block ? Row + kRows : Block;
      Tile<kEnd - Row, kEnd, false>(panel, Row, 0, span - 1, Block);
      UpdateDiagonal<kEnd>(panel);
    }
  }

  // Factorises the top block in place. `free` is 1 for a free unknown and 0 for a held one.
  INLINE void Root(V* __restrict top, const V* __restrict free) const {
    const int d = D();
    auto eliminate = [&](int c) __attribute__((always_inline)) {
      const V inverse = free[c] != 0 ? 1 / Sqrt(top[c * d + c]) : V{};
      top[c * d + c] = inverse;
      return inverse;
    };
    if constexpr (Block) {
      UNROLL for (int c = 0; c < Block; ++c) {
        const V inverse = eliminate(c);
        V column[Block];
        UNROLL for (int r = c + 1; r < Block; ++r) {
          top[r * d + c] = column[r] = top[r * d + c] * inverse;
          UNROLL for (int j = c + 1; j <= r; ++j) top[r * d + j] -= column[r] * column[j];
        }
      }
    } else {
      for (int c = 0; c < d; ++c) {
        const V inverse = eliminate(c);
        for (int r = c + 1; r < d; ++r) {
          const V value = top[r * d + c] *= inverse;
          for (int j = c + 1; j <= r; ++j) top[r * d + j] -= value * top[j * d + c];
        }
      }
    }
  }

  // Eliminates a node, and adds its share of the border's Schur complement to `schur`.
  void Eliminate(V* panel, const V* free, V* schur) const {
    const int d = D();
    UpdateDiagonal(panel);
    Root(panel, free);
    for (int k = 1; k < span; ++k) DivideRows(panel, k * d, (k + 1) * d, span - 1 - k, d);
    DivideRows(panel, Band(), Band() + border + 1, span - 1, 0);
    const V* rows = panel + Band() * d;
    for (int r = 0; r <= border; ++r)
      for (int c = 0; c <= r; ++c) {
        V sum = {};
        for (int j = 0; j < d; ++j) sum += rows[r * d + j] * rows[c * d + j];
        schur[r * (border + 1) + c] += sum;
      }
  }
};

}  // namespace
}  // namespace batchfit
