// Runs a tape for one vector of members: as machine code where there is some, or else step by step.
#pragma once

#include <math.h>

#include "lanes.h"

namespace batchfit {
namespace {

template <class To, class From>
To Reinterpret(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

// A tape holds 64 bits as two whole numbers below 2^32: see bits.py.
uint64_t Half(double x) { return x >= 0 && x < 0x1p32 ? uint64_t(x) : 0; }
double HighHalf(double x) { return Reinterpret<uint64_t>(x) >> 32; }
double LowHalf(double x) { return Reinterpret<uint64_t>(x) & 0xffffffff; }
double FromHalves(double high, double low) { return Reinterpret<double>(Half(high) << 32 | Half(low)); }
double CommonBits(double a, double b) { return Half(a) & Half(b); }

double LogGamma(double x) {
#if defined(__GLIBC__)
  int sign;  // lgamma would write it to a variable that all threads share
  return lgamma_r(x, &sign);
#else
  return lgamma(x);
#endif
}

// clang-format off
double (*const kUnary[kPow - kFloor])(double) = {
  floor, exp, expm1, log, log1p, sin, cos, tan, tanh, sinh, cosh, asin, acos, atan, erf,
  erfc, asinh, acosh, atanh, cbrt, exp2, log2, rint, LogGamma, HighHalf, LowHalf
};
double (*const kBinary[])(double, double) = {pow, atan2, fmod, nextafter, FromHalves, CommonBits};
// clang-format on

struct Memory {
  void* area[kAreas];
  int active;  // how many lanes are worth a call of the C library

  template <class V>
  INLINE V& At(uint32_t address) const {
    return static_cast<V*>(area[address % kAreas])[address / kAreas];
  }
};

template <class V>
__attribute__((noinline)) void CallLibrary(const Instruction& op, const Memory& memory) {
  const V a = memory.At<V>(op.from[0]), b = op.opcode < kPow ? a : memory.At<V>(op.from[1]);
  V& result = memory.At<V>(op.to);
  for (int i = 0; i < memory.active; ++i)
    result[i] = op.opcode < kPow ? kUnary[op.opcode - kFloor](a[i]) : kBinary[op.opcode - kPow](a[i], b[i]);
  for (int i = memory.active; i < int(sizeof a / sizeof a[0]); ++i) result[i] = result[0];
}

template <class V>
INLINE void CallVectorForm(void* function, const Instruction& op, const Memory& memory) {
  const V a = memory.At<V>(op.from[0]);
  memory.At<V>(op.to) = op.opcode < kPow ? reinterpret_cast<V (*)(V)>(function)(a)
                                         : reinterpret_cast<V (*)(V, V)>(function)(a, memory.At<V>(op.from[1]));
}

// V is the type of the tape's values.
template <class V, class Precision>
void Interpret(Range<Instruction> code, const Memory& memory) {
  const V zero = {};
  for (const Instruction* op = code.begin; op < code.end; ++op) {
    const V a = memory.At<V>(op->from[0]);
    auto b = [&] { return memory.At<V>(op->from[1]); };
    auto c = [&] { return memory.At<V>(op->from[2]); };
    V& to = memory.At<V>(op->to);
    switch (op->opcode) {
      case kCopy: to = a; break;
      case kEntry: Precision::StorePart(&to, Doubles(a)); break;
      case kAdd: to = a + b(); break;
      case kSub: to = a - b(); break;
      case kMul: to = a * b(); break;
      case kMulAdd: to = a * b() + c(); break;
      case kSelect: to = a != 0 ? c() : b(); break;
      case kSqrt: to = Sqrt(a); break;
      case kAbs: to = a < 0 ? -a : a; break;
      case kMax: to = a != a ? a : a > b() ? a : b(); break;
      case kMin: to = a != a ? a : a < b() ? a : b(); break;
      case kLess: to = a < b() ? c() : zero; break;
      case kLessEqual: to = a <= b() ? c() : zero; break;
      case kEqual: to = a == b() ? c() : zero; break;
      case kDiv: to = a / b(); break;
      default: CallLibrary<V>(*op, memory);
    }
  }
}

template <class V, class Precision>
INLINE void Run(const Tape& tape, const Memory& memory) {
  const Piece* piece = tape.pieces[Precision::kParts - 1];
  if (!piece) return Interpret<V, Precision>(tape.code, memory);
  for (void* const* area = memory.area;; ++piece) {
    piece->run(area[kScratch], area[kKept], area[kWindow], area[kLocal], area[kTarget]);
    if (!piece->call) return;
    if (piece->vector_form) CallVectorForm<V>(piece->vector_form, *piece->call, memory);
    else CallLibrary<V>(*piece->call, memory);
  }
}

}  // namespace
}  // namespace batchfit
