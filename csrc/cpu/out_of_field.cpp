// From residues back to numbers, by way of their digits.
#include <atomic>
#include <cmath>

#include "chunks.h"

namespace lcc::cpu {

void find_digits(const Primes& primes, int count, const Residue* weights, Input in, int64_t size,
                 Residue* digits) {
  const Residue* rows[kMaxPrimes];
  for (int i = 0; i < count; ++i) {
    rows[i] = in[i];
    microkernels().weigh(
        {weights + i * count, rows, i + 1, size, digits + i * kChunk, false, primes.at[i]});
    rows[i] = digits + i * kChunk;
  }
}

namespace {

// Calls visit(start, size, digits) for each chunk.
template <class Visit>
void with_digits(const Context& context, Input in, int64_t length, const Visit& visit) {
  const int count = context.primes.count;
  const std::vector<Residue> weights = digit_weights(context.primes, count);
  in_chunks(context.threads, length, 0.03 * count * (count + 8), [&](int64_t start, int64_t size) {
    thread_local std::vector<Residue> digits(kMaxPrimes * kChunk);
    find_digits(context.primes, count, weights.data(), {in.data + start, in.stride}, size,
                digits.data());
    visit(start, size, digits.data());
  });
}

template <class Number>
void horner(const Primes& primes, const Residue* digits, Number* values, int64_t size) {
  std::fill_n(values, size, 0);
  for (int i = primes.count - 1; i >= 0; --i) {
    vectorised([=, p = static_cast<Number>(primes.at[i].p), digit = digits + i * kChunk] {
      for (int64_t j = 0; j < size; ++j) values[j] = values[j] * p + static_cast<Number>(digit[j]);
    });
  }
}

}  // namespace

void to_float(const Context& context, Input in, double* values, int64_t length) {
  with_digits(context, in, length, [&](int64_t start, int64_t size, const Residue* digits) {
    horner(context.primes, digits, values + start, size);
  });
}

bool to_int(const Context& context, Input in, int64_t* values, int64_t length) {
  std::atomic<bool> fits{true};
  with_digits(context, in, length, [&](int64_t start, int64_t size, const Residue* digits) {
    uint64_t wrapped[kChunk];
    double rough[kChunk];
    horner(context.primes, digits, wrapped, size);
    horner(context.primes, digits, rough, size);
    // A value that wrapped is at least 2^64 away from its estimate.
    for (int64_t j = 0; j < size; ++j) {
      values[start + j] = static_cast<int64_t>(wrapped[j]);
      if (std::fabs(rough[j] - static_cast<double>(values[start + j])) > 0x1p62) fits = false;
    }
  });
  return fits;
}

}  // namespace lcc::cpu
