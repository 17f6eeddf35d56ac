// Put before a kernel's source, this makes it plain C++. A block's team is then its first thread,
// unless BATCHFIT_THREADS promises a thread for each, with barriers and a `launch` of its own.
#include <math.h>
#include <string.h>

#define BATCHFIT_HOST
#define DEVICE inline
#define KERNEL(name) extern "C" void name(const Arguments& arguments)
#define UNROLL
#define ROLLED
#define __device__

struct Index {
  unsigned x;
};
static thread_local Index threadIdx, blockIdx;

template <class To, class From>
inline To Reinterpret(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}
#define __float_as_uint Reinterpret<unsigned, float>
#define __uint_as_float Reinterpret<float, unsigned>
#define __double_as_longlong Reinterpret<long long, double>
#define __longlong_as_double Reinterpret<double, long long>
#define __fdividef(a, b) ((a) / (b))
#define rsqrtf(x) (1 / sqrtf(x))
#define rsqrt(x) (1 / sqrt(x))

#ifndef BATCHFIT_THREADS
#define LARGEST_TEAM 1
#define __shared__
inline void __syncthreads() {}

// In the place of cuLaunchKernel.
extern "C" int launch(void (*kernel)(const void*), unsigned blocks, unsigned, unsigned, unsigned threads, unsigned,
                      unsigned, unsigned, void*, void** parameters, void**) {
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) kernel(parameters[0]);
  return 0;
}
#endif
