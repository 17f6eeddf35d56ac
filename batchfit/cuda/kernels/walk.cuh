// A member's legs, one after another. It is one flat loop, so a warp's threads take their attempts
// together whichever rows they are at.

constexpr int kGroup = 256;

// This thread's member, or -1. Those of one mode move up to the first threads of their group, because
// a warp with one busy thread takes as long as a full one. Modes are compared as integers, for speed.
DEVICE Long MemberIn(const Arguments& arguments, double mode) {
  const Long first = Slot() / kGroup * kGroup;
  int before = Slot() - first;
  ROLLED for (Long number = first; number < first + kGroup && number < arguments.members; ++number) {
    const double own = Member{arguments, number, 0}.At(kMode, 0);
    if (__double_as_longlong(own) == __double_as_longlong(mode) && before-- == 0) return number;
  }
  return -1;
}

template <class Real>
DEVICE void Walk(const Arguments& arguments, double mode) {
  const Member m = {arguments, MemberIn(arguments, mode), kSlotBytes};
  if (m.number < 0) return;
  constexpr int kPitch = kValues + kDirections, kHalf = kSize + kDirections * kPitch;
  const Strip<Real> kept = m.Workspace<Real>(0);
  Strip<Real> from = kept + kKept, to = from + kHalf;
  int leg = -1, row = kRows, count = 0, attempts = 0;
  while (row < kRows || ++leg < kLegs) {
    if (row == kRows) {
      row = 0, count = m.At(kX, leg) > 1 ? int(m.At(kX, leg)) : 1;
      ROLLED for (int i = 0; i < 2 * kHalf; ++i) kept[kKept + i] = 0;
      ROLLED for (int d = 0; d < kDirections; ++d) {
        const int seed = kSize + d * kPitch + kValues + d;
        from[seed] = to[seed] = 1;
      }
      Leg(m, leg, 0, kept, from, to);
    }
    Attempt(m, leg, leg * kRows + row, kept, from, to);
    ROLLED for (int d = 0; d < kDirections; ++d)
      Tangent(m, leg, 0, kept, from + (kSize + d * kPitch), to + (kSize + d * kPitch));
    ++attempts;
    const Strip<Real> earlier = from;
    from = to, to = earlier;
    if (from[0] == 0) continue;
    do {  // the last row also fills those after it
      const int first = (leg * kRows + row) * (1 + kDirections) * kValues;
      ROLLED for (int d = 0; d <= kDirections; ++d)
        FOR(i, 0, kValues) m.At(kOut, first + d * kValues + i) = from[d ? kSize + (d - 1) * kPitch + i : kSize - kValues + i];
    } while (++row >= count && row < kRows);
  }
  m.At(kReport, 0) = attempts;
}

KERNEL(walk_single) { Walk<float>(arguments, kSingle); }
KERNEL(walk_double) { Walk<double>(arguments, kDouble); }
