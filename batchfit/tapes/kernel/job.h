// What the FFI handlers hand to the kernel. This header is compiled for every instruction set, so
// it holds plain data only: a shared inline function could carry one set's code into another.
#pragma once

#include <cstddef>
#include <cstdint>

namespace batchfit {

// As in tape.py. From kFloor on, an instruction calls the C library.
// clang-format off
enum Opcode {
  kCopy, kEntry, kAdd, kSub, kMul, kMulAdd, kSelect,
  kSqrt, kAbs, kMax, kMin, kLess, kLessEqual, kEqual, kDiv,
  kFloor, kExp, kExpm1, kLog, kLog1p, kSin, kCos, kTan, kTanh, kSinh, kCosh, kAsin, kAcos,
  kAtan, kErf, kErfc, kAsinh, kAcosh, kAtanh, kCbrt, kExp2, kLog2, kRint, kLgamma, kHighHalf, kLowHalf,
  kPow, kAtan2, kRem, kNextAfter, kFromHalves, kCommonBits, kOpcodes
};
// clang-format on

// An address is kAreas times a vector's index, plus its area. What is in kScratch ends with the tape.
enum Area { kScratch, kKept, kWindow, kLocal, kTarget, kAreas };
constexpr int32_t kNoAddress = -1;

struct Instruction {
  int32_t opcode, to, from[3];
};

// Machine code for a stretch of a tape, and the call of the C library after it. The last has none.
struct Piece {
  void (*run)(void* scratch, void* kept, void* window, void* local, void* target);
  const Instruction* call;
  void* vector_form;  // of the function that it calls, or null
};

template <class T>
struct Range {
  const T* begin;
  const T* end;
};

struct Tape {
  Range<Instruction> code;
  const Piece* pieces[2];  // for a member in float64, and in float32; null if not compiled
};

// Puts the values that an array has for one window, or for all, into an area from `first` on.
struct Transfer {
  int32_t array, width, first;
};

struct Section {
  int first, count;                // the term's windows
  int first_local, width;          // its columns among all terms' local data
  int first_entry, entries;        // its part of the Jacobian's entries
  Range<Transfer> loads;
  Tape setup, body;                // run before its first window, and for each
  Tape assembly;                   // empty if the program's serves
};

// Written by Program.encode in program.py.
struct Program {
  int nodes, block, border, span, sections, scratch, kept, locals, entries, outputs, constants;
  int reach;  // of the widest window. The front's span may be shorter.
  Range<int32_t> starts;  // of the newest node's rows in the front
  Range<Transfer> loads;
  Tape prologue, assembly;
  const Section* section;
};

// One row of values for each member; the stride is 0 if all members share one row.
struct Rows {
  double* data;
  int64_t stride;
};

enum Kind { kStep, kEvaluate, kWalk, kGradient };
constexpr double kSingle = 1, kDouble = 2, kFixed = 2;  // as in term.py

struct Job {
  Program program;
  const double* constants;
  int64_t members;
  Rows mode, x;
  Rows damping, side_x, side_theta;  // for a step; the sides' data is null without bounds
  const Rows* arrays;
  Rows report, out, out_theta;
  void* (*workspace)(size_t bytes);  // aligned to 64 bytes; null if memory is short
};

// One member's arrays for an iteration of L-BFGS, as pairs.py names them.
enum Order { kCount, kGain, kArmijo, kLeastCurvature };
struct Turn {
  struct Part {
    int64_t first, size;  // among the unknowns
    double* point;
    const double *trial, *slope, *held;  // the last is null without bounds
  } parts[2];
  int memory;
  int64_t length;  // of a padded row
  double *gradient, *inner, *report;
  float* direction;
  void* vectors;
  bool halves;  // whether those are in float16, or in float32
  const double* orders;
  double* weights;  // room for one for each row
};

// Each returns false if memory is short.
#define BATCHFIT_DECLARE(isa) \
  namespace isa {             \
  bool Step(const Job&);      \
  bool Evaluate(const Job&);  \
  bool Walk(const Job&);      \
  bool Gradient(const Job&);  \
  void Turned(const Turn&);   \
  }
BATCHFIT_DECLARE(baseline)
BATCHFIT_DECLARE(avx2)
BATCHFIT_DECLARE(avx512)

}  // namespace batchfit
