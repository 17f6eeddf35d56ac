// SIMD vectors with one member in each lane, and the transposes between them and members' rows.
#pragma once

#include <utility>

#include "job.h"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_SOME _Pragma("GCC unroll 5")
#define NO_UNROLL _Pragma("GCC unroll 1")

namespace batchfit {
namespace {

#if defined(__AVX512F__)
constexpr int kBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kBytes = 32, kRegisters = 16;
#else
constexpr int kBytes = 16, kRegisters = 16;
#endif
constexpr int kWidth = kBytes / 8;

typedef double Doubles __attribute__((vector_size(kBytes)));
typedef double LooseDoubles __attribute__((vector_size(kBytes), may_alias, aligned(8)));
typedef float Floats __attribute__((vector_size(kBytes)));
typedef float PlainHalfFloats __attribute__((vector_size(kBytes / 2)));
typedef float HalfFloats __attribute__((vector_size(kBytes / 2), may_alias));
typedef int64_t Indices __attribute__((vector_size(kBytes)));

INLINE int Min(int a, int b) { return a < b ? a : b; }
INLINE int Max(int a, int b) { return a > b ? a : b; }
INLINE Doubles Spread(double value) { return value - Doubles{}; }

template <class V>
INLINE V Sqrt(V v) {
  for (unsigned i = 0; i < sizeof(V) / sizeof(v[0]); ++i)
    v[i] = sizeof(v[0]) == 4 ? __builtin_sqrtf(v[i]) : __builtin_sqrt(v[i]);
  return v;
}
#if defined(__AVX512F__)
INLINE Doubles Sqrt(Doubles v) { return _mm512_sqrt_pd(v); }
INLINE Floats Sqrt(Floats v) { return _mm512_sqrt_ps(v); }
#elif defined(__AVX2__)
INLINE Doubles Sqrt(Doubles v) { return _mm256_sqrt_pd(v); }
INLINE Floats Sqrt(Floats v) { return _mm256_sqrt_ps(v); }
#endif

template <class V>
INLINE V InverseRoot(V v) {
  return 1 / Sqrt(v);
}
#if defined(__AVX2__)
// An estimate and one step of Newton's method take half as long, and each pivot waits for the last.
INLINE Floats InverseRoot(Floats v) {
#if defined(__AVX512F__)
  const Floats root = _mm512_rsqrt14_ps(v);
#else
  const Floats root = _mm256_rsqrt_ps(v);
#endif
  return root + 0.5f * root * (1 - v * root * root);
}
#endif

// Lane by lane, to a vector of another type. GCC has a built-in for it from version 9 on.
template <class To, class From>
INLINE To Convert(From from) {
#if defined(__clang__) || __GNUC__ >= 9
  return __builtin_convertvector(from, To);
#else
  To to;
  UNROLL for (unsigned i = 0; i < sizeof(To) / sizeof(to[0]); ++i) to[i] = from[i];
  return to;
#endif
}

// The precision of a factorisation. A float64 value for each of its lanes takes kParts vectors.
struct Double {
  using Vector = Doubles;
  static constexpr int kParts = 1;
  static INLINE void StorePart(void* to, Doubles part) { *static_cast<LooseDoubles*>(to) = part; }
  static INLINE Doubles Widen(const Doubles& v, int) { return v; }
};

struct Single {
  using Vector = Floats;
  static constexpr int kParts = 2;
  static INLINE void StorePart(void* to, Doubles part) {
    *static_cast<HalfFloats*>(to) = Convert<PlainHalfFloats>(part);
  }
  static INLINE Doubles Widen(const Floats& v, int part) {
    const HalfFloats half = reinterpret_cast<const HalfFloats*>(&v)[part];
#if defined(__AVX512F__)
    return _mm512_cvtps_pd(half);
#else
    return Convert<Doubles, PlainHalfFloats>(half);
#endif
  }
};

template <int S, size_t... J>
INLINE void Exchange(Doubles& a, Doubles& b, std::index_sequence<J...>) {
#if defined(__clang__)
  const Doubles low = __builtin_shufflevector(a, b, (J & S ? kWidth + J - S : J)...);
  b = __builtin_shufflevector(a, b, (J & S ? kWidth + J : J + S)...);
#else
  const Doubles low = __builtin_shuffle(a, b, Indices{(J & S ? kWidth + J - S : J)...});
  b = __builtin_shuffle(a, b, Indices{(J & S ? kWidth + J : J + S)...});
#endif
  a = low;
}

template <int S = 1>
INLINE void Transpose(Doubles* v) {
  if constexpr (S < kWidth) {
    UNROLL for (int i = 0; i < kWidth; ++i) {
      if (!(i & S)) Exchange<S>(v[i], v[i + S], std::make_index_sequence<kWidth>());
    }
    Transpose<2 * S>(v);
  }
}

// The members that share the lanes. Lanes from `active` on repeat the first member.
template <int Parts>
struct Group {
  static constexpr int kLanes = Parts * kWidth;
  int64_t member[kLanes];
  int active;

