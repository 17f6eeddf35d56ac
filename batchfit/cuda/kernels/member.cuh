// One member as the kernels see it: its operands, its workspace, and the team that works on it.
//
// With kAlone a team is one thread, its loops are unrolled and its arrays are registers. Otherwise it
// is a block, which shares the loops and the arrays. All that follows is written once for both.

#ifndef BATCHFIT_HOST
#define DEVICE __device__ __forceinline__
#define KERNEL(name) \
  extern "C" __global__ void __launch_bounds__(kThreads) name(const __grid_constant__ Arguments arguments)
#define LARGEST_TEAM 1024
#if ALONE
#define UNROLL _Pragma("unroll")
#else
#define UNROLL _Pragma("unroll 2")
#endif
#define ROLLED _Pragma("unroll 1")
#endif

#if ALONE
#define SHARED
#else
#define SHARED __shared__
#endif

#define FOR(i, begin, end) UNROLL for (int i = (begin); i < (end); ++i)
#define EACH(i, begin, end) UNROLL for (int i = (begin) + Rank(); i < (end); i += kTeam)

using Long = long long;
constexpr bool kAlone = ALONE;
constexpr int kTeam = kAlone ? 1 : kThreads < LARGEST_TEAM ? kThreads : LARGEST_TEAM;
constexpr double kIdle = 0, kSingle = 1, kDouble = 2, kFixed = 2;  // as in term.py

// As launcher.cc fills them in. Entry i of member m is data[m * stride + i * step].
struct Operand {
  double* data;
  Long bytes, stride, step;
};
struct Arguments {
  Long members, slots, operands;
  Operand operand[kOperands];
};

DEVICE int Rank() { return kTeam == 1 ? 0 : threadIdx.x; }
DEVICE Long Slot() { return kAlone ? Long(blockIdx.x) * kThreads + threadIdx.x : blockIdx.x; }
DEVICE bool InTeam() { return kAlone || threadIdx.x < kTeam; }

DEVICE void Sync() {
  if constexpr (kTeam > 1) __syncthreads();
}

// Added in a fixed order, so that a run repeats exactly. Only the first thread gets it.
DEVICE double TeamSum(double own) {
  SHARED double parts[kTeam];
  parts[Rank()] = own;
  Sync();
  if (Rank() == 0) FOR(k, 1, kTeam) own += parts[k];
  Sync();
  return own;
}

// Part of a slot's workspace. The kTile slots of a warp are interleaved, so it reads whole lines.
template <class T>
struct Strip {
  T* first;
  DEVICE T& operator[](Long i) const { return first[i * kTile]; }
  DEVICE Strip operator+(Long i) const { return {first + i * kTile}; }
};

struct Member {
  const Arguments& arguments;
  Long number, slot_bytes;

  DEVICE double& At(int operand, int i) const {
    const Operand& o = arguments.operand[operand];
    return o.data[number * o.stride + Long(i) * int(o.step)];
  }

  template <class T>
  DEVICE Strip<T> Workspace(Long offset) const {
    char* const base = reinterpret_cast<char*>(arguments.operand[kWorkspace].data);
    return {reinterpret_cast<T*>(base + (Slot() / kTile * slot_bytes + offset) * kTile) + Slot() % kTile};
  }

  // What is the same in every window. In the cache it leaves the registers to the front.
  DEVICE Strip<double> Kept() const { return Workspace<double>(0); }
};

// A tape holds 64 bits as two whole numbers below 2^32: see bits.py.
DEVICE unsigned Half(double x) { return x >= 0 && x < 4294967296.0 ? unsigned(x) : 0; }
DEVICE double high_half(double x) { return unsigned(__double_as_longlong(x) >> 32); }
DEVICE double low_half(double x) { return unsigned(__double_as_longlong(x)); }
DEVICE double common_bits(double a, double b) { return Half(a) & Half(b); }
DEVICE double from_halves(double high, double low) {
  return __longlong_as_double(Long((unsigned long long)Half(high) << 32 | Half(low)));
}

// The tapes follow. Section S has a term's windows, their Tape, and the Products of its entries.
template <int S>
struct Section;
DEVICE void Prologue(const Member& m);

template <int S>
DEVICE bool Reaches(int node) {
  return node >= Section<S>::kFirst && node < Section<S>::kFirst + Section<S>::kCount;
}

DEVICE void Begin(const Member& m) {
  if (Rank() == 0) Prologue(m);
  Sync();
}

// Runs the windows that start at a node.
template <int S = 0, class Target>
DEVICE void RunTapes(const Member& m, int node, Target target, double& cost) {
  if constexpr (S < kSections) {
    if (Reaches<S>(node)) Section<S>::Tape(m, node, target, cost);
    RunTapes<S + 1>(m, node, target, cost);
  }
}

// For a section with too many products to write out. A sum is a row and a column, and a pair is
// two entries, in 16 bits each.
template <class Real, class Front, class Entries>
DEVICE void Gather(Front& front, Entries entries, int count, const unsigned* sums, const unsigned* starts,
                   const unsigned* pairs) {
  ROLLED for (int k = Rank(); k < count; k += kTeam) {
    Real sum = 0;
    for (unsigned p = starts[k]; p < starts[k + 1]; ++p) sum += entries[pairs[p] >> 16] * entries[pairs[p] & 0xffff];
    front.Add(sums[k] >> 16, sums[k] & 0xffff, sum);
  }
}
