// One damped Gauss-Newton step, gradient, evaluation of the terms, or walk for each member. This
// file is compiled once for each instruction set, into the namespace that BATCHFIT_ISA names.
#include <type_traits>

#include "pairs.h"
#include "small.h"
#include "walker.h"
#include "windows.h"

namespace batchfit {
namespace {

// The work on one node, specialised for common block sizes.
template <class V>
struct Routines {
  ptrdiff_t (*size)(const Front<V>&);  // of what a node keeps
  void (*eliminate)(const Front<V>&, const V* free, V* kept);
  void (*substitute)(const Front<V>&, const V* kept, ptrdiff_t size, V* solution, const V* theta);
};

template <class V, int Block>
Routines<V> RoutinesFor(int block) {
  if constexpr (Block > 0) {
    if (block != Block) return RoutinesFor<V, Block - 1>(block);
  }
  using Chosen = std::conditional_t<Block == 0, Elimination<V>, SmallElimination<V, Block>>;
  return {Chosen::Size, Chosen::Apply, Chosen::Substitute};
}

// Solves (J'J + damping) solution = J'r. The step is minus that.
template <class Precision>
struct Stepper : Windows<Precision> {
  using V = typename Precision::Vector;
  using Base = Windows<Precision>;
  using Base::group, Base::job, Base::kParts, Base::parts, Base::program;

  const int d, g, unknowns;  // the last are the front's
  const Routines<V> routines;
  Front<V> front;
  const ptrdiff_t gain_size;
  Doubles* sides[kParts];
  V *entries, *diagonal, *gradient, *free, *theta, *solution, *gains;
  V damping = {}, curvature = {};

  Stepper(const Job& job, const Group<kParts>& group, Arena& arena)
      : Base(job, group, arena),
        d(program.block),
        g(program.border),
        unknowns(program.span * d + g),
        routines(RoutinesFor<V, kLargestSmallBlock>(d)),
        front{d, program.span, g, nullptr, nullptr, program.starts.begin},
        gain_size(routines.size(front)) {
    entries = arena.Take<V>(program.entries);
    // As assembly.py lays them out. These two are of J'J and J'r themselves, before any elimination.
    front.matrix = arena.Take<V>(Triangle(unknowns + 1));
    diagonal = arena.Take<V>(unknowns);
    gradient = arena.Take<V>(unknowns);
    front.factor = arena.Take<V>(size_t(front.Below()) * d);
    free = arena.Take<V>(Max(d, g));
    for (Doubles*& own : sides) own = arena.Take<Doubles>(Max(kChunk * d, g));
    theta = arena.Take<V>(g);
    solution = arena.Take<V>(size_t(kChunk + program.span - 1) * d);
    gains = arena.Take<V>(size_t(program.nodes) * gain_size);
  }

  void Work() {
    this->Begin();
    LoadSides(job.damping, 0, 1, 1);
    damping = Side(0);
    Clear(entries, free - entries);
    for (int start = 0; start < program.nodes; start += kChunk) {
      const int count = Min(kChunk, program.nodes - start);
      this->LoadChunk(start);
      if (job.side_x.data) LoadSides(job.side_x, start, count, d);
      for (int place = 0; place < count; ++place) {
        Assemble(start + place);
        Prepare(0, d, job.side_x.data ? place * d : -1);
        routines.eliminate(front, free, gains + (start + place) * gain_size);
      }
    }
    V decrease = SolveBorder();
    decrease += damping * Substitute();
    group.Store(job.out_theta, 0, g, nullptr, [&](int64_t i, int part) { return -Precision::Widen(theta[i], part); });
    group.Store(job.report, 0, 3, nullptr, [&](int64_t i, int part) {
      return i == 0 ? this->Cost(part) : Precision::Widen(i == 1 ? decrease : curvature, part);
    });
  }

  void LoadSides(const Rows& rows, int first, int count, int width) {
    for (int part = 0; part < kParts; ++part) group.Load(rows, part, first, count, width, sides[part], width);
  }

