// The vector work of one L-BFGS iteration, in place: see solvers/pairs.py, which does the same in JAX.
//
// Its time is that of reading the pairs, so each member is taken alone, while they are in the cache.
#pragma once

#include <math.h>

#include "packing.h"

namespace batchfit {
namespace {

typedef float LooseFloats __attribute__((vector_size(kBytes), may_alias, aligned(4)));
typedef float LooseHalfFloats __attribute__((vector_size(kBytes / 2), may_alias, aligned(4)));

typedef uint16_t LooseShorts __attribute__((vector_size(kBytes / 2), may_alias, aligned(2)));

INLINE Floats Widened(const float* from) { return *reinterpret_cast<const LooseFloats*>(from); }

// A uint16_t holds a float16, which is never infinite here.
INLINE Floats Widened(const uint16_t* from) {
  const LooseShorts halves = *reinterpret_cast<const LooseShorts*>(from);
#if defined(__AVX512F__)
  return _mm512_cvtph_ps(__m256i(halves));
#elif defined(__AVX2__)
  return _mm256_cvtph_ps(__m128i(halves));
#else
  const Words bits = Convert<Words>(halves);
  return Floats((bits & 0x8000) << 16 | (bits & 0x7fff) << 13) * 0x1p112f;
#endif
}

INLINE uint16_t Narrowed(float value) {
  const Words bits = Words(Floats{value * 0x1p-112f});
  return (bits[0] >> 16 & 0x8000) | ((bits[0] & 0x7fffffff) + 0x1000) >> 13;
}

// A stretch of a vector: all the lanes, or else one number in the first.
template <bool Whole>
struct Stretch {
  int64_t at;

  INLINE Doubles Read(const double* from) const {
    if constexpr (Whole) return *reinterpret_cast<const LooseDoubles*>(from + at);
    return Doubles{from[at]};
  }
  INLINE void Write(double* to, Doubles v) const {
    if constexpr (Whole) *reinterpret_cast<LooseDoubles*>(to + at) = v;
    else to[at] = v[0];
  }
  INLINE void Write(float* to, Doubles v) const {
    if constexpr (Whole) *reinterpret_cast<LooseHalfFloats*>(to + at) = Convert<PlainHalfFloats>(v);
    else to[at] = v[0];
  }
  INLINE void Write(uint16_t* to, Doubles v) const {
    const PlainHalfFloats floats = Convert<PlainHalfFloats>(v);
#if defined(__AVX512F__)
    if (Whole) return _mm_storeu_si128(reinterpret_cast<__m128i*>(to + at), _mm256_cvtps_ph(floats, 0));
#elif defined(__AVX2__)
    if (Whole) return _mm_storel_epi64(reinterpret_cast<__m128i*>(to + at), _mm_cvtps_ph(floats, 0));
#endif
    for (int i = 0; i < (Whole ? kWidth : 1); ++i) to[at + i] = Narrowed(floats[i]);
  }
};

template <class V>
INLINE double Total(V v) {
  double sum = 0;
  for (unsigned i = 0; i < sizeof(V) / sizeof(v[0]); ++i) sum += v[i];
  return sum;
}

template <class Entry>
struct Turner {
  static constexpr double kUnit = 1 << 14;  // the norm of a row
  static constexpr int kRows = 4, kLanes = 2 * kWidth;  // that are read at once

  const Turn& own;
  const int m = own.memory, count = own.orders[kCount];  // zero at the first point of a stage
  const int known = Min(count, m), newest = (count + m - 1) % m;

  Entry* Row(int row) const { return static_cast<Entry*>(own.vectors) + row * own.length; }
  double& Inner(int row, int slot) const { return own.inner[row * m + slot]; }

  // Calls visit(part, stretch, trial, gradient, step, change of the gradient, the free gradient).
  template <class Visit>
  INLINE void Pass(Visit visit) const {
    for (const Turn::Part part : own.parts) {
      const double* const before = own.gradient + part.first;
      auto one = [&](auto at) __attribute__((always_inline)) {
        const Doubles zero = {}, trial = at.Read(part.trial), slope = at.Read(part.slope);
        const Doubles step = trial - at.Read(part.point), change = slope - at.Read(before);
        if (!part.held) return visit(part, at, trial, slope, step, change, slope);
        const auto held = at.Read(part.held) != 0;
        visit(part, at, trial, slope, step, held & (step == 0) ? zero : change, held ? zero : slope);
      };
      int64_t i = 0;
      for (; i + kWidth <= part.size; i += kWidth) one(Stretch<true>{i});
      for (; i < part.size; ++i) one(Stretch<false>{i});
    }
  }

