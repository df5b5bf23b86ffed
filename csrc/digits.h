// Garner's mixed-radix form of the Chinese remainder theorem: value = d0 + p0 (d1 + p1 (d2 + ...)).
// Centred digits give the signed value directly. A digit is a weighing of at most 64 numbers below
// 2^12, so its sum stays below p * 2^17.
#pragma once

#include "views.h"

namespace lcc {

inline int32_t inverse(int32_t x, Modulus m) {
  int32_t result = 1;
  for (int32_t exponent = m.p - 2; exponent > 0; exponent /= 2, x = reduce(x * x, m)) {
    if (exponent % 2) result = reduce(result * x, m);
  }
  return result;
}

// For the first `count` primes. Row i gives digit i from the digits before it, then residue i.
inline std::vector<Residue> digit_weights(const Primes& primes, int count) {
  std::vector<Residue> weights(count * count);
  for (int i = 0; i < count; ++i) {
    const Modulus m = primes.at[i];
    Residue* row = weights.data() + i * count;
    int32_t radix = 1;
    for (int j = 0; j < i; ++j) {
      row[j] = static_cast<Residue>(-radix);
      radix = reduce(radix * primes.at[j].p, m);
    }
    row[i] = 1;
    const int32_t scale = inverse(radix, m);
    for (int j = 0; j <= i; ++j) row[j] = reduce(row[j] * scale, m);
  }
  return weights;
}

}  // namespace lcc
