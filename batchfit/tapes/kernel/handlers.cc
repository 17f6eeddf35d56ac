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
// A gradient has its two parts in the place of a step's. A walk has its counts in the place of x,
// and reports its attempts.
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
  if (IsStep) job.damping = in[2], job.side_x = in[3], job.side_theta = in[4];
  if (IsStep || Which == kGradient) job.out_theta = out[2];
  job.arrays = in.data() + (IsStep ? 5 : 2);

#define BATCHFIT_ROUTINE(isa) \
  (IsStep ? isa::Step : Which == kWalk ? isa::Walk : Which == kGradient ? isa::Gradient : isa::Evaluate)
  auto run = BATCHFIT_ROUTINE(baseline);
#if defined(BATCHFIT_X86)
  if (instruction_set == kAvx2) run = BATCHFIT_ROUTINE(avx2);
  if (instruction_set == kAvx512) run = BATCHFIT_ROUTINE(avx512);
#endif
  if (run(job)) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "batchfit's kernel is out of memory");
}

// Operands: the point and the memory, which the first results overwrite; the trial, its gradient,
// what is held, and the orders. The last result is the report. Each has a row for each member.
ffi::Error HandleTurn(ffi::RemainingArgs operands, ffi::RemainingRets results, int32_t slots, int32_t instruction_set) {
  std::vector<ffi::AnyBuffer> all;
  for (size_t i = 0; i < results.size(); ++i) all.push_back(*results.get<ffi::AnyBuffer>(i).value());
  for (size_t i = results.size() - 1; i < operands.size(); ++i) all.push_back(operands.get<ffi::AnyBuffer>(i).value());
  enum { kPoint, kSlope = 2, kDirection, kVectors, kInner, kReport, kTrial, kNewSlope = 9, kHeld = 11, kOrders = 13 };
  const int64_t members = all[kReport].element_count() / all[kReport].dimensions().back();
  auto size = [&](int k) { return int64_t(all[k].element_count()) / members; };
  auto run = baseline::Turned;
#if defined(BATCHFIT_X86)
  if (instruction_set == kAvx2) run = avx2::Turned;
  if (instruction_set == kAvx512) run = avx512::Turned;
#endif
  std::vector<double> weights(2 * slots);
  for (int64_t member = 0; member < members; ++member) {
    auto row = [&](int k) { return static_cast<char*>(all[k].untyped_data()) + member * (all[k].size_bytes() / members); };
    auto doubles = [&](int k) { return size(k) ? reinterpret_cast<double*>(row(k)) : nullptr; };
    auto part = [&](int k) {
      return Turn::Part{k * size(kPoint), size(kPoint + k), doubles(kPoint + k), doubles(kTrial + k),
                        doubles(kNewSlope + k), doubles(kHeld + k)};
    };
    const double gain = doubles(kOrders)[kGain];
    std::fill_n(doubles(kReport), size(kReport), 0);
    if (gain != gain) continue;
    run({{part(0), part(1)}, slots, size(kDirection), doubles(kSlope), doubles(kInner), doubles(kReport),
         reinterpret_cast<float*>(row(kDirection)), row(kVectors), all[kVectors].element_type() == ffi::F16,
         doubles(kOrders), weights.data()});
  }
  return ffi::Error::Success();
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
XLA_FFI_DEFINE_HANDLER_SYMBOL(batchfit_gradient, batchfit::Handle<batchfit::kGradient>, batchfit::Binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    batchfit_turn, batchfit::HandleTurn,
    ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<int32_t>("slots").Attr<int32_t>("instruction_set"));

extern "C" int batchfit_instruction_set() { return batchfit::BestInstructionSet(); }
extern "C" int batchfit_opcodes() { return batchfit::kOpcodes; }

#pragma GCC visibility pop
