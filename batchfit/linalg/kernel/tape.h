// Interprets the instructions of tape.py, in float64, for kChunk windows of every lane at once.
#pragma once

#include <math.h>

#include "lanes.h"

namespace batchfit {
namespace {

// clang-format off
enum Opcode {
  kCost, kEntry, kGradient, kBorderGradient, kOutput,
  kAdd, kSub, kMul, kFma, kSelect, kReciprocal, kSqrt, kAbs, kMax, kMin, kLess, kLessEqual, kEqual,
  kDiv, kFloor, kExp, kExpm1, kLog, kLog1p, kSin, kCos, kTan, kTanh, kSinh, kCosh, kAsin, kAcos,
  kAtan, kErf, kPow, kAtan2, kRem
};
double (*const kUnary[])(double) = {
  floor, exp, expm1, log, log1p, sin, cos, tan, tanh, sinh, cosh, asin, acos, atan, erf
};
double (*const kBinary[])(double, double) = {pow, atan2, fmod};
// clang-format on

template <class Precision>
struct Machine {
  using Vector = typename Precision::Vector;
  static constexpr int kParts = Precision::kParts;

  const Job& job;
  const Program& program;
  const Group<kParts>& group;
  Doubles* slots;
  Doubles* gradient;  // of the nodes that the current windows touch
  Doubles* border_gradient;
  Doubles* outputs;
  Vector* entries;  // of the Jacobian
  Doubles cost[kParts] = {};

  Machine(const Job& job, const Group<kParts>& group, Arena& arena)
      : job(job), program(job.program), group(group) {
    slots = arena.Take<Doubles>(size_t(program.slots) * kParts);
    gradient = arena.Take<Doubles>(Reach() * program.block * kParts);
    border_gradient = arena.Take<Doubles>(program.border * kParts);
    outputs = arena.Take<Doubles>(program.outputs * kChunk * kParts);
    entries = arena.Take<Vector>(program.entries * kChunk);
  }

  int Reach() const { return kChunk + program.span - 1; }

  // Computes what is the same in every window.
  void Begin() {
    Clear(slots, size_t(program.slots) * kParts);
    Clear(gradient, Reach() * program.block * kParts);
    Clear(border_gradient, program.border * kParts);
    Doubles* constants = slots + program.block * Reach() * kParts;
    for (int i = 0; i < program.constants * kChunk * kParts; ++i)
      constants[i] = Spread(program.constant[i / (kChunk * kParts)]);
    for (const int32_t* load = program.uniform_loads.begin; load < program.uniform_loads.end; load += 3)
      for (int t = 0; t < kChunk; ++t)
        group.Load(job.arrays[load[0]], 0, 1, load[1], slots + (load[2] + t) * kParts, kChunk, 1);
    Run(program.prologue, 0, kChunk);
  }

  void MoveTo(int node) {
    group.Load(job.x, node, Min(Reach(), program.nodes - node), program.block, slots, Reach(), 1);
  }

  // Runs a term's windows that start at the kChunk nodes from `node` on. False if there are none.
  bool Visit(const Section& section, int node) {
    const int window = node - section.first;
    const int from = Max(0, -window), to = Min(kChunk, section.count - window);
    if (from >= to) return false;
    for (const int32_t* load = section.loads.begin; load < section.loads.end; load += 3)
      group.Load(job.arrays[load[0]], window + from, to - from, load[1],
                 slots + (load[2] + from) * kParts, kChunk, 1);
    Run(section.code, from, to);
    if (const int width = program.outputs)
      group.Store(job.out, int64_t{window + from} * width, (to - from) * width, nullptr,
                  [&](int64_t i, int part) { return outputs[(from * width + i) * kParts + part]; });
    return true;
  }

  // Only the windows from `from` to `to` exist; the others compute values that nothing reads.
  __attribute__((noinline)) void Run(Integers code, int from, int to) {
    Doubles* const s = slots;
    const Doubles one = Spread(1), zero = {};
    for (const int32_t* op = code.begin; op < code.end; op += 5) {
      const Doubles *a = s + op[2] * kParts, *b = s + op[3] * kParts;
#define COMPUTE(expression)                                             \
  {                                                                     \
    Doubles* d = s + op[1] * kParts;                                    \
    UNROLL for (int i = 0; i < kChunk * kParts; ++i) d[i] = expression; \
    break;                                                              \
  }
      switch (op[0]) {
        case kAdd: COMPUTE(a[i] + b[i])
        case kSub: COMPUTE(a[i] - b[i])
        case kMul: COMPUTE(a[i] * b[i])
        case kFma: {
          const Doubles* c = s + op[4] * kParts;
          COMPUTE(a[i] * b[i] + c[i])
        }
        case kSelect: {
          const Doubles* c = s + op[4] * kParts;
          COMPUTE(a[i] != 0 ? c[i] : b[i])
        }
        case kDiv: COMPUTE(a[i] / b[i])
        case kReciprocal: COMPUTE(one / a[i])
        case kSqrt: COMPUTE(Sqrt(a[i]))
        case kAbs: COMPUTE(a[i] < 0 ? -a[i] : a[i])
        case kMax: COMPUTE(a[i] != a[i] ? a[i] : a[i] > b[i] ? a[i] : b[i])
        case kMin: COMPUTE(a[i] != a[i] ? a[i] : a[i] < b[i] ? a[i] : b[i])
        case kLess: COMPUTE(a[i] < b[i] ? one : zero)
        case kLessEqual: COMPUTE(a[i] <= b[i] ? one : zero)
        case kEqual: COMPUTE(a[i] == b[i] ? one : zero)
        case kEntry: {
          Vector* entry = entries + op[1];
          UNROLL for (int t = 0; t < kChunk; ++t) {
            entry[t] = t >= from && t < to ? Precision::Narrow(a + t * kParts) : Vector{};
          }
          break;
        }
        case kCost: Accumulate(cost, 0, a, from, to); break;
        case kGradient: Accumulate(gradient + op[1] * kParts, program.block, a, from, to); break;
        case kBorderGradient: Accumulate(border_gradient + op[1] * kParts, 0, a, from, to); break;
        case kOutput:
          for (int i = 0; i < kChunk * kParts; ++i)
            outputs[(i / kParts * program.outputs + op[1]) * kParts + i % kParts] = a[i];
          break;
        default: CallLibrary(op, from, to);
      }
#undef COMPUTE
    }
  }

  static INLINE void Accumulate(Doubles* sums, int pitch, const Doubles* values, int from, int to) {
    UNROLL for (int t = 0; t < kChunk; ++t) {
      if (t < from || t >= to) continue;
      UNROLL for (int p = 0; p < kParts; ++p) sums[t * pitch * kParts + p] += values[t * kParts + p];
    }
  }

  __attribute__((noinline)) void CallLibrary(const int32_t* op, int from, int to) {
    constexpr int kLanes = kParts * kWidth;
    double* s = reinterpret_cast<double*>(slots);
    for (int t = from; t < to; ++t) {
      double* d = s + (op[1] + t) * kLanes;
      const double *a = s + (op[2] + t) * kLanes, *b = s + (op[3] + t) * kLanes;
      for (int i = 0; i < group.active; ++i)
        d[i] = op[0] < kPow ? kUnary[op[0] - kFloor](a[i]) : kBinary[op[0] - kPow](a[i], b[i]);
    }
  }
};

}  // namespace
}  // namespace batchfit
