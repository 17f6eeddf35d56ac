// Interprets the instructions of tape.py, in float64, for kChunk windows of every lane at once.
#pragma once

#include <math.h>

#include "lanes.h"

namespace batchfit {
namespace {

// clang-format off
enum Opcode {
  kCopy, kAccumulate, kEntry, kEntryAccumulate, kAdd, kShift, kSub, kSubFrom, kMul, kScale,
  kMulAdd, kScaleAdd, kAddProduct, kAddScaled, kSelect,
  kReciprocal, kSqrt, kAbs, kMax, kMin, kLess, kLessEqual, kEqual,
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
  static constexpr int kParts = Precision::kParts, kHeld = kChunk * kParts;

  const Job& job;
  const Program& program;
  const Group<kParts>& group;
  const int reach;  // how many nodes the current windows touch
  Doubles* slots;
  Vector* entries;  // of the Jacobian

  Machine(const Job& job, const Group<kParts>& group, Arena& arena)
      : job(job), program(job.program), group(group), reach(kChunk + program.span - 1) {
    slots = arena.Take<Doubles>(size_t(program.slots) * kParts);
    entries = arena.Take<Vector>(program.entries * kChunk);
  }

  // The first slots, as Program lays them out. Nodes' values and gradients go state by state.
  Doubles* Gradient() const { return slots + program.block * reach * kParts; }
  Doubles* BorderGradient() const { return Gradient() + program.block * reach * kParts; }
  Doubles* Cost() const { return BorderGradient() + program.border * kHeld; }
  Doubles* Outputs() const { return Cost() + kHeld; }

  // Adds up a value's windows, into the first of them.
  static void Total(Doubles* sums) {
    for (int i = kParts; i < kHeld; ++i) sums[i % kParts] += sums[i];
  }

  // Computes what is the same in every window.
  void Begin() {
    Clear(slots, size_t(program.slots) * kParts);
    Doubles* constants = Outputs() + program.outputs * kHeld;
    for (int i = 0; i < program.constants * kHeld; ++i) constants[i] = Spread(program.constant[i / kHeld]);
    for (const int32_t* load = program.uniform_loads.begin; load < program.uniform_loads.end; load += 3)
      for (int t = 0; t < kChunk; ++t)
        group.Load(job.arrays[load[0]], 0, 1, load[1], slots + (load[2] + t) * kParts, kChunk, 1);
    Run<true>(program.prologue, 0, kChunk);
  }

  void MoveTo(int node) {
    group.Load(job.x, node, Min(reach, program.nodes - node), program.block, slots, reach, 1);
  }

  // Runs a term's windows that start at the kChunk nodes from `node` on. False if there are none.
  bool Visit(const Section& section, int node) {
    const int window = node - section.first;
    const int from = Max(0, -window), to = Min(kChunk, section.count - window);
    if (from >= to) return false;
    for (const int32_t* load = section.loads.begin; load < section.loads.end; load += 3)
      group.Load(job.arrays[load[0]], window + from, to - from, load[1],
                 slots + (load[2] + from) * kParts, kChunk, 1);
    to - from == kChunk ? Run<true>(section.code, from, to) : Run<false>(section.code, from, to);
    if (const int width = program.outputs)
      group.Store(job.out, int64_t{window + from} * width, (to - from) * width, nullptr,
                  [&](int i, int part) {
                    return Outputs()[i % width * kHeld + (from + i / width) * kParts + part];
                  });
    return true;
  }

