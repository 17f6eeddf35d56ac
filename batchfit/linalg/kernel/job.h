// What the FFI handlers hand to the kernel. This header is compiled for every instruction set, so
// it holds plain data only: a shared inline function could carry one set's code into another.
#pragma once

#include <cstddef>
#include <cstdint>

namespace batchfit {

constexpr int kChunk = 4;  // windows evaluated at once, as in tape.py

// One row of values for each member; the stride is 0 if all members share one row.
struct Rows {
  double* data;
  int64_t stride;
};

struct Integers {
  const int32_t* begin;
  const int32_t* end;
};

struct Section {
  int first, count;  // the term's windows
  Integers loads;    // triples: array, values per window, first slot
  Integers code;
  Integers table;  // the entries of J'J, as sums of products of entries of J
};

// Written by Program.encode in program.py.
struct Program {
  int nodes, block, border, span, sections, slots, entries, outputs, constants;
  Integers uniform_loads, prologue;
  const Section* section;
  const double* constant;
};

struct Job {
  Program program;
  int64_t members;
  Rows mode, x;
  Rows damping, side_x, side_theta;  // for a step; the sides' data is null without bounds
  const Rows* arrays;
  Rows report, out, out_theta;
  void* (*workspace)(size_t bytes);  // aligned to 64 bytes; null if memory is short
};

// Each returns false if memory is short.
#define BATCHFIT_DECLARE(isa) \
  namespace isa {             \
  bool Step(const Job&);      \
  bool Evaluate(const Job&);  \
  }
BATCHFIT_DECLARE(baseline)
BATCHFIT_DECLARE(avx2)
BATCHFIT_DECLARE(avx512)

}  // namespace batchfit
