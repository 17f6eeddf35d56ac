// Just enough of NVIDIA's libraries for JAX's real CUDA plugin to start. A card's memory is the
// host's, and no kernel runs. build.py adds a function that succeeds for every other name.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

// Read and set from Python.
int cards = 1, truths[8];         // by card, how many loop conditions are still to be true
_Atomic int launched[8], astray;  // batchfit's kernels: by card, and on another card's stream

enum { kPage = 2 << 20, kInvalidImage = 200 };
static const size_t kMemory = 24ull << 30;
// A context is a card's number plus one, and a stream is a box that holds its context.
static _Thread_local intptr_t context;
static char ours;  // the handle of each of batchfit's kernels

static void* Box(intptr_t value) { return memcpy(calloc(1, 64), &value, sizeof value); }
static void* Reserve(size_t bytes) {
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  const uintptr_t start = (uintptr_t)mmap(0, bytes + 2 * kPage, PROT_READ | PROT_WRITE, flags, -1, 0);
  return (void*)((start / kPage + 1) * kPage);
}

// A function that stores a value through its first argument, and succeeds.
#define GIVES(name, type, value, ...) \
  int name(type* out, ##__VA_ARGS__) { return *out = (value), 0; }

GIVES(cuDriverGetVersion, int, 13000)
GIVES(cudaDriverGetVersion, int, 13000)
GIVES(cudaRuntimeGetVersion, int, 13000)
GIVES(cuDeviceGetCount, int, cards)
GIVES(cuDeviceGet, int, ordinal, int ordinal)
GIVES(cuDeviceTotalMem_v2, size_t, kMemory)
GIVES(cuDeviceCanAccessPeer, int, 0)
GIVES(cuDevicePrimaryCtxRetain, intptr_t, card + 1, int card)
GIVES(cuCtxGetCurrent, intptr_t, context)
GIVES(cuCtxGetDevice, int, context ? context - 1 : 0)
GIVES(cuStreamCreate, void*, Box(context))
GIVES(cuStreamCreateWithPriority, void*, Box(context))
GIVES(cuEventCreate, void*, Box(0))
GIVES(cuEventElapsedTime_v2, float, 1)
GIVES(cuMemAlloc_v2, void*, Reserve(bytes), size_t bytes)
GIVES(cuMemHostAlloc, void*, Reserve(bytes), size_t bytes)
GIVES(cuMemAddressReserve, void*, Reserve(bytes), size_t bytes)
GIVES(cuMemCreate, uint64_t, 1)
GIVES(cuMemGetAllocationGranularity, size_t, kPage)
GIVES(cuModuleLoadData, void*, Box(0))
GIVES(cuModuleLoadDataEx, void*, Box(0))
GIVES(cuModuleLoadFatBinary, void*, Box(0))
GIVES(cuModuleGetFunction, void*, Box(0))
GIVES(cudaGetFuncBySymbol, void*, Box(0))
GIVES(cuLibraryGetKernel, void*, &ours)
GIVES(cuFuncGetAttribute, int, 32)
GIVES(cuOccupancyMaxActiveBlocksPerMultiprocessor, int, 2)
GIVES(cuOccupancyMaxActiveBlocksPerMultiprocessorWithFlags, int, 2)
GIVES(cudnnCreate, void*, Box(0))
GIVES(cublasCreate_v2, void*, Box(0))
GIVES(cublasLtCreate, void*, Box(0))

// By attribute, those of an RTX 4090.
static const int kAttributes[160] = {
    [1] = 1024,   [2] = 1024,    [3] = 1024,     [4] = 64,      [5] = INT32_MAX, [6] = 65535,
    [7] = 65535,  [8] = 48 << 10, [10] = 32,     [12] = 65536,  [13] = 2520000,  [16] = 128,
    [36] = 10501000, [37] = 384, [38] = 72 << 20, [39] = 1536,  [41] = 1,        [75] = 8,
    [76] = 9,     [81] = 100 << 10, [82] = 65536, [97] = 99 << 10, [102] = 1,    [106] = 24,
    [111] = 1024, [115] = 1};
GIVES(cuDeviceGetAttribute, int, which < 160 ? kAttributes[which] : 0, int which)

int cuDeviceGetName(char* out) { return strcpy(out, "A mock card"), 0; }
int cuDeviceGetPCIBusId(char* out, int size, int card) { return strcpy(out, "0000:01:00.0"), out[6] += card, 0; }
int cuMemGetInfo_v2(size_t* available, size_t* whole) { return *available = *whole = kMemory, 0; }
int cuDevicePrimaryCtxGetState(int card, unsigned* flags, int* active) { return *flags = *active = 0; }
int cuCtxGetStreamPriorityRange(int* least, int* greatest) { return *least = 0, *greatest = -1, 0; }
int cuCtxSetCurrent(intptr_t wanted) { return context = wanted, 0; }
int cuStreamGetCtx(intptr_t* stream, intptr_t* out) { return *out = *stream, 0; }
int cuStreamIsCapturing(void* stream, int* out) { return *out = 0; }
int cuLaunchHostFunc(void* stream, void (*function)(void*), void* data) { return function(data), 0; }
int cuLibraryLoadData(void** out, const char* image) { return *out = Box(0), memcmp(image, "\177ELF", 4) ? kInvalidImage : 0; }
int cuGetErrorName(int error, const char** out) { return *out = "an error of the mock", 0; }
int cuGetErrorString(int error, const char** out) { return cuGetErrorName(error, out); }
void* __cudaRegisterFatBinary() { return Box(0); }
size_t cudnnGetVersion() { return 99900; }
int cudnnGetProperty(int part, int* out) { return *out = (int[]){9, 99, 0}[part], 0; }

int cuModuleGetGlobal_v2(void** out, size_t* bytes) {
  if (bytes) *bytes = 32 * kPage;
  if (out) *out = Reserve(32 * kPage);
  return 0;
}

int cuPointerGetAttribute(void* out, int which) {
  enum { kContext = 1, kMemoryType = 2, kOrdinal = 9, kOnCard = 2 };
  if (which == kContext) return cuCtxGetCurrent(out);
  if (which == kMemoryType) *(int*)out = kOnCard;
  return which == kOrdinal ? cuCtxGetDevice(out) : 0;
}

#define COPIES(name) \
  int name(void* to, const void* from, size_t bytes) { return memmove(to, from, bytes), 0; }
COPIES(cuMemcpyAsync)
COPIES(cuMemcpyHtoD_v2)
COPIES(cuMemcpyHtoDAsync_v2)
COPIES(cuMemcpyDtoDAsync_v2)
COPIES(cuMemcpyDtoH_v2)

// XLA fetches a loop's condition as one byte.
int cuMemcpyDtoHAsync_v2(char* to, const void* from, size_t bytes) {
  if (bytes == 1) return *to = truths[context - 1] > 0 && truths[context - 1]--, 0;
  return cuMemcpyAsync(to, from, bytes);
}

int cuLaunchKernel(void* kernel, int x, int y, int z, int tx, int ty, int tz, int shared, intptr_t* stream) {
  if (kernel != &ours) return 0;
  if (stream && *stream == context) ++launched[context - 1];
  else ++astray;
  return 0;
}
