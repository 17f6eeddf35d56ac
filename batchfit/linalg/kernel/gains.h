// What back substitution needs of an eliminated panel: its rows times the inverse of its top block.
//
//     step[node] = gains[right-hand side] - sum over later unknowns of gains[row] * step[row]
//
// The gains of all nodes outgrow the caches, so their size sets the speed. In single precision the
// band's rows are therefore kept as 16-bit fractions of each row's largest entry. Their error, 3e-5,
// enters the cost squared, and so matters less than the float32 factorisation's own.
#pragma once

#include "lanes.h"

namespace batchfit {
namespace {

typedef int16_t Shorts __attribute__((vector_size(kBytes / 2), may_alias));
typedef int32_t Ints __attribute__((vector_size(kBytes)));

#if defined(__AVX512F__)
INLINE Shorts Pack(Floats v) { return (Shorts)_mm512_cvtepi32_epi16(_mm512_cvtps_epi32(v)); }
INLINE Floats Unpack(Shorts v) { return _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32((__m256i)v)); }
#else
INLINE Shorts Pack(Floats v) { return __builtin_convertvector(__builtin_convertvector(v, Ints), Shorts); }
INLINE Floats Unpack(Shorts v) { return __builtin_convertvector(__builtin_convertvector(v, Ints), Floats); }
#endif

// Block is the block size if that is known at compile time, and otherwise 0.
template <class V, int Block>
struct Gains {
  static constexpr bool kPacked = sizeof(V{}[0]) == 4;

  int any_block, span, border;

  INLINE int D() const { return Block ? Block : any_block; }
  INLINE int Later() const { return (span - 1) * D(); }
  // A node's gains, in vectors: the border's rows, the right-hand side, the band's rows.
  INLINE ptrdiff_t Size() const {
    return (border + 1) * D() + (kPacked ? Later() + (Later() * D() + 1) / 2 : Later() * D());
  }

  // The kernel's loops ask for the gains that come later. A prefetch never faults.
  static INLINE void Prefetch(const void* address, ptrdiff_t vectors) {
    __builtin_prefetch(reinterpret_cast<void*>(intptr_t(address) + vectors * sizeof(V)));
  }

  // `spare` has room for one row.
  void Keep(const V* __restrict panel, V* __restrict gains, V* __restrict spare) const {
    const int d = D(), later = Later();
    V held[Block ? Block : 1];
    V* const row = Block ? held : spare;
    V* const band = gains + (border + 1) * d;
    for (int r = 0; r < later + border + 1; ++r) {
      UNROLL for (int c = 0; c < d; ++c) row[c] = panel[(d + r) * d + c];
      UNROLL for (int c = d - 1; c >= 0; --c) {
        row[c] *= panel[c * d + c];
        UNROLL for (int j = 0; j < c; ++j) row[j] -= panel[c * d + j] * row[c];
      }
      if constexpr (kPacked) {
        if (r < later) {
          V largest = V{} + 1e-30f;
          UNROLL for (int c = 0; c < d; ++c) {
            const V size = (V)((Ints)row[c] & 0x7fffffff);
            largest = size > largest ? size : largest;
          }
          band[r] = largest * (1.0f / 32767);
          const V scale = 32767 / largest;
          Shorts* packed = reinterpret_cast<Shorts*>(band + later) + r * d;
          Prefetch(band + r, 2 * Size());
          UNROLL for (int c = 0; c < d; ++c) {
            packed[c] = Pack(row[c] * scale);
            if (c % 2 == 0) Prefetch(packed + c, 2 * Size());
          }
          continue;
        }
      }
      V* plain = r < later ? band + r * d : gains + (r - later) * d;
      UNROLL for (int c = 0; c < d; ++c) plain[c] = row[c], Prefetch(plain + c, 2 * Size());
    }
  }

  // Finds a node's step from the later nodes' steps, which follow it, and from the border's.
  void Substitute(const V* __restrict gains, V* __restrict step, const V* __restrict theta) const {
    const int d = D(), later = Later();
    V held[Block ? Block : 1];
    V* const sum = Block ? held : step;
    const V* const band = gains + (border + 1) * d;
    auto read = [&](const V* entry) __attribute__((always_inline)) {
      Prefetch(entry, -3 * Size());
      return *entry;
    };
    UNROLL for (int c = 0; c < d; ++c) sum[c] = read(gains + border * d + c);
    for (int r = 0; r < border; ++r) {
      UNROLL for (int c = 0; c < d; ++c) sum[c] -= read(gains + r * d + c) * theta[r];
    }
    for (int r = later - 1; r >= 0; --r) {
      if constexpr (kPacked) {
        const Shorts* packed = reinterpret_cast<const Shorts*>(band + later) + r * d;
        const V known = read(band + r) * step[d + r];
        UNROLL for (int c = 0; c < d; ++c) {
          sum[c] -= Unpack(packed[c]) * known;
          if (c % 2 == 0) Prefetch(packed + c, -3 * Size());
        }
      } else {
        UNROLL for (int c = 0; c < d; ++c) sum[c] -= read(band + r * d + c) * step[d + r];
      }
    }
    UNROLL for (int c = 0; c < Block; ++c) step[c] = sum[c];
  }
};

}  // namespace
}  // namespace batchfit
