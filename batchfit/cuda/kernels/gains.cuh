// What back substitution needs of an eliminated node. The gains are most of an iteration's traffic,
// so in float32 the band's rows are kept in 16 bits, as in tapes/kernel/gains.h.

template <class Real>
struct Gains {
  static constexpr bool kPacked = sizeof(Real) == 4;
  static constexpr int kWidth = kPacked ? kBlock / 2 + 1 : kBlock;  // a bound, and then the entries
  static constexpr int kBandSize = kLater * kWidth, kSize = kBandSize + (kBorder + 1) * kBlock;

  Strip<Real> values;

  DEVICE Strip<unsigned> Words() const { return {reinterpret_cast<unsigned*>(values.first)}; }

  DEVICE void Keep(Front<Real>& front) const {
    EACH(r, 0, kLater) {
      if constexpr (kPacked) {
        float largest = 1e-25f;
        FOR(c, 0, kBlock) largest = fmaxf(largest, fabsf(front.At(kBlock + r, c)));
        const unsigned bound = (__float_as_uint(largest) + 0x18000) & 0xffff0000;
        const float scale = __fdividef(32768, __uint_as_float(bound));
        FOR(k, 0, kWidth) {
          const unsigned high = k ? Rounded(front, r, 2 * k - 1, scale) << 16 : bound;
          Words()[r * kWidth + k] = high | (Rounded(front, r, 2 * k, scale) & 0xffff);
        }
      } else {
        FOR(c, 0, kBlock) values[r * kWidth + c] = front.At(kBlock + r, c);
      }
    }
    EACH(k, 0, (kBorder + 1) * kBlock) values[kBandSize + k] = front.At(kBand + k / kBlock, k % kBlock);
    Sync();
  }

  // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
  static DEVICE unsigned Rounded(Front<Real>& front, int r, int c, float scale) {
    return c < kBlock ? __float_as_uint(front.At(kBlock + r, c) * scale + 12582912.0f) : 0;
  }

  // Entry c of the node's solution. `known` has that of the front's other rows.
  DEVICE Real Substitute(int c, const Real* known) const {
    Real sum = values[kBandSize + kBorder * kBlock + c];
    FOR(r, 0, kBorder) sum -= values[kBandSize + r * kBlock + c] * known[kBand + r];
    FOR(r, 0, kLater) {
      if constexpr (kPacked) {
        const unsigned word = Words()[r * kWidth + (c + 1) / 2];
        const float unit = __uint_as_float(Words()[r * kWidth] & 0xffff0000) * 0x1p-31f;
        sum -= float(int(c % 2 ? word & 0xffff0000 : word << 16)) * (unit * known[kBlock + r]);
      } else {
        sum -= values[r * kWidth + c] * known[kBlock + r];
      }
    }
    return sum;
  }
};
