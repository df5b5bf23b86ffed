// From packed replies to a vector in one pass: each chunk is unpacked, decoded, taken out of the
// field and scaled while it is in the cache.
#include "chunks.h"

namespace lcc::cpu {
namespace {

template <int kDigits, class Real>
void scale_run(const Primes& primes, const Residue* digits, const OutOfRun run, int64_t size,
               Real* out) {
  double radix[kDigits];
  for (int d = 0; d < kDigits; ++d) radix[d] = primes.at[d].p;
  vectorised([=, per_unit = 1 / run.unit] {
    for (int64_t i = 0; i < size; ++i) {
      Wide value{0, 0};
      for (int d = kDigits - 1; d >= 0; --d) {
        const Residue digit = digits[d * kChunk + i];
        // One double holds four digits exactly.
        value = kDigits <= 4 ? Wide{0, value.low * radix[d] + digit} : value.then(radix[d], digit);
      }
      out[i] = static_cast<Real>(value.real(run, per_unit));
    }
  });
}

// The real numbers among the vector's entries from `start` to `stop`.
template <class Real>
void scale(const Primes& primes, const std::vector<Residue>& weights, Input vector, int64_t start,
           int64_t stop, const Reals<Real>& reals) {
  constexpr decltype(&scale_run<1, Real>) kByDigits[kMostDigits] = {
      scale_run<1, Real>, scale_run<2, Real>, scale_run<3, Real>,
      scale_run<4, Real>, scale_run<5, Real>, scale_run<6, Real>};
  const int count = std::min(primes.count, kMostDigits);
  const int64_t end = std::min(stop - reals.first, reals.runs.empty() ? 0 : reals.runs.back().stop);
  for (int64_t at = std::max<int64_t>(0, start - reals.first); at < end;) {
    const OutOfRun& run = *run_at(reals.runs.data(), static_cast<int64_t>(reals.runs.size()), at);
    const int64_t size = std::min(end, run.stop) - at;
    Residue digits[kMostDigits * kChunk];
    find_digits(primes, count, weights.data(), {vector.data + reals.first + at, vector.stride},
                size, digits);
    kByDigits[count - 1](primes, digits, run, size, reals.data + at);
    at += size;
  }
}

}  // namespace

template <class Real>
void recover(const Context& context, const Combination& c, Output vector,
             const Reals<Real>& reals) {
  const Primes& primes = context.primes;
  const int64_t count = static_cast<int64_t>(c.sources.size());
  const std::vector<Residue> weights = digit_weights(primes, std::min(primes.count, kMostDigits));
  const double cost = primes.count * (count + c.results * (count + 12)) / 48.0;
  ranges_of_chunks(context.threads, c.length, cost, [&](int64_t begin, int64_t end) {
    std::vector<Residue> replies(count * kChunk);
    std::vector<const Residue*> rows(count);
    for (int64_t k = 0; k < count; ++k) rows[k] = &replies[k * kChunk];
    for (int64_t start = begin; start < end; start += kChunk) {
      const int64_t size = std::min(kChunk, end - start);
      for (int prime = 0; prime < primes.count; ++prime) {
        for (int64_t k = 0; k < count; ++k) {
          unpack_run(c.sources[k][prime] + packed_words(start), &replies[k * kChunk], size);
        }
        for (int64_t result = 0; result < c.results; ++result) {
          microkernels().weigh({c.weights[prime] + result * count, rows.data(), count, size,
                                vector[prime] + result * c.length + start, false,
                                primes.at[prime]});
        }
      }
      for (int64_t at = start; at < c.results * c.length; at += c.length) {
        scale(primes, weights, {vector.data, vector.stride}, at, at + size, reals);
      }
    }
  });
}

template void recover(const Context&, const Combination&, Output, const Reals<float>&);
template void recover(const Context&, const Combination&, Output, const Reals<double>&);

}  // namespace lcc::cpu
