// What back substitution needs of an eliminated node: the front's rows over its own block.
//
//     solution[node] = gains[gradient] - sum over later unknowns of gains[row] * solution[row]
//
// The gains of all nodes outgrow the caches, so their size sets the speed. In single precision the
// band's rows are therefore kept as 16-bit fractions of each row's largest entry. Their error, 2e-5,
// enters the cost squared, and so matters less than the float32 factorisation's own.
#pragma once

#include "lanes.h"

namespace batchfit {
namespace {

typedef uint32_t Words __attribute__((vector_size(kBytes), may_alias));
typedef int32_t Ints __attribute__((vector_size(kBytes)));

INLINE Floats Larger(Floats size, Floats v) {
#if defined(__AVX512F__)
  return _mm512_range_ps(size, v, 0b1011);
#elif defined(__AVX2__)
  return _mm256_max_ps(size, Floats(Words(v) & 0x7fffffff));
#else
  v = Floats(Words(v) & 0x7fffffff);
  return v > size ? v : size;
#endif
}

// The high half of each word from one, and the low half from the other.
INLINE Words Joined(Words high, Words low) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  return Words(_mm256_blend_epi16(__m256i(high), __m256i(low), 0x55));
#else
  return high | (low & 0xffff);
#endif
}

// Block is the block size if that is known at compile time, and otherwise 0.
template <class V, int Block>
struct Gains {
  static constexpr bool kPacked = sizeof(V{}[0]) == 4;
  static constexpr uint32_t kHigh = 0xffff0000;

  int any_block, span, border;

  INLINE int D() const { return Block ? Block : any_block; }
  INLINE int Later() const { return (span - 1) * D(); }
  // The vectors of a row of the band. Packed, its halves are a bound on its entries, and the entries.
  INLINE int Width() const { return kPacked ? D() / 2 + 1 : D(); }
  INLINE ptrdiff_t Size() const { return ptrdiff_t(Later()) * Width() + (border + 1) * D(); }
  INLINE ptrdiff_t BorderRow(int r) const { return ptrdiff_t(Later()) * Width() + r * D(); }

  // The kernel's loops ask for the gains that come later. A prefetch never faults.
  static INLINE void Prefetch(const void* address, ptrdiff_t vectors) {
    __builtin_prefetch(reinterpret_cast<void*>(intptr_t(address) + vectors * sizeof(V)));
  }

  INLINE void Keep(V* gains, int r, const V* row) const {
    const int d = D();
    V* const out = gains + (r < Later() ? ptrdiff_t(r) * Width() : BorderRow(r - Later()));
    auto put = [&](int k, V value) __attribute__((always_inline)) {
      out[k] = value;
      if (k % kPerLine == 0) Prefetch(out + k, kAhead);
    };
    if constexpr (kPacked) {
      if (r < Later()) {
        V even = V{} + 1e-25f, odd = even;  // two chains, each half as long
        UNROLL for (int c = 0; c < d; ++c) c % 2 ? odd = Larger(odd, row[c]) : even = Larger(even, row[c]);
        const Words bound = (Words(even > odd ? even : odd) + 0x18000) & kHigh;
        const V scale = 32768 / V(bound);
        // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
        auto rounded = [&](int c) __attribute__((always_inline)) {
          return c < d ? Words(row[c] * scale + 12582912.0f) : Words{};
        };
        put(0, V(Joined(bound, rounded(0))));
        UNROLL for (int c = 1; c < d; c += 2) put(c / 2 + 1, V(Joined(rounded(c) << 16, rounded(c + 1))));
        return;
      }
    }
    UNROLL for (int c = 0; c < d; ++c) put(c, row[c]);
  }

  // Finds a node's solution from the later nodes', which follow it, and from the border's.
  void Substitute(const V* __restrict gains, V* __restrict solution, const V* __restrict theta) const {
    const int d = D();
    V held[Block ? Block : 1];
    V* const sum = Block ? held : solution;
    auto read = [&](ptrdiff_t row, int k) __attribute__((always_inline)) {
      if (k % kPerLine == 0) Prefetch(gains + row + k, -Size() - kAhead);
      return gains[row + k];
    };
    UNROLL for (int c = 0; c < d; ++c) sum[c] = read(BorderRow(border), c);
    for (int r = 0; r < border; ++r) {
      UNROLL for (int c = 0; c < d; ++c) sum[c] -= read(BorderRow(r), c) * theta[r];
    }
    for (int r = Later() - 1; r >= 0; --r) {
      const ptrdiff_t row = ptrdiff_t(r) * Width();
      if constexpr (kPacked) {
        Words word = Words(read(row, 0));
        const V known = V(word & kHigh) * 0x1p-31f * solution[d + r];
        UNROLL for (int c = 0; c < d; ++c) {
          if (c % 2) word = Words(read(row, c / 2 + 1));
          sum[c] -= Convert<V>(Ints(c % 2 ? word & kHigh : word << 16)) * known;
        }
      } else {
        UNROLL for (int c = 0; c < d; ++c) sum[c] -= read(row, c) * solution[d + r];
      }
    }
    UNROLL for (int c = 0; c < Block; ++c) solution[c] = sum[c];
  }

  static constexpr int kAhead = 4096 / kBytes, kPerLine = 64 / kBytes;
};

}  // namespace
}  // namespace batchfit