  void Work() const {
    Doubles sums[7] = {};
    double* const gradient = own.gradient;
    Pass([&](auto& part, auto at, Doubles trial, Doubles slope, Doubles s, Doubles y, Doubles g) {
      sums[0] -= at.Read(gradient + part.first) * s, sums[1] += s * y, sums[2] += s * s, sums[3] += y * y;
      sums[4] += g * g, sums[5] += slope * slope, sums[6] += trial * trial;
    });
    const double promised = Total(sums[0]), sy = Total(sums[1]), ss = Total(sums[2]), gain = own.orders[kGain];
    const bool finite = isfinite(Total(sums[5]));
    const bool accepted = finite && gain > 0 && gain >= own.orders[kArmijo] * promised;
    const double size = sqrt(Total(sums[4]));
    double* const report = own.report;
    report[0] = accepted, report[1] = finite, report[2] = promised, report[3] = sqrt(Total(sums[6])), report[4] = size;
    if (!accepted) return;

    const double lack = fmax(own.orders[kLeastCurvature] * promised - sy, 0), shift = lack / fmax(ss, 1e-300);
    const double to_s = Inverse(sqrt(ss)), to_y = Inverse(sqrt(Total(sums[3]) + shift * (2 * sy + lack)));
    const double to_g = Inverse(size);
    Entry *const steps = Row(2 * newest), *const changes = Row(2 * newest + 1);
    float* const direction = own.direction;
    Pass([&](auto& part, auto at, Doubles trial, Doubles slope, Doubles s, Doubles y, Doubles g) {
      at.Write(part.point, trial), at.Write(gradient + part.first, slope);
      at.Write(steps + part.first, s * (kUnit * to_s)), at.Write(changes + part.first, (y + shift * s) * (kUnit * to_y));
      at.Write(direction + part.first, g * -to_g);
    });
    if (!known) return;

    Products();
    Inner(2 * newest, newest) = (sy + lack) * to_s * to_y, Inner(2 * m, newest) = to_y / to_s;
    report[4] *= Weigh();
    Combine();
    for (const Turn::Part& part : own.parts)
      for (int64_t i = 0; part.held && i < part.size; ++i)
        direction[part.first + i] = part.held[i] != 0 ? 0 : direction[part.first + i];
  }

  static double Inverse(double size) { return 1 / fmax(size, 1e-150); }

  // Of each row with the direction, and with the newest change.
  void Products() const {
    const float* const direction = own.direction;
    const Entry* const change = Row(2 * newest + 1);
    for (int first = 0; first < 2 * known; first += kRows) {
      const Entry* rows[kRows];
      for (int r = 0; r < kRows; ++r) rows[r] = Row(Min(first + r, 2 * known - 1));
      Floats along[kRows] = {}, across[kRows] = {};
      for (int64_t i = 0; i < own.length; i += kLanes) {
        const Floats d = Widened(direction + i), y = Widened(change + i);
        UNROLL for (int r = 0; r < kRows; ++r) along[r] += Widened(rows[r] + i) * d, across[r] += Widened(rows[r] + i) * y;
      }
      for (int r = 0; r < kRows && first + r < 2 * known; ++r)
        own.weights[first + r] = Total(along[r]) / kUnit, Inner(first + r, newest) = Total(across[r]) / (kUnit * kUnit);
    }
  }

  // The two loops of the recursion, on products alone. They turn those with the direction into the
  // weights of the rows. Returns the scale of H.
  double Weigh() const {
    double* const w = own.weights;
    auto slot = [&](int age) { return (newest + m - age) % m; };
    const double scale = Inner(2 * m, newest) * Inner(2 * newest, newest);
    for (int age = 0; age < known; ++age) {
      const int i = slot(age);
      for (int newer = 0; newer < age; ++newer) w[2 * i] -= w[2 * slot(newer)] * Inner(2 * i, slot(newer));
      w[2 * i] /= Inner(2 * i, i);
    }
    for (int age = 0; age < known; ++age)
      for (int other = 0; other < known; ++other)
        w[2 * slot(age) + 1] -= w[2 * slot(other)] * Inner(2 * slot(Max(age, other)) + 1, slot(Min(age, other)));
    for (int age = known - 1; age >= 0; --age) {
      const int i = slot(age);
      double sum = w[2 * i + 1];
      for (int older = age + 1; older < known; ++older) sum += w[2 * slot(older)] * Inner(2 * slot(older), i);
      w[2 * i + 1] = -w[2 * i];
      w[2 * i] = w[2 * i] * Inner(2 * m, i) / scale - sum / Inner(2 * i, i);
    }
    return scale;
  }

  // The rows that were read last go first.
  void Combine() const {
    float* const direction = own.direction;
    for (int last = 2 * known - 1; last >= 0; last -= kRows) {
      const Entry* rows[kRows];
      float weights[kRows];
      for (int r = 0; r < kRows; ++r)
        rows[r] = Row(Max(last - r, 0)), weights[r] = last < r ? 0 : own.weights[last - r] / kUnit;
      for (int64_t i = 0; i < own.length; i += kLanes) {
        Floats sum = Widened(direction + i);
        UNROLL for (int r = 0; r < kRows; ++r) sum += weights[r] * Widened(rows[r] + i);
        *reinterpret_cast<LooseFloats*>(direction + i) = sum;
      }
    }
  }
};

}  // namespace
}  // namespace batchfit
