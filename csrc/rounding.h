// One entry of a sum on its way into the field, and one on its way out. Shared by the CPU and CUDA
// kernels. It calls no mathematical library, whose last bits differ, so all processors agree.
#pragma once

#include <cmath>
#include <vector>

#include "views.h"

namespace lcc {

// Both kinds of run reach from the previous one's `stop` to their own. Their scale is
// factor * more, since one double cannot hold every scale that a double may need.

// Entries are scaled and clamped to +-limit <= 2^62. They then get Gaussian noise of this
// `deviation` and are rounded; or with a deviation of 0, they are rounded at random.
struct IntoRun {
  int64_t stop;
  double factor, more, deviation, limit;
};

// Integers are rounded to multiples of `unit`, set to 0 if they are below `floor`, and scaled.
struct OutOfRun {
  int64_t stop;
  double factor, more, unit, floor;
};

// A vector of `exact_count` residues, then `real_count` numbers to round, then zeros. There is a
// random word for each of those numbers, and one more if they are odd in count.
template <class Real>
struct Mixed {
  Input exact;
  int64_t exact_count;
  const Real* reals;
  int64_t real_count;
  const int32_t* words;
};

// Where the entries from `first` on go, as far as the runs reach.
template <class Real>
struct Reals {
  Real* data;
  int64_t first;
  std::vector<OutOfRun> runs;
};

// The run that holds this entry. There must be one.
template <class Run>
LCC_SHARED const Run* run_at(const Run* runs, int64_t count, int64_t entry) {
  for (int64_t half = count / 2; half > 0; half = count / 2) {
    const bool later = runs[half - 1].stop <= entry;
    runs += later ? half : 0;
    count = later ? count - half : half;
  }
  return runs;
}

// Uniform between -1/2 and 1/2.
LCC_SHARED double uniform(int32_t word) { return (word + 0.5) * 0x1p-32; }

// The natural logarithm of a positive, normal number, within 1e-13.
LCC_SHARED double logarithm(double x) {
  constexpr uint64_t kRootOfHalf = 0x3FE6A09E667F3BCD, kOne = 0x3FF0000000000000;
  uint64_t bits;
  memcpy(&bits, &x, sizeof bits);
  bits += kOne - kRootOfHalf;
  const uint64_t exponent_bits = bits >> 52 | 0x4330000000000000;
  const uint64_t mantissa_bits = (bits & 0x000FFFFFFFFFFFFF) + kRootOfHalf;
  double exponent, mantissa;
  memcpy(&exponent, &exponent_bits, sizeof exponent);
  memcpy(&mantissa, &mantissa_bits, sizeof mantissa);
  const double s = (mantissa - 1) / (mantissa + 1), q = s * s, q2 = q * q;
  const double low = 1 + q * (1.0 / 3) + q2 * (1.0 / 5 + q * (1.0 / 7));
  const double high = 1.0 / 9 + q * (1.0 / 11) + q2 * (1.0 / 13 + q * (1.0 / 15));
  return (exponent - (0x1p52 + 1023)) * 0.6931471805599453 + 2 * s * (low + q2 * q2 * high);
}

struct Pair {
  double even, odd;
};

// Two standard normal numbers by Box and Muller's method, within 1e-10. None exceeds 6.8.
LCC_SHARED Pair normal_pair(int32_t first, int32_t second) {
  const double radius = sqrt(-2 * logarithm(uniform(first) + 0.5));
  // Taylor's series for a quarter of the angle, which is then doubled twice.
  const double t = uniform(second) * 1.5707963267948966, q = t * t, q2 = q * q;
  const double sine =
      t * (1 - q * (1.0 / 6) + q2 * (1.0 / 120 - q * (1.0 / 5040)) +
           q2 * q2 * (1.0 / 362880 - q * (1.0 / 39916800) + q2 * (1.0 / 6227020800)));
  const double cosine = 1 - q * 0.5 + q2 * (1.0 / 24 - q * (1.0 / 720)) +
                        q2 * q2 * (1.0 / 40320 - q * (1.0 / 3628800) + q2 * (1.0 / 479001600));
  const double s = 2 * sine * cosine, c = 1 - 2 * sine * sine;
  return {radius * (1 - 2 * s * s), radius * (2 * s * c)};
}

// A rounded entry, as the sum of at[j] * 2^(16 j). Each is at most a little over 2^15.
template <int kCount>
struct Limbs {
  int32_t at[kCount];
};

// A NaN becomes the limit. Noise is added to the fraction, since a large value would swallow it.
template <int kCount>
LCC_SHARED Limbs<kCount> rounded(double x, double noise, const IntoRun& run) {
  const double scaled = x * run.factor * run.more, capped = scaled < run.limit ? scaled : run.limit;
  const double clamped = capped > -run.limit ? capped : -run.limit;
  Limbs<kCount> limbs;
  double rest = nearbyint(clamped);
  const double carry = nearbyint(clamped - rest + noise);
  for (int j = kCount - 1; j > 0; --j) {
    const double radix = static_cast<double>(int64_t{1} << 16 * j);
    const double limb = nearbyint(rest * (1 / radix));
    limbs.at[j] = static_cast<int32_t>(limb);
    rest -= limb * radix;
  }
  limbs.at[0] = static_cast<int32_t>(rest + carry);
  return limbs;
}

// Real sums stay below 2^73, so the first six primes of a field determine them.
constexpr int kMostDigits = 6;

// The integer high * 2^32 + low, built by Horner's rule without rounding.
struct Wide {
  double high, low;

  LCC_SHARED Wide then(double radix, Residue digit) const {
    const double sum = low * radix + digit, carry = nearbyint(sum * 0x1p-32);
    return {high * radix + carry, sum - carry * 0x1p32};
  }

  // `unit` is a power of two up to 2^32.
  LCC_SHARED double real(const OutOfRun& run, double per_unit) const {
    const double value = high * 0x1p32 + nearbyint(low * per_unit) * run.unit;
    return (fabs(value) < run.floor ? 0 : value) * run.factor * run.more + 0.0;  // Never -0.
  }
};

}  // namespace lcc
