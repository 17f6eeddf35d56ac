// One damped Gauss-Newton step, or one evaluation of the terms, for each member. This file is
// compiled once for each instruction set, into the namespace that BATCHFIT_ISA names.
#include "gains.h"
#include "panel.h"
#include "tape.h"

namespace batchfit {
namespace {

constexpr double kSingle = 1, kDouble = 2, kFixed = 2;  // as in term.py

// The work on one panel, specialised for common block sizes.
template <class V>
struct Routines {
  void (*eliminate)(const Program&, V* panel, V* free, V* schur, V* gains);
  void (*substitute)(const Program&, const V* gains, V* step, const V* theta);
};

template <class V, int Block>
Routines<V> RoutinesFor(int block) {
  if constexpr (Block > 0) {
    if (block != Block) return RoutinesFor<V, Block - 1>(block);
  }
  return {[](const Program& p, V* panel, V* free, V* schur, V* gains) {
            Panels<V, Block>{p.block, p.span, p.border}.Eliminate(panel, free, schur);
            Gains<V, Block>{p.block, p.span, p.border}.Keep(panel, gains, free);
          },
          [](const Program& p, const V* gains, V* step, const V* theta) {
            Gains<V, Block>{p.block, p.span, p.border}.Substitute(gains, step, theta);
          }};
}

template <class Precision>
struct Stepper : Machine<Precision> {
  using V = typename Precision::Vector;
  using Base = Machine<Precision>;
  using Base::entries, Base::group, Base::job, Base::kParts, Base::program, Base::reach;

  const int d, g;
  const ptrdiff_t size, gain_size;  // of one node's panel and gains
  const int lap;                    // nodes between two moves of the panels
  const Routines<V> routines;
  Doubles* sides;
  V *free, *corner, *schur, *theta, *step, *panels, *gains;
  V damping = {}, curvature = {};

  Stepper(const Job& job, const Group<kParts>& group, Arena& arena)
      : Base(job, group, arena),
        d(program.block),
        g(program.border),
        size(ptrdiff_t(program.span * d + g + 1) * d),
        gain_size(Gains<V, 0>{d, program.span, g}.Size()),
        lap(kChunk * Max(2, program.span - 1)),
        routines(RoutinesFor<V, (kBytes > 16 ? 10 : 0)>(d)) {
    sides = arena.Take<Doubles>(Max(kChunk * d, g) * kParts);
    free = arena.Take<V>(Max(d, g));
    corner = arena.Take<V>((g + 1) * g);
    schur = arena.Take<V>((g + 1) * (g + 1));
    theta = arena.Take<V>(g);
    step = arena.Take<V>(size_t(program.nodes + program.span) * d);
    panels = arena.Take<V>(size_t(lap + 2 * (program.span - 1)) * size);
    gains = arena.Take<V>(size_t(program.nodes) * gain_size);
  }

  // Only the panels within a window's reach are kept, in a buffer that stays in cache. Those before
  // the first node are empty, which spares the loops their edge cases.
  V* Panel(int node) const { return panels + (node % lap + program.span - 1) * size; }

  void Work() {
    this->Begin();
    Doubles given[kParts];
    group.Load(job.damping, 0, 1, 1, given, 1, 1);
    damping = Precision::Narrow(given);
    Clear(corner, (g + 1) * g);
    Clear(schur, (g + 1) * (g + 1));
    Clear(panels, 2 * (program.span - 1) * size);
    for (int node = 0; node < program.nodes; node += kChunk) Advance(node);
    V decrease = schur[g * (g + 1) + g] + SolveBorder();
    decrease += damping * Substitute();

    group.Store(job.out, 0, int64_t{program.nodes} * d, &job.x,
                [&](int64_t i, int part) { return Precision::Widen(step[i], part); });
    group.Store(job.out_theta, 0, g, nullptr,
                [&](int64_t i, int part) { return Precision::Widen(theta[i], part); });
    this->Total(this->Cost());
    group.Store(job.report, 0, 3, nullptr, [&](int64_t i, int part) {
      return i == 0 ? this->Cost()[part] : Precision::Widen(i == 1 ? decrease : curvature, part);
    });
  }

  // Adds the windows that start at the next kChunk nodes, which completes those nodes' panels.
  void Advance(int node) {
    if (node && node % lap == 0)
      __builtin_memcpy(panels, panels + lap * size, 2 * (program.span - 1) * size * sizeof(V));
    Clear(Panel(node) + (program.span - 1) * size, kChunk * size);
    this->MoveTo(node);
    for (int s = 0; s < program.sections; ++s)
      if (this->Visit(program.section[s], node)) Assemble(program.section[s].table.begin, Panel(node));
    const int count = Min(kChunk, program.nodes - node);
    if (job.side_x.data) group.Load(job.side_x, node, count, d, sides, 1, d);
    for (int t = 0; t < count; ++t) {
      V* panel = Panel(node + t);
      const Doubles* side = job.side_x.data ? sides + t * d * kParts : nullptr;
      Prepare(panel, d, panel + size - d, this->Gradient() + t * kParts, reach, side);
      routines.eliminate(program, panel, free, schur, gains + (node + t) * gain_size);
    }
    const int length = reach * kParts, done = kChunk * kParts;
    for (Doubles* slope = this->Gradient(); slope < this->BorderGradient(); slope += length) {
      for (int i = done; i < length; ++i) slope[i - done] = slope[i];
      UNROLL for (int i = 0; i < done; ++i) slope[length - done + i] = Doubles{};
    }
  }

