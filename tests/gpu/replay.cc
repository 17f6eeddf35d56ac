// Runs one launch from a file, and writes the buffers back: see Replayed in rigs.py.
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include <thread>
#include <vector>

#define LARGEST_TEAM 1024
#define __shared__ static
static pthread_barrier_t barrier;
inline void __syncthreads() { pthread_barrier_wait(&barrier); }
using Kernel = void (*)(const void*);

// The kernels go here.

int main(int, char** words) {
  const Kernel kernel = kKernels[atoi(words[2])];
  const unsigned blocks = atoi(words[3]), threads = atoi(words[4]), together = atoi(words[5]);
  FILE* file = fopen(words[1], "rb");
  std::vector<int64_t> arguments(3);
  fread(arguments.data(), 8, 3, file);
  const int count = arguments[2];
  arguments.resize(3 + 4 * count);
  fread(arguments.data() + 3, 8, 4 * count, file);
  for (int64_t* operand = &arguments[3]; operand < arguments.data() + arguments.size(); operand += 4) {
    operand[0] = int64_t(malloc(operand[1]));
    fread((void*)operand[0], 1, operand[1], file);
  }
  fclose(file);

  pthread_barrier_init(&barrier, nullptr, threads);
  for (unsigned block = 0; block < blocks; ++block) {
    std::vector<std::thread> team;
    for (unsigned thread = 0; thread < threads; ++thread) {
      auto run = [&, thread] { blockIdx.x = block, threadIdx.x = thread, kernel(arguments.data()); };
      if (together) team.emplace_back(run);
      else run();
    }
    for (std::thread& each : team) each.join();
  }

  file = fopen(words[1], "wb");
  for (int64_t* operand = &arguments[3]; operand < arguments.data() + arguments.size(); operand += 4) {
    fwrite((void*)operand[0], 1, operand[1], file);
    free((void*)operand[0]);
  }
  return fclose(file);
}