  V Side(int index) const {
    V side;
    for (int part = 0; part < kParts; ++part)
      Precision::StorePart(reinterpret_cast<char*>(&side) + part * kBytes / kParts, sides[part][index]);
    return side;
  }

  // Adds the windows that start at a node, which completes that node's rows of J'J.
  INLINE void Assemble(int node) {
    const Section *const first = program.section, *const end = first + program.sections;
    for (const Section* s = first; s < end; ++s)
      if (!this->Visit(*s, node, entries) && node == s->first + s->count) Clear(entries + s->first_entry, s->entries);
    const Memory memory = {{this->scratch, entries, nullptr, nullptr, front.matrix}, 0};
    Run<V, Precision>(program.assembly, memory);
    for (const Section* s = first; s < end; ++s)
      if (s->assembly.code.begin < s->assembly.code.end && node >= s->first && node < s->first + s->count)
        Run<V, Precision>(s->assembly, memory);
  }

  // Damps `count` unknowns of the front from `first` on, and finds which of them are held. Their
  // sides start at `side`, which is negative if they have no bounds.
  INLINE void Prepare(int first, int count, int side) {
    const V zero = {}, one = zero + 1;
    V largest = curvature;
    for (int c = 0, row = first; c < count; ++c, ++row) {
      largest = diagonal[row] > largest ? diagonal[row] : largest;
      front.Row(row)[row] += damping;
      const V at = side < 0 ? zero : Side(side + c);
      free[c] = side < 0 ? one : at == float{kFixed} ? zero : at * gradient[row] < 0 ? zero : one;
    }
    curvature = largest;
  }

  // What is left of the front is the system for theta. Returns gradient . solution.
  V SolveBorder() {
    if (job.side_theta.data) LoadSides(job.side_theta, 0, 1, g);
    const int band = front.Band();
    Prepare(band, g, job.side_theta.data ? 0 : -1);
    for (int r = 0; r <= g; ++r)
      for (int c = 0; c <= r; ++c) front.Row(r)[c] = front.Row(band + r)[band + c];
    Elimination<V>{{g, 1, 0, front.matrix, front.factor, nullptr}}.Solve(free, theta);
    return -front.Row(g)[g];
  }

  // Writes x plus its step, and returns the squared length of the whole step.
  V Substitute() {
    const int later = (program.span - 1) * d;
    V length = {};
    for (int c = 0; c < g; ++c) length += theta[c] * theta[c];
    Clear(solution, kChunk * d + later);
    for (int start = (program.nodes - 1) / kChunk * kChunk; start >= 0; start -= kChunk) {
      const int count = Min(kChunk, program.nodes - start);
      for (int i = later - 1; i >= 0; --i) solution[kChunk * d + i] = solution[i];
      V sum = {};
      for (int place = count - 1; place >= 0; --place) {
        V* own = solution + place * d;
        routines.substitute(front, gains + (start + place) * gain_size, gain_size, own, theta);
        for (int c = 0; c < d; ++c) sum += own[c] * own[c];
      }
      length += sum;
      group.Store(job.out, int64_t{start} * d, count * d, &job.x,
                  [&](int64_t i, int part) { return -Precision::Widen(solution[i], part); });
    }
    return length;
  }
};

// Sums the terms' costs, or else writes the outputs of one term's windows.
struct Evaluator : Windows<Double> {
  Doubles* outputs;

  Evaluator(const Job& job, const Group<1>& group, Arena& arena)
      : Windows(job, group, arena), outputs(arena.Take<Doubles>(size_t(kChunk) * program.outputs)) {}

