// Sums the terms' costs and their gradients. A tape adds its window's share to theta's, which come
// first, and to its nodes'.
//
// Windows that are kSpan nodes apart share no node. So a block takes them together, and every sum
// has a fixed order.

struct Shares {
  const Member& m;
  double* theta;
  int first;
  DEVICE double& operator[](int k) const { return k < kBorder ? theta[k] : m.At(kOut, first + k - kBorder); }
};

KERNEL(gradient) {
  const Member m = {arguments, Slot(), kDoubleBytes};
  if (!InTeam() || m.number >= arguments.members || m.At(kMode, 0) == kIdle) return;
  ROLLED for (int i = Rank(); i < kNodes * kBlock; i += kTeam) m.At(kOut, i) = 0;
  Begin(m);
  double cost = 0, sums[kBorder + 1] = {};
  ROLLED for (int first = 0; first < kSpan; ++first) {
    ROLLED for (int node = first + kSpan * Rank(); node < kNodes; node += kSpan * kTeam) {
      asm volatile("" ::: "memory");  // or all that is kept moves into registers, and spills
      RunTapes(m, node, Shares{m, sums, node * kBlock}, cost);
    }
    Sync();
  }
  FOR(k, 0, kBorder) {
    const double total = TeamSum(sums[k]);
    if (Rank() == 0) m.At(kOutTheta, k) = total;
  }
  cost = TeamSum(cost);
  if (Rank() == 0) m.At(kReport, 0) = cost;
}
