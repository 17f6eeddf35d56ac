// A member's legs, one after another. It is one flat loop, so a warp's threads take their attempts
// together whichever rows they are at.

template <class Real>
DEVICE void Walk(const Arguments& arguments, double mode) {
  const Member m = {arguments, Slot(), kSlotBytes};
  if (m.number >= arguments.members || m.At(kMode, 0) != mode) return;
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
