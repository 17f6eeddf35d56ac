// Walks along the chain: brings nodes and local data into the lanes, and runs the terms' tapes.
//
// Tapes work in float64, so each part of a float32 vector has its own areas and its own run.
#pragma once

#include "interpreter.h"

namespace batchfit {
namespace {

constexpr int kChunk = 8;  // nodes that are loaded at once

template <class Precision>
struct Windows {
  static constexpr int kParts = Precision::kParts;

  const Job& job;
  const Program& program;
  const Group<kParts>& group;
  const int parts;  // that have members
  Doubles *scratch, *kept[kParts], *nodes[kParts], *locals[kParts];

  Windows(const Job& job, const Group<kParts>& group, Arena& arena)
      : job(job), program(job.program), group(group), parts((group.active + kWidth - 1) / kWidth) {
    for (int part = 0; part < kParts; ++part) {
      nodes[part] = arena.Take<Doubles>(size_t(kChunk + program.reach - 1) * program.block);
      locals[part] = arena.Take<Doubles>(size_t(kChunk) * program.locals);
    }
    for (Doubles*& own : kept) own = arena.Take<Doubles>(program.kept);
    scratch = arena.Take<Doubles>(program.scratch);
  }

  // The kept area starts with the cost, and then the constants.
  Doubles Cost(int part) const { return kept[part][0]; }

  // Computes what is the same in every window.
  void Begin() {
    for (int part = 0; part < parts; ++part) {
      kept[part][0] = Doubles{};
      for (int i = 0; i < program.constants; ++i) kept[part][1 + i] = Spread(job.constants[i]);
      for (const Transfer* load = program.loads.begin; load < program.loads.end; ++load)
        group.Load(job.arrays[load->array], part, 0, 1, load->width, kept[part] + load->first, load->width);
      Run<Doubles, Precision>(program.prologue, {{scratch, kept[part]}, group.Active(part)});
    }
  }

  // Loads what the windows that start at the kChunk nodes from `start` on read.
  void LoadChunk(int start) {
    const int d = program.block, known = start ? program.reach - 1 : 0;
    const int count = Min(kChunk + program.reach - 1, program.nodes - start) - known;
    for (int part = 0; part < parts; ++part) {
      for (int i = 0; i < known * d; ++i) nodes[part][i] = nodes[part][kChunk * d + i];
      if (count > 0) group.Load(job.x, part, start + known, count, d, nodes[part] + known * d, d);
      for (const Section* s = program.section; s < program.section + program.sections; ++s) {
        const int window = start - s->first, from = Max(0, -window), to = Min(kChunk, s->count - window);
        for (const Transfer* load = s->loads.begin; from < to && load < s->loads.end; ++load)
          group.Load(job.arrays[load->array], part, window + from, to - from, load->width,
                     Local(*s, part, from) + load->first, s->width);
      }
    }
  }

  Doubles* Local(const Section& section, int part, int place) const {
    return locals[part] + size_t(section.first_local) * kChunk + size_t(place) * section.width;
  }

  // Runs a term's window that starts at `node`, if there is one.
  INLINE bool Visit(const Section& section, int node, void* target) {
    if (node < section.first || node >= section.first + section.count) return false;
    const int place = node % kChunk;
    for (int part = 0; part < parts; ++part) {
      const Memory memory = {{scratch, kept[part], nodes[part] + place * program.block, Local(section, part, place),
                              static_cast<char*>(target) + part * kBytes / kParts},
                             group.Active(part)};
      if (node == section.first) Run<Doubles, Precision>(section.setup, memory);
      Run<Doubles, Precision>(section.body, memory);
    }
    return true;
  }
};

}  // namespace
}  // namespace batchfit
