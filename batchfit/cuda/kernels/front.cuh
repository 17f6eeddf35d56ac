// The frontal Cholesky factorisation of tapes/kernel/front.h, for a team.
//
// The front is the lower triangle of [J r]'[J r] over a window's nodes, the border and the residual.

constexpr int kBand = kSpan * kBlock, kLater = kBand - kBlock, kLast = kBand + kBorder, kRows = kLast + 1;

DEVICE float InverseRoot(float x) { return rsqrtf(x); }
DEVICE double InverseRoot(double x) { return rsqrt(x); }

template <class Real>
struct Front {
  static constexpr Real kZero = -0.0;  // which a compiler may drop from a sum
  Real matrix[kRows * (kRows + 1) / 2];
  Real diagonal[kRows], gradient[kRows];  // of J'J and J'r themselves
  Real inverse[kRows];                    // of each pivot's root; zero for an unknown that is held

  DEVICE Real& At(int r, int c) { return matrix[r * (r + 1) / 2 + c]; }

  DEVICE void Clear() {
    EACH(k, 0, kRows * (kRows + 1) / 2) matrix[k] = kZero;
    EACH(k, 0, kRows) diagonal[k] = gradient[k] = kZero;
    Sync();
  }

  DEVICE void Add(int r, int c, Real sum) {
    At(r, c) += sum;
    if (r == c) diagonal[c] += sum;
    if (r == kLast) gradient[c] += sum;
  }

  // The first node leaves, and an empty one enters. Each node's loops have constant bounds, without
  // which the compiler for sm_120 leaves them rolled, and the front in memory.
  template <int First = 0>
  DEVICE void Shift() {
    EACH(k, 0, (kRows - First) * kBlock) {
      const int r = First + k / kBlock, c = First + k % kBlock;
      if (c > r) continue;
      const bool enters = c >= kLater || (r >= kLater && r < kBand);
      At(r, c) = enters ? kZero : At(r < kBand ? r + kBlock : r, c + kBlock);
    }
    EACH(c, First, First + kBlock) {
      diagonal[c] = c < kLater ? diagonal[c + kBlock] : kZero;
      gradient[c] = c < kLater ? gradient[c + kBlock] : kZero;
    }
    Sync();
    if constexpr (First < kLater) Shift<First + kBlock>();
  }

  // Eliminates the unknowns from First to End. The later rows get their gains in those columns.
  // `sides` is the operand that says where the unknowns stand, from its entry `place` on, or -1.
  template <int First, int End>
  DEVICE void Eliminate(const Member& m, int sides, int place, Real damping, Real& curvature) {
    FOR(c, First, End) {
      const Real side = sides < 0 ? 0 : m.At(sides, place + c - First);
      const bool held = sides >= 0 && (side == Real(kFixed) || side * gradient[c] < 0);
      curvature = diagonal[c] > curvature ? diagonal[c] : curvature;
      const Real root = held ? 0 : InverseRoot(Reduced<First>(c, c, c) + damping);
      if (Rank() == 0) inverse[c] = root;
      EACH(r, First, kRows) if (r > c) At(r, c) = Reduced<First>(r, c, c) * root;
      Sync();
    }
    // Two rows of the triangle that is left make one of a rectangle, which shares out evenly.
    constexpr int kLeft = kRows - End;
    EACH(k, 0, kLeft * (kLeft + 1) / 2) {
      const int a = k / (kLeft + 1), b = k % (kLeft + 1);
      const int r = End + (b <= a ? a : kLeft - 1 - a), c = End + (b <= a ? b : b - a - 1);
      At(r, c) = Reduced<First>(r, c, End);
    }
    Sync();
    EACH(r, End, kRows) FOR(back, 1, End - First + 1) {
      const int c = End - back;
      Real sum = At(r, c);
      FOR(j, kAlone ? First : c + 1, End) if (j > c) sum -= At(r, j) * At(j, c);
      At(r, c) = sum * inverse[c];
    }
    Sync();
  }

  template <int First>
  DEVICE Real Reduced(int r, int c, int end) {
    Real sum = At(r, c);
    FOR(j, First, end) sum -= At(r, j) * At(c, j);
    return sum;
  }
};
