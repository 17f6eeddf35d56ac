// Launches the generated CUDA kernels on XLA's stream. Python builds and loads them (cuda/loaders.py),
// and hands in the address of cuLaunchKernel, so this needs no part of CUDA.
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace batchfit {
namespace {

using Launch = int (*)(void* kernel, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned shared,
                       void* stream, void** parameters, void** extra);
using Numbers = ffi::Span<const int64_t>;

struct Loaded {
  Launch launch = nullptr;
  std::vector<void*> kernels;
};

std::mutex guard;
std::map<int64_t, Loaded> registry;  // by the digest of the source

Loaded Find(int64_t digest) {
  const std::lock_guard<std::mutex> lock(guard);
  const auto found = registry.find(digest);
  return found == registry.end() ? Loaded{} : found->second;
}

// `launches` has for each kernel its blocks, their threads, the members and the workspace's slots.
// `strides` has two numbers for each operand and result.
ffi::Error OnStream(void* stream, ffi::RemainingArgs operands, ffi::RemainingRets results, int64_t digest,
                    Numbers launches, Numbers strides) {
  const Loaded loaded = Find(digest);
  const size_t count = operands.size() + results.size();
  if (!loaded.launch || launches.size() != 4 * loaded.kernels.size() || strides.size() != 2 * count)
    return ffi::Error::InvalidArgument("batchfit has not loaded this CUDA kernel");

  std::vector<int64_t> arguments = {0, 0, int64_t(count)};  // as in cuda/kernels/member.cuh
  for (size_t i = 0; i < count; ++i) {
    const ffi::AnyBuffer buffer = i < operands.size() ? operands.get<ffi::AnyBuffer>(i).value()
                                                      : *results.get<ffi::AnyBuffer>(i - operands.size()).value();
    const int64_t data = reinterpret_cast<intptr_t>(buffer.untyped_data()), bytes = buffer.size_bytes();
    arguments.insert(arguments.end(), {data, bytes, strides[2 * i], strides[2 * i + 1]});
  }
  for (size_t k = 0; k < loaded.kernels.size(); ++k) {
    const int64_t* own = launches.begin() + 4 * k;
    arguments[0] = own[2], arguments[1] = own[3];
    void* parameters[] = {arguments.data()};
    constexpr int kOutOfMemory = 2;
    if (const int status = loaded.launch(loaded.kernels[k], own[0], 1, 1, own[1], 1, 1, 0, stream, parameters, nullptr))
      return ffi::Error(status == kOutOfMemory ? ffi::ErrorCode::kResourceExhausted : ffi::ErrorCode::kInternal,
                        "cuLaunchKernel gave error " + std::to_string(status));
  }
  return ffi::Error::Success();
}

ffi::Error OnHost(ffi::RemainingArgs operands, ffi::RemainingRets results, int64_t digest, Numbers launches,
                  Numbers strides) {
  return OnStream(nullptr, operands, results, digest, launches, strides);
}

template <class Binding>
auto Completed(Binding binding) {
  return std::move(binding)
      .RemainingArgs()
      .RemainingRets()
      .template Attr<int64_t>("digest")
      .template Attr<Numbers>("launches")
      .template Attr<Numbers>("strides");
}

}  // namespace
}  // namespace batchfit

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(batchfit_launch_cuda, batchfit::OnStream,
                              batchfit::Completed(ffi::Ffi::Bind().Ctx<ffi::PlatformStream<void*>>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(batchfit_launch_cpu, batchfit::OnHost, batchfit::Completed(ffi::Ffi::Bind()));

extern "C" void batchfit_add_kernels(int64_t digest, batchfit::Launch launch, void** kernels, int count) {
  const std::lock_guard<std::mutex> lock(batchfit::guard);
  batchfit::registry[digest] = {launch, std::vector<void*>(kernels, kernels + count)};
}

#pragma GCC visibility pop
