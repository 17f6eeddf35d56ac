// Walks: loops of unknown length, with one leg of one member in each lane. See linalg/walks/.
//
// A lane that ends its leg takes the next. When none is left it repeats its last, unseen, so that
// its numbers stay as tame as they were.
#pragma once

#include <type_traits>

#include "interpreter.h"

namespace batchfit {
namespace {

// It takes the members of one mode. In float32, all of a walk is in float32.
template <class Precision>
struct Walker {
  using V = typename Precision::Vector;
  using Real = std::conditional_t<Precision::kParts == 1, double, float>;
  static constexpr int kLanes = Precision::kParts * kWidth;

  struct Lane {
    int64_t member;
    int leg, row, count;
    bool seen;
  };

  const Job& job;
  const Program& program;
  const double mode;
  // As WalkProgram.encode lays them in the fields of a chain's program.
  const int length, values, directions, legs, control, shown;
  const Section &step, &tangent;
  const int size, pitch;  // of a state, which begins with `onward`; of a tangent with its seed
  V *scratch, *kept, *locals, *state[2], *tangents[2];
  Lane lanes[kLanes];
  int64_t next = 0;

  Walker(const Job& job, double mode, Arena& arena)
      : job(job),
        program(job.program),
        mode(mode),
        length(program.nodes),
        values(program.block),
        directions(program.border),
        legs(program.span),
        control(program.entries),
        shown(program.outputs),
        step(program.section[0]),
        tangent(program.section[1]),
        size(1 + control + values),
        pitch(values + directions) {
    scratch = arena.Take<V>(program.scratch);
    kept = arena.Take<V>(program.kept);
    locals = arena.Take<V>(program.locals);
    for (V*& own : state) own = arena.Take<V>(size);
    for (V*& own : tangents) own = arena.Take<V>(size_t(directions) * pitch);
  }

  void Work() {
    if (!Take(lanes[0])) return;
    int busy = 1;
    for (int k = 1; k < kLanes; ++k) {
      lanes[k] = lanes[0];
      busy += Take(lanes[k]);
    }
    for (int i = 0; i < program.constants; ++i) kept[1 + i] = Real(job.constants[i]) - V{};
    for (V* own : tangents) {
      Clear(own, size_t(directions) * pitch);
      for (int d = 0; d < directions; ++d) own[d * pitch + values + d] = V{} + 1;
    }
    for (int k = 0; k < kLanes; ++k) Begin(k);
    for (bool fresh = true; busy;) {
      if (fresh) Run<V, Precision>(program.prologue, {{scratch, kept}, kLanes});
      Run<V, Precision>(step.body, {{scratch, kept, state[0], locals, state[1]}, kLanes});
      for (int d = 0; d < directions; ++d)
        Run<V, Precision>(tangent.body,
                          {{scratch, kept, tangents[0] + d * pitch, locals, tangents[1] + d * pitch}, kLanes});
      Swap(state), Swap(tangents);
      fresh = false;
      for (int k = 0; k < kLanes; ++k) {
        Lane& lane = lanes[k];
        Attempts(lane.member) += lane.seen;
        if (state[0][0][k] == 0) continue;
        if (lane.seen) Write(k);
        if (++lane.row < lane.count) {
          LoadRow(k);
          continue;
        }
        if (lane.seen && !Take(lane)) --busy;
        Begin(k), fresh = true;
      }
    }
  }

  double& Attempts(int64_t member) const { return job.report.data[member * job.report.stride]; }

  static void Swap(V** pair) {
    V* const first = pair[0];
    pair[0] = pair[1], pair[1] = first;
  }

  bool Take(Lane& lane) {
    for (; next < job.members * legs; ++next) {
      const int64_t member = next / legs;
      if (job.mode.data[member * job.mode.stride] != mode) continue;
      const int leg = next++ % legs;
      if (leg == 0) Attempts(member) = 0;
      const double count = job.x.data[member * job.x.stride + leg];
      lane = {member, leg, 0, count > 1 ? Min(int(count), length) : 1, true};
      return true;
    }
    return lane.seen = false;
  }

  void Load(Range<Transfer> loads, int k, int64_t record, V* to) const {
    for (const Transfer* load = loads.begin; load < loads.end; ++load) {
      const Rows& rows = job.arrays[load->array];
      const double* from = rows.data + lanes[k].member * rows.stride + record * load->width;
      for (int i = 0; i < load->width; ++i) to[load->first + i][k] = from[i];
    }
  }

  void LoadRow(int k) const { Load(step.loads, k, int64_t{lanes[k].leg} * length + lanes[k].row, locals); }

  void Begin(int k) {
    lanes[k].row = 0;
    Load(program.loads, k, lanes[k].leg, kept);
    LoadRow(k);
    for (int i = 0; i < size; ++i) state[0][i][k] = 0;
    for (int d = 0; d < directions; ++d)
      for (int i = 0; i < values; ++i) tangents[0][d * pitch + i][k] = 0;
  }

  // The last row also fills those after it.
  void Write(int k) const {
    const Lane& lane = lanes[k];
    const int64_t width = int64_t{1 + directions} * shown;
    double* out = job.out.data + lane.member * job.out.stride + (int64_t{lane.leg} * length + lane.row) * width;
    for (int i = 0; i < shown; ++i) out[i] = state[0][1 + control + i][k];
    for (int d = 0; d < directions; ++d)
      for (int i = 0; i < shown; ++i) out[(1 + d) * shown + i] = tangents[0][d * pitch + i][k];
    if (lane.row + 1 == lane.count)
      for (int64_t i = width; i < (length - lane.row) * width; ++i) out[i] = out[i - width];
  }
};

}  // namespace
}  // namespace batchfit