  void Work() {
    const int64_t width = program.outputs;
    int64_t written = 0;
    Begin();
    for (int start = 0; start < program.nodes; start += kChunk) {
      LoadChunk(start);
      int64_t count = 0;
      for (int s = 0; s < program.sections; ++s)
        for (int node = start; node < start + kChunk; ++node)
          if (Visit(program.section[s], node, outputs + count)) count += width;
      if (count) group.Store(job.out, written, count, nullptr, [&](int64_t i, int) { return outputs[i]; });
      written += count;
    }
    group.Store(job.report, 0, 1, nullptr, [&](int64_t, int) { return Cost(0); });
  }
};

// Sums the terms' costs and their gradients. A tape adds its window's share to theta's, which come
// first, and to its nodes'.
struct Differentiator : Windows<Double> {
  Doubles *sums, *complete;

  Differentiator(const Job& job, const Group<1>& group, Arena& arena)
      : Windows(job, group, arena),
        sums(arena.Take<Doubles>(program.border + size_t(program.reach + 1) * program.block)),
        complete(arena.Take<Doubles>(size_t(kChunk) * program.block)) {}

  void Work() {
    const int d = program.block, band = program.reach * d;
    Doubles* const window = sums + program.border;
    Begin();
    Clear(sums, program.border + band + d);
    for (int start = 0; start < program.nodes; start += kChunk) {
      const int count = Min(kChunk, program.nodes - start);
      LoadChunk(start);
      for (int place = 0; place < count; ++place) {
        for (int s = 0; s < program.sections; ++s) Visit(program.section[s], start + place, sums);
        for (int c = 0; c < d; ++c) {
          complete[place * d + c] = window[c];
          for (int k = c; k < band; k += d) window[k] = window[k + d];
        }
      }
      group.Store(job.out, int64_t{start} * d, count * d, nullptr, [&](int64_t i, int) { return complete[i]; });
    }
    group.Store(job.out_theta, 0, program.border, nullptr, [&](int64_t i, int) { return sums[i]; });
    group.Store(job.report, 0, 1, nullptr, [&](int64_t, int) { return Cost(0); });
  }
};

// Runs the members whose mode lies between `low` and `high`, a group of lanes at a time.
template <class Worker>
bool ForGroups(const Job& job, double low, double high) {
  Group<Worker::kParts> group = {};
  for (int64_t member = 0; member < job.members; ++member) {
    const double mode = job.mode.data[member * job.mode.stride];
    if (mode >= low && mode <= high) group.member[group.active++] = member;
    if (group.active == group.kLanes || (group.active && member == job.members - 1)) {
      for (int lane = group.active; lane < group.kLanes; ++lane) group.member[lane] = group.member[0];
      Arena measure{nullptr};
      Worker{job, group, measure};
      Arena arena{static_cast<char*>(job.workspace(measure.used))};
      if (!arena.base) return false;
      Worker{job, group, arena}.Work();
      group.active = 0;
    }
  }
  return true;
}

template <class Precision>
bool WalkAll(const Job& job, double mode) {
  Arena measure{nullptr};
  Walker<Precision>{job, mode, measure};
  Arena arena{static_cast<char*>(job.workspace(measure.used))};
  if (arena.base) Walker<Precision>{job, mode, arena}.Work();
  return arena.base;
}

}  // namespace

bool BATCHFIT_ISA::Step(const Job& job) {
  return ForGroups<Stepper<Single>>(job, kSingle, kSingle) &&
         ForGroups<Stepper<Double>>(job, kDouble, kDouble);
}

bool BATCHFIT_ISA::Evaluate(const Job& job) { return ForGroups<Evaluator>(job, kSingle, kDouble); }

bool BATCHFIT_ISA::Gradient(const Job& job) { return ForGroups<Differentiator>(job, kSingle, kDouble); }

void BATCHFIT_ISA::Turned(const Turn& turn) { turn.halves ? Turner<uint16_t>{turn}.Work() : Turner<float>{turn}.Work(); }

bool BATCHFIT_ISA::Walk(const Job& job) { return WalkAll<Single>(job, kSingle) && WalkAll<Double>(job, kDouble); }

}  // namespace batchfit
