// Sums the terms' costs, or else writes the outputs of one term's windows.

struct Outputs {
  const Member& m;
  int first;
  DEVICE double& operator[](int k) const { return m.At(kOut, first + k); }
};

KERNEL(evaluate) {
  const Member m = {arguments, Slot(), kDoubleBytes};
  if (!InTeam() || m.number >= arguments.members || m.At(kMode, 0) == kIdle) return;
  Begin(m);
  double cost = 0;
  ROLLED for (int node = Rank(); node < kNodes; node += kTeam) {
    asm volatile("" ::: "memory");  // or all that is kept moves into registers, and spills
    RunTapes(m, node, Outputs{m, (node - Section<0>::kFirst) * kOutputs}, cost);
  }
  cost = TeamSum(cost);
  if (Rank() == 0) m.At(kReport, 0) = cost;
}