  __attribute__((noinline)) void Assemble(const int32_t* table, V* panel) {
    const int in_band = table[0], total = in_band + table[1];
    const V* const values = entries;
    const ptrdiff_t pitch = size;
    table += 2;
    for (int e = 0; e < total; ++e) {
      V* const target = (e < in_band ? panel : corner) + table[0];
      const int32_t* const end = table + 2 + 2 * table[1];
      V sum[kChunk] = {};
      for (table += 2; table < end; table += 2) {
        const V *a = values + table[0], *b = values + table[1];
        UNROLL for (int t = 0; t < kChunk; ++t) sum[t] += a[t] * b[t];
      }
      const ptrdiff_t apart = e < in_band ? pitch : 0;
      UNROLL for (int t = 0; t < kChunk; ++t) target[t * apart] += sum[t];
    }
  }

  // Damps a diagonal block, sets its right-hand side and finds which of its unknowns are held.
  INLINE void Prepare(V* top, int count, V* rhs, const Doubles* slope, int pitch, const Doubles* side) {
    const V zero = {}, one = zero + 1;
    V largest = curvature;
    for (int c = 0; c < count; ++c) {
      V& pivot = top[c * count + c];
      largest = pivot > largest ? pivot : largest;
      pivot += damping;
      const V descent = rhs[c] = -Precision::Narrow(slope + c * pitch * kParts);
      free[c] = one;
      if (side) {
        const V at = Precision::Narrow(side + c * kParts);
        free[c] = at == float{kFixed} ? zero : at * descent > 0 ? zero : one;
      }
    }
    curvature = largest;
  }

  // Solves the Schur complement for the step in theta. Returns its share of -gradient . step.
  V SolveBorder() {
    if (job.side_theta.data) group.Load(job.side_theta, 0, 1, g, sides, 1, g);
    V* rhs = corner + g * g;
    for (int c = 0; c < g; ++c) this->Total(this->BorderGradient() + c * kChunk * kParts);
    Prepare(corner, g, rhs, this->BorderGradient(), kChunk, job.side_theta.data ? sides : nullptr);
    for (int r = 0; r <= g; ++r)
      for (int c = 0; c <= r && c < g; ++c) corner[r * g + c] -= schur[r * (g + 1) + c];
    V decrease = {};
    Panels<V, 0>{g, 1, 0}.Eliminate(corner, free, &decrease);
    Gains<V, 0>{g, 1, 0}.Keep(corner, theta, free);
    return decrease;
  }

  // Returns the squared length of the step.
  V Substitute() {
    V length = {};
    Clear(step + ptrdiff_t{program.nodes} * d, program.span * d);
    for (int c = 0; c < g; ++c) length += theta[c] * theta[c];
    for (int node = program.nodes - 1; node >= 0; --node) {
      V* own = step + ptrdiff_t{node} * d;
      routines.substitute(program, gains + node * gain_size, own, theta);
      V sum = {};
      for (int c = 0; c < d; ++c) sum += own[c] * own[c];
      length += sum;
    }
    return length;
  }
};

template <class Precision>
struct Evaluator : Machine<Precision> {
  using Machine<Precision>::Machine;

  void Work() {
    const Program& program = this->program;
    this->Begin();
    for (int node = 0; node < program.nodes; node += kChunk) {
      this->MoveTo(node);
      for (int s = 0; s < program.sections; ++s) this->Visit(program.section[s], node);
    }
    this->Total(this->Cost());
    this->group.Store(this->job.report, 0, 1, nullptr, [&](int64_t, int part) { return this->Cost()[part]; });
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

}  // namespace

bool BATCHFIT_ISA::Step(const Job& job) {
  return ForGroups<Stepper<Single>>(job, kSingle, kSingle) &&
         ForGroups<Stepper<Double>>(job, kDouble, kDouble);
}

bool BATCHFIT_ISA::Evaluate(const Job& job) {
  int64_t active = 0;  // the arithmetic is the same either way, but more lanes share an instruction
  for (int64_t member = 0; member < job.members; ++member) active += job.mode.data[member * job.mode.stride] >= kSingle;
  return active > kWidth ? ForGroups<Evaluator<Single>>(job, kSingle, kDouble)
                         : ForGroups<Evaluator<Double>>(job, kSingle, kDouble);
}

}  // namespace batchfit
