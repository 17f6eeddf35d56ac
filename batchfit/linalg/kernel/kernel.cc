// One damped Gauss-Newton step, or one evaluation of the terms, for each member. This file is
// compiled once for each instruction set, into the namespace that BATCHFIT_ISA names.
#include "panel.h"
#include "tape.h"

namespace batchfit {
namespace {

constexpr double kSingle = 1, kDouble = 2, kFixed = 2;  // as in term.py

// The work on one panel, specialised for common block sizes.
template <class V>
struct Routines {
  void (*eliminate)(const Program&, V* panel, const V* free, V* schur);
  void (*substitute)(const Program&, const V* panel, V* step, const V* theta);
};

template <class V, int Block>
Routines<V> RoutinesFor(int block) {
  if constexpr (Block > 0) {
    if (block != Block) return RoutinesFor<V, Block - 1>(block);
  }
  return {[](const Program& p, V* panel, const V* free, V* schur) {
            Panels<V, Block>{p.block, p.span, p.border}.Eliminate(panel, free, schur);
          },
          [](const Program& p, const V* panel, V* step, const V* theta) {
            Panels<V, Block>{p.block, p.span, p.border}.Substitute(panel, step, theta);
          }};
}

template <class Precision>
struct Stepper : Machine<Precision> {
  using V = typename Precision::Vector;
  using Base = Machine<Precision>;
  using Base::entries, Base::gradient, Base::group, Base::job, Base::kParts, Base::program;

  const int d, g;
  const ptrdiff_t size;  // of a panel
  const Routines<V> routines;
  Doubles* sides;
  V *free, *corner, *schur, *theta, *step, *panels;
  V damping = {}, curvature = {};

  Stepper(const Job& job, const Group<kParts>& group, Arena& arena)
      : Base(job, group, arena),
        d(program.block),
        g(program.border),
        size(ptrdiff_t(program.span * d + g + 1) * d),
        routines(RoutinesFor<V, (kBytes > 16 ? 10 : 0)>(d)) {
    sides = arena.Take<Doubles>(Max(kChunk * d, g) * kParts);
    free = arena.Take<V>(Max(d, g));
    corner = arena.Take<V>((g + 1) * g);
    schur = arena.Take<V>((g + 1) * (g + 1));
    theta = arena.Take<V>(g);
    step = arena.Take<V>(size_t(program.nodes + program.span) * d);
    // Empty panels before the first node and after the last spare the loops their edge cases.
    panels = arena.Take<V>(size_t(program.nodes + 2 * program.span + kChunk) * size);
  }

  V* Panel(int node) const { return panels + (node + program.span) * size; }

  void Work() {
    this->Begin();
    Doubles given[kParts];
    group.Load(job.damping, 0, 1, 1, given, 1, 1);
    damping = Precision::Narrow(given);
    Clear(corner, (g + 1) * g);
    Clear(schur, (g + 1) * (g + 1));
    Clear(panels, (2 * program.span - 1) * size);
    for (int node = 0; node < program.nodes; node += kChunk) Advance(node);
    V decrease = schur[g * (g + 1) + g] + SolveBorder();
    decrease += damping * Substitute();

    group.Store(job.out, 0, int64_t{program.nodes} * d, &job.x,
                [&](int64_t i, int part) { return Precision::Widen(step[i], part); });
    group.Store(job.out_theta, 0, g, nullptr,
                [&](int64_t i, int part) { return Precision::Widen(theta[i], part); });
    group.Store(job.report, 0, 3, nullptr, [&](int64_t i, int part) {
      return i == 0 ? this->cost[part] : Precision::Widen(i == 1 ? decrease : curvature, part);
    });
  }

  // Adds the windows that start at the next kChunk nodes, which completes those nodes' panels.
  void Advance(int node) {
    Clear(Panel(node + program.span - 1), kChunk * size);
    this->MoveTo(node);
    for (int s = 0; s < program.sections; ++s)
      if (this->Visit(program.section[s], node)) Assemble(program.section[s].table.begin, Panel(node));
    const int count = Min(kChunk, program.nodes - node);
    if (job.side_x.data) group.Load(job.side_x, node, count, d, sides, 1, d);
    for (int t = 0; t < count; ++t) {
      V* panel = Panel(node + t);
      const int at = t * d * kParts;
      Prepare(panel, d, panel + size - d, gradient + at, job.side_x.data ? sides + at : nullptr);
      routines.eliminate(program, panel, free, schur);
    }
    const int done = kChunk * d * kParts, kept = (program.span - 1) * d * kParts;
    for (int i = 0; i < kept; ++i) gradient[i] = gradient[done + i];
    Clear(gradient + kept, done);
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
  INLINE void Prepare(V* top, int count, V* rhs, const Doubles* slope, const Doubles* side) {
    const V zero = {}, one = zero + 1;
    V largest = curvature;
    for (int c = 0; c < count; ++c) {
      V& pivot = top[c * count + c];
      largest = pivot > largest ? pivot : largest;
      pivot += damping;
      const V descent = rhs[c] = -Precision::Narrow(slope + c * kParts);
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
    Prepare(corner, g, rhs, this->border_gradient, job.side_theta.data ? sides : nullptr);
    for (int r = 0; r <= g; ++r)
      for (int c = 0; c <= r && c < g; ++c) corner[r * g + c] -= schur[r * (g + 1) + c];
    const Panels<V, 0> last{g, 1, 0};
    V decrease = {};
    last.Eliminate(corner, free, &decrease);
    last.Substitute(corner, theta, nullptr);
    return decrease;
  }

  // Returns the squared length of the step.
  V Substitute() {
    V length = {};
    Clear(step + ptrdiff_t{program.nodes} * d, program.span * d);
    for (int c = 0; c < g; ++c) length += theta[c] * theta[c];
    for (int node = program.nodes - 1; node >= 0; --node) {
      V* own = step + ptrdiff_t{node} * d;
      routines.substitute(program, Panel(node), own, theta);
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
    this->group.Store(this->job.report, 0, 1, nullptr, [&](int64_t, int part) { return this->cost[part]; });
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
  return ForGroups<Evaluator<Double>>(job, kSingle, kDouble);
}

}  // namespace batchfit