  // Only the windows from `from` to `to` exist; the others compute values that nothing reads.
  template <bool Whole>
  __attribute__((noinline)) void Run(Integers code, int from, int to) {
    Doubles* const s = slots;
    const Doubles one = Spread(1), zero = {};
    Doubles v[kHeld] = {};
    Vector* const jacobian = entries;
#define EACH UNROLL for (int i = 0; i < kHeld; ++i)
#define EXISTS(t) (Whole || ((t) >= from && (t) < to))
#define SLOT(field) (s + size_t{uint32_t(op[field])} * kParts)
#define LOAD { const Doubles* source = SLOT(2); EACH v[i] = source[i]; }
#define STORE { Doubles* d = SLOT(1); EACH d[i] = v[i]; }
#define OPERANDS [[maybe_unused]] const Doubles *a = SLOT(3), *b = SLOT(4);
#define PERFORM(opcode, statements)                \
  case 4 * opcode + 1: LOAD [[fallthrough]];        \
  case 4 * opcode: { OPERANDS statements } break;  \
  case 4 * opcode + 3: LOAD [[fallthrough]];        \
  case 4 * opcode + 2: { OPERANDS statements } STORE break;
#define COMPUTE(opcode, expression) PERFORM(opcode, EACH v[i] = expression;)
#define ACCUMULATE Doubles* sum = SLOT(1); EACH if (EXISTS(i / kParts)) sum[i] += v[i] * a[i];
#define ENTER                             \
  Vector* entry = jacobian + op[4];       \
  UNROLL for (int t = 0; t < kChunk; ++t) \
    entry[t] = EXISTS(t) ? Precision::Narrow(v + t * kParts) : Vector{};
    for (const int32_t* op = code.begin; op < code.end; op += 5) {
      switch (op[0]) {
        PERFORM(kCopy, )
        PERFORM(kAccumulate, ACCUMULATE)
        PERFORM(kEntry, ENTER)
        PERFORM(kEntryAccumulate, ENTER ACCUMULATE)
        COMPUTE(kAdd, v[i] + a[i])
        COMPUTE(kShift, v[i] + a[i % kParts])
        COMPUTE(kSub, v[i] - a[i])
        COMPUTE(kSubFrom, a[i] - v[i])
        COMPUTE(kMul, v[i] * a[i])
        COMPUTE(kScale, v[i] * a[i % kParts])
        COMPUTE(kMulAdd, v[i] * a[i] + b[i])
        COMPUTE(kScaleAdd, v[i] * a[i % kParts] + b[i])
        COMPUTE(kAddProduct, v[i] + a[i] * b[i])
        COMPUTE(kAddScaled, v[i] + a[i % kParts] * b[i])
        COMPUTE(kSelect, v[i] != 0 ? b[i] : a[i])
        COMPUTE(kReciprocal, one / v[i])
        COMPUTE(kSqrt, Sqrt(v[i]))
        COMPUTE(kAbs, v[i] < 0 ? -v[i] : v[i])
        COMPUTE(kMax, v[i] != v[i] ? v[i] : v[i] > a[i] ? v[i] : a[i])
        COMPUTE(kMin, v[i] != v[i] ? v[i] : v[i] < a[i] ? v[i] : a[i])
        COMPUTE(kLess, v[i] < a[i] ? one : zero)
        COMPUTE(kLessEqual, v[i] <= a[i] ? one : zero)
        COMPUTE(kEqual, v[i] == a[i] ? one : zero)
        COMPUTE(kDiv, v[i] / a[i])
        default: {
          Doubles values[kHeld];
          if (op[0] & 1) LOAD
          EACH values[i] = v[i];
          CallLibrary(op[0] / 4, values, SLOT(3), from, to);
          EACH v[i] = values[i];
          if (op[0] & 2) STORE
        }
      }
    }
  }

  __attribute__((noinline)) void CallLibrary(int opcode, Doubles* values, const Doubles* others, int from, int to) {
    for (int t = from; t < to; ++t) {
      double* v = reinterpret_cast<double*>(values + t * kParts);
      const double* a = reinterpret_cast<const double*>(others + t * kParts);
      for (int i = 0; i < group.active; ++i)
        v[i] = opcode < kPow ? kUnary[opcode - kFloor](v[i]) : kBinary[opcode - kPow](v[i], a[i]);
    }
  }
};

}  // namespace
}  // namespace batchfit