  double* Row(const Rows& rows, int lane) const { return rows.data + member[lane] * rows.stride; }

  int Active(int part) const { return Min(kWidth, active - part * kWidth); }

  // Reads `count` records of `width` values, from record `first` on, into records `pitch` apart.
  void Load(const Rows& rows, int part, int first, int count, int width, Doubles* out, int pitch) const {
    const int total = count * width;
    const double* source[kWidth];
    UNROLL for (int i = 0; i < kWidth; ++i) source[i] = Row(rows, part * kWidth + i) + int64_t{first} * width;
    int column = 0, done = 0;
    auto put = [&](Doubles value) {
      *out++ = value;
      if (++column == width) column = 0, out += pitch - width;
    };
    if (rows.stride == 0) {
      for (; done < total; ++done) put(Spread(source[0][done]));
    }
    for (; done + kWidth <= total; done += kWidth) {
      Doubles v[kWidth];
      UNROLL for (int i = 0; i < kWidth; ++i) {
        v[i] = *reinterpret_cast<const LooseDoubles*>(source[i] + done);
        __builtin_prefetch(source[i] + done + total);
      }
      Transpose(v);
      if (pitch == width) {
        UNROLL for (int i = 0; i < kWidth; ++i) *out++ = v[i];
      } else {
        UNROLL for (int i = 0; i < kWidth; ++i) put(v[i]);
      }
    }
    for (; done < total; ++done) {
      Doubles v;
      UNROLL for (int i = 0; i < kWidth; ++i) v[i] = source[i][done];
      put(v);
    }
  }

  // Writes value(index, part), plus the same entry of `base` if there is one, to the members' rows.
  template <class Value>
  void Store(const Rows& rows, int64_t start, int64_t total, const Rows* base, Value value) const {
    for (int part = 0; part * kWidth < active; ++part) {
      const int lanes = Active(part);
      double* target[kWidth];
      const double* source[kWidth];
      for (int i = 0; i < kWidth; ++i) {
        target[i] = Row(rows, part * kWidth + i) + start;
        source[i] = base ? Row(*base, part * kWidth + i) + start : nullptr;
      }
      int64_t done = 0;
      for (; done + kWidth <= total; done += kWidth) {
        Doubles v[kWidth];
        UNROLL for (int i = 0; i < kWidth; ++i) v[i] = value(done + i, part);
        Transpose(v);
        UNROLL for (int i = 0; i < kWidth; ++i) {
          if (base) {  // back substitution goes towards the start
            v[i] += *reinterpret_cast<const LooseDoubles*>(source[i] + done);
            __builtin_prefetch(source[i] + done - total), __builtin_prefetch(target[i] + done - total, 1);
          }
          if (i < lanes) *reinterpret_cast<LooseDoubles*>(target[i] + done) = v[i];
        }
      }
      for (; done < total; ++done) {
        const Doubles v = value(done, part);
        for (int i = 0; i < lanes; ++i) target[i][done] = v[i] + (base ? source[i][done] : 0);
      }
    }
  }
};

// Hands out consecutive pieces of a workspace. With no base, it only measures.
struct Arena {
  char* base;
  size_t used = 0;

  template <class V>
  V* Take(size_t count) {
    V* piece = base ? reinterpret_cast<V*>(base + used) : nullptr;
    used += count * sizeof(V);
    return piece;
  }
};

template <class V>
INLINE void Clear(V* values, size_t count) {
  for (size_t i = 0; i < count; ++i) values[i] = V{};
}

}  // namespace
}  // namespace batchfit
