// The entry points that XLA calls: they unpack its buffers and pick the instruction set.
#include <sys/mman.h>

#include <cstdlib>
#include <map>
#include <tuple>
#include <vector>

#include "loaded.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace batchfit {
namespace {

// Each thread keeps its workspace between calls: mapping it afresh would cost more than a step.
struct Workspace {
  void* data = nullptr;
  size_t size = 0;
  ~Workspace() { std::free(data); }
};

void* Reserve(size_t bytes) {
  thread_local Workspace workspace;
#if defined(__SANITIZE_ADDRESS__)
  const bool resize = bytes != workspace.size;  // so that an overrun leaves the allocation
#else
  const bool resize = bytes > workspace.size;
#endif
  if (resize) {
    constexpr size_t kHugePage = 1 << 21;
    std::free(workspace.data);
    if (posix_memalign(&workspace.data, bytes < kHugePage ? 64 : kHugePage, bytes)) workspace.data = nullptr;
    workspace.size = workspace.data ? bytes : 0;
#if defined(MADV_HUGEPAGE)
    if (workspace.size >= kHugePage) madvise(workspace.data, bytes, MADV_HUGEPAGE);
#endif
  }
  return workspace.data;
}

// Each thread also keeps the programs that it has run, by the digest of their integers.
const Program& Load(const ffi::Buffer<ffi::S32>& integers, int64_t digest, int instruction_set, Kind kind) {
  constexpr size_t kMostBytes = 1 << 26, kMostPrograms = 256;
  thread_local std::map<std::tuple<int64_t, int, Kind>, LoadedProgram> programs;
  const std::tuple key = {digest, instruction_set, kind};
  if (const auto found = programs.find(key); found != programs.end()) return found->second.program();
  size_t bytes = 0;
  for (const auto& entry : programs) bytes += entry.second.bytes();
  if (bytes > kMostBytes || programs.size() >= kMostPrograms) programs.clear();
  return programs.try_emplace(key, integers.typed_data(), integers.element_count(), instruction_set, kind)
      .first->second.program();
}

int BestInstructionSet() {
#if defined(BATCHFIT_X86)
  if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) return kAvx512;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return kAvx2;
#endif
  return kBaseline;
}

// Operands: mode, x, for a step also damping and two sides, and then the tapes' arrays.
// Results: the report, then x plus the step and theta's step, or else the windows' outputs.
// A walk has its counts in the place of x, and reports its attempts.
template <Kind Which>
ffi::Error Handle(ffi::Buffer<ffi::S32> integers, ffi::Buffer<ffi::F64> constants,
                  ffi::RemainingArgs operands, ffi::RemainingRets results, int64_t digest,
                  int32_t instruction_set) {
  constexpr bool IsStep = Which == kStep;
  Job job = {};
  job.program = Load(integers, digest, instruction_set, Which);
  job.constants = constants.typed_data();
  job.workspace = Reserve;

  const auto report = *results.get<ffi::Buffer<ffi::F64>>(0).value();
  job.members = report.element_count() / report.dimensions().back();
  bool regular = true;
  auto rows_of = [&](const ffi::Buffer<ffi::F64>& buffer) {
    const int64_t length = buffer.dimensions().back(), total = buffer.element_count();
    regular &= total == length || total == length * job.members;
    return Rows{total ? buffer.typed_data() : nullptr, total == length ? 0 : length};
  };
  std::vector<Rows> in, out;
  for (size_t i = 0; i < operands.size(); ++i)
    in.push_back(rows_of(operands.get<ffi::Buffer<ffi::F64>>(i).value()));
  for (size_t i = 0; i < results.size(); ++i)
    out.push_back(rows_of(*results.get<ffi::Buffer<ffi::F64>>(i).value()));
  if (!regular) return ffi::Error::InvalidArgument("batchfit's kernel takes one axis of members");

  job.mode = in[0], job.x = in[1], job.report = out[0], job.out = out[1];
  if (IsStep) job.damping = in[2], job.side_x = in[3], job.side_theta = in[4], job.out_theta = out[2];
  job.arrays = in.data() + (IsStep ? 5 : 2);

#define BATCHFIT_ROUTINE(isa) (IsStep ? isa::Step : Which == kWalk ? isa::Walk : isa::Evaluate)
  auto run = BATCHFIT_ROUTINE(baseline);
#if defined(BATCHFIT_X86)
  if (instruction_set == kAvx2) run = BATCHFIT_ROUTINE(avx2);
  if (instruction_set == kAvx512) run = BATCHFIT_ROUTINE(avx512);
#endif
  if (run(job)) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "batchfit's kernel is out of memory");
}

auto Binding() {
  return ffi::Ffi::Bind()
      .Arg<ffi::Buffer<ffi::S32>>()
      .Arg<ffi::Buffer<ffi::F64>>()
      .RemainingArgs()
      .RemainingRets()
      .Attr<int64_t>("digest")
      .Attr<int32_t>("instruction_set");
}

}  // namespace
}  // namespace batchfit

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(batchfit_step, batchfit::Handle<batchfit::kStep>, batchfit::Binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(batchfit_evaluate, batchfit::Handle<batchfit::kEvaluate>, batchfit::Binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(batchfit_walk, batchfit::Handle<batchfit::kWalk>, batchfit::Binding());

extern "C" int batchfit_instruction_set() { return batchfit::BestInstructionSet(); }
extern "C" int batchfit_opcodes() { return batchfit::kOpcodes; }

#pragma GCC visibility pop
