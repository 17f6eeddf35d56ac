// One damped Gauss-Newton step for each member: a sweep that assembles and eliminates, and one back.
//
// A thread that is alone runs each tape as it needs it. A block runs them for kTeam nodes at once,
// one in each thread, and leaves the entries in its workspace.

template <class Real, int S = 0>
DEVICE void Assemble(const Member& m, Front<Real>& front, int node, Strip<Real> ready, double& cost) {
  if constexpr (S < kSections) {
    if (Reaches<S>(node)) {
      if constexpr (kAlone) {
        Real entries[kEntries];
        Section<S>::Tape(m, node, entries + 0, cost);
        Section<S>::template Products<Real>(front, entries + 0);
      } else {
        Section<S>::template Products<Real>(front, ready);
      }
      Sync();
    }
    Assemble<Real, S + 1>(m, front, node, ready, cost);
  }
}

// Solves (J'J + damping) solution = J'r. The step is minus that.
template <class Real, Long SlotBytes>
DEVICE void Step(const Arguments& arguments, Long number) {
  constexpr Long kReady = kAlone ? 0 : kThreads * kEntries;
  static_assert(8 * kKept + sizeof(Real) * (kReady + Long(kNodes) * Gains<Real>::kSize) <= SlotBytes);
  const Member m = {arguments, number, SlotBytes};
  const Strip<Real> ready = m.Workspace<Real>(8 * kKept), gains = ready + kReady;
  const Real damping = m.At(kDamping, 0);
  SHARED Front<Real> front;
  SHARED Real solution[kRows];
  Real curvature = 0;
  double cost = 0;

  Begin(m);
  front.Clear();
  ROLLED for (int node = 0; node < kNodes; ++node) {
    if (!kAlone && node % kTeam == 0) RunTapes(m, node + Rank(), ready + Rank() * kEntries, cost);
    front.Shift();
    Assemble(m, front, node, ready + node % kTeam * kEntries, cost);
    front.template Eliminate<0, kBlock>(m, kSideX, node * kBlock, damping, curvature);
    Gains<Real>{gains + Long(node) * Gains<Real>::kSize}.Keep(front);
  }
  front.template Eliminate<kBand, kLast>(m, kSideTheta, 0, damping, curvature);

  Real length = 0;
  EACH(r, 0, kLast) {
    solution[r] = r < kBand ? 0 : front.At(kLast, r);
    length += solution[r] * solution[r];
    if (r >= kBand) m.At(kOutTheta, r - kBand) = -solution[r];
  }
  Sync();
  ROLLED for (int node = kNodes - 1; node >= 0; --node) {
    const Gains<Real> own = {gains + Long(node) * Gains<Real>::kSize};
    double moved[kAlone ? kBlock : 1];  // all loads go before the first store, and so overlap
    EACH(c, 0, kBlock) {
      const Real value = solution[c] = own.Substitute(c, solution);
      length += value * value;
      const double x = moved[kAlone ? c : 0] = m.At(kX, node * kBlock + c) - value;
      if (!kAlone) m.At(kOut, node * kBlock + c) = x;
    }
    Sync();
    EACH(c, 0, kBlock) {
      if (kAlone) m.At(kOut, node * kBlock + c) = moved[kAlone ? c : 0];
      FOR(k, 1, kSpan) solution[(kSpan - k) * kBlock + c] = solution[(kSpan - k - 1) * kBlock + c];
    }
    Sync();
  }

  const double decrease = double(damping) * TeamSum(length) - front.At(kLast, kLast);
  cost = TeamSum(cost);
  if (Rank() == 0) m.At(kReport, 0) = cost, m.At(kReport, 1) = decrease, m.At(kReport, 2) = curvature;
}

// There may be fewer slots of workspace than members.
template <class Real, Long SlotBytes>
DEVICE void Steps(const Arguments& arguments, double mode) {
  if (!InTeam() || Slot() >= arguments.slots) return;
  ROLLED for (Long number = Slot(); number < arguments.members; number += arguments.slots)
    if (Member{arguments, number, 0}.At(kMode, 0) == mode) Step<Real, SlotBytes>(arguments, number);
}

KERNEL(step_mixed) { Steps<float, kMixedBytes>(arguments, kSingle); }
KERNEL(step_double) { Steps<double, kDoubleBytes>(arguments, kDouble); }
