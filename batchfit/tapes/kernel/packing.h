// The rows that back substitution needs, as they are kept for each eliminated node.
//
// Together they outgrow the caches, so their size sets the speed. In single precision a row of the
// band is therefore kept as 16-bit fractions of its largest entry. Their error, 2e-5, enters the
// cost squared, and so matters less than the float32 factorisation's own.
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

template <class V, bool Packed = sizeof(V{}[0]) == 4>
struct KeptRow {
  static constexpr uint32_t kHigh = 0xffff0000;
  static constexpr int kAhead = 4096 / kBytes, kPerLine = 64 / kBytes;

  // In vectors. Packed, their halves are a bound on the entries, and the entries.
  static constexpr int Size(int count) { return Packed ? count / 2 + 1 : count; }

  // The kernel's loops ask for the rows that come later. A prefetch never faults.
  static INLINE void Prefetch(const V* row, int k, ptrdiff_t ahead) {
    if (k % kPerLine == 0) __builtin_prefetch(reinterpret_cast<void*>(intptr_t(row + k) + ahead * sizeof(V)));
  }

  static INLINE void Keep(const V* row, int count, V* out) {
    auto put = [&](int k, V value) __attribute__((always_inline)) { out[k] = value, Prefetch(out, k, kAhead); };
    if constexpr (Packed) {
      V even = V{} + 1e-25f, odd = count % 2 ? Larger(even, row[count - 1]) : even;  // two short chains
      UNROLL_SOME for (int c = 1; c < count; c += 2) even = Larger(even, row[c - 1]), odd = Larger(odd, row[c]);
      const Words bound = (Words(even > odd ? even : odd) + 0x18000) & kHigh;
      const V scale = 32768 / V(bound);
      // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
      auto rounded = [&](int c) __attribute__((always_inline)) { return Words(row[c] * scale + 12582912.0f); };
      put(0, V(count ? Joined(bound, rounded(0)) : bound));
      UNROLL_SOME for (int k = 1; 2 * k < count; ++k) put(k, V(Joined(rounded(2 * k - 1) << 16, rounded(2 * k))));
      if (count && count % 2 == 0) put(count / 2, V(rounded(count - 1) << 16));
    } else {
      UNROLL for (int c = 0; c < count; ++c) put(c, row[c]);
    }
  }

  // sum -= row * factor. `behind` is how far back the rows lie that are due next.
  static INLINE void Subtract(const V* __restrict kept, int count, V factor, V* __restrict sum, ptrdiff_t behind) {
    auto read = [&](int k) __attribute__((always_inline)) { return Prefetch(kept, k, -behind - kAhead), kept[k]; };
    if constexpr (Packed) {
      const Words first = Words(read(0));
      const V known = V(first & kHigh) * 0x1p-31f * factor;
      auto take = [&](int c, Words word) __attribute__((always_inline)) { sum[c] -= Convert<V>(Ints(word)) * known; };
      if (count) take(0, first << 16);
      UNROLL_SOME for (int k = 1; 2 * k < count; ++k) {
        const Words word = Words(read(k));
        take(2 * k - 1, word & kHigh), take(2 * k, word << 16);
      }
      if (count && count % 2 == 0) take(count - 1, Words(read(count / 2)));
    } else {
      UNROLL for (int c = 0; c < count; ++c) sum[c] -= read(c) * factor;
    }
  }
};

}  // namespace
}  // namespace batchfit
