// Stands in for NVIDIA's driver. Its "cubin" is the path of a host build, which it runs over the grid
// that it is given. The tests read and set its variables.
#include <dlfcn.h>

#include <atomic>

using Launch = int (*)(void*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*, void**,
                       void**);
struct Kernel {
  void* function;
  Launch launch;
};

extern "C" {
int version = 13000, load_status = 0, failing_launch = -1, launch_status = 0, most_members = 0;
std::atomic<int> launches;

int cuInit(unsigned flags) { return flags ? 1 : 0; }
int cuDriverGetVersion(int* out) { return *out = version, 0; }
int cuDeviceGetCount(int* out) { return *out = 1, 0; }
int cuDeviceGet(int* out, int ordinal) { return *out = 7, ordinal ? 101 : 0; }

int cuDeviceGetAttribute(int* out, int attribute, int device) {
  *out = attribute == 75 ? 8 : 9;
  return device != 7 ? 101 : attribute == 75 || attribute == 76 ? 0 : 1;
}

int cuLibraryLoadData(void** out, const void* code, void*, void**, unsigned options, void*, void**, unsigned more) {
  *out = dlopen(static_cast<const char*>(code), RTLD_NOW);
  return load_status ? load_status : options || more ? 1 : *out ? 0 : 200;
}

int cuLibraryGetKernel(Kernel** out, void* library, const char* name) {
  *out = new Kernel{dlsym(library, name), Launch(dlsym(library, "launch"))};
  return (*out)->function ? 0 : 500;
}

int cuLaunchKernel(Kernel* kernel, unsigned x, unsigned y, unsigned z, unsigned threads, unsigned ty, unsigned tz,
                   unsigned shared, void* stream, void** parameters, void** extra) {
  if (!x || y * z * ty * tz != 1 || !threads || threads % 32 || threads > 1024 || shared || extra) return 1;
  if (launches++ == failing_launch) return launch_status;
  const long long members = *static_cast<long long*>(parameters[0]);
  most_members = members > most_members ? members : most_members;
  return kernel->launch(kernel->function, x, y, z, threads, ty, tz, shared, stream, parameters, extra);
}
}
