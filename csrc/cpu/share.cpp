// From a vector to its packed shares in one pass: each chunk is scaled, dithered, rounded, encoded
// and packed while it is in the cache. The weighted sum of four limbs is below p * 2^17.
#include "chunks.h"

namespace lcc::cpu {
namespace {

// The noise of `size` numbers from `first` on. Returns where it starts in `room`.
const double* draw(const int32_t* words, int64_t first, int64_t size, double deviation,
                   double* room) {
  const int64_t odd = first % 2, pairs = (odd + size + 1) / 2;
  words += first - odd;
  vectorised([=] {
    if (deviation == 0) {
      for (int64_t i = 0; i < 2 * pairs; ++i) room[i] = uniform(words[i]);
      return;
    }
    for (int64_t i = 0; i < pairs; ++i) {
      const Pair pair = normal_pair(words[2 * i], words[2 * i + 1]);
      room[2 * i] = deviation * pair.even;
      room[2 * i + 1] = deviation * pair.odd;
    }
  });
  return room + odd;
}

template <int kCount, class Real>
void round_run(const Primes& primes, const Real* x, const double* noise, const IntoRun run,
               int64_t size, Output outs) {
  int32_t limbs[kCount][kChunk];
  vectorised([=, &limbs] {
    for (int64_t i = 0; i < size; ++i) {
      const Limbs<kCount> own = rounded<kCount>(x[i], noise[i], run);
      for (int j = 0; j < kCount; ++j) limbs[j][i] = own.at[j];
    }
  });
  for (int prime = 0; prime < primes.count; ++prime) {
    const Modulus m = primes.at[prime];
    Limbs<kCount> radix{{1}};
    for (int j = 1; j < kCount; ++j) radix.at[j] = reduce(radix.at[j - 1] * (1 << 16), m);
    vectorised([=, &limbs, out = outs[prime]] {
      for (int64_t i = 0; i < size; ++i) {
        int32_t sum = limbs[0][i];
        for (int j = 1; j < kCount; ++j) sum += limbs[j][i] * radix.at[j];
        out[i] = reduce(sum, m);
      }
    });
  }
}

// The vector's residues from `start` on.
template <class Real>
void embed(const Primes& primes, const Mixed<Real>& v, const std::vector<IntoRun>& runs,
           int64_t start, int64_t size, Output out) {
  const int64_t exact = std::clamp<int64_t>(v.exact_count - start, 0, size);
  const int64_t filled = std::clamp<int64_t>(v.exact_count + v.real_count - start, 0, size);
  for (int prime = 0; prime < primes.count; ++prime) {
    if (exact) std::copy_n(v.exact[prime] + start, exact, out[prime]);
    std::fill(out[prime] + filled, out[prime] + size, 0);
  }
  for (int64_t done = exact; done < filled;) {
    const int64_t first = start + done - v.exact_count;
    const IntoRun& run = *run_at(runs.data(), static_cast<int64_t>(runs.size()), first);
    const int64_t count = std::min(filled - done, run.stop - first);
    double room[kChunk + 2];
    const double* noise = draw(v.words, first, count, run.deviation, room);
    const auto round = run.limit <= 0x1p15   ? round_run<1, Real>
                       : run.limit <= 0x1p47 ? round_run<3, Real>
                                             : round_run<4, Real>;
    round(primes, v.reals + first, noise, run, count, {out.data + done, out.stride});
    done += count;
  }
}

}  // namespace

template <class Real>
void share(const Context& context, const Mixed<Real>& vector, const std::vector<IntoRun>& runs,
           int64_t blocks, const Combination& c, const std::vector<Output>& outputs) {
  const Primes& primes = context.primes;
  const int64_t count = blocks + static_cast<int64_t>(c.sources.size());
  const int64_t stride = std::min(kChunk, c.length);
  const double cost = 2.0 * blocks + primes.count * c.results * (count + 6) / 48.0;
  ranges_of_chunks(context.threads, c.length, cost, [&](int64_t begin, int64_t end) {
    std::vector<Residue> plain(blocks * primes.count * stride);
    std::vector<const Residue*> rows(count);
    const auto block = [&](int64_t k) { return Output{&plain[k * primes.count * stride], stride}; };
    for (int64_t start = begin; start < end; start += kChunk) {
      const int64_t size = std::min(kChunk, end - start);
      for (int64_t k = 0; k < blocks; ++k) {
        embed(primes, vector, runs, k * c.length + start, size, block(k));
      }
      for (int prime = 0; prime < primes.count; ++prime) {
        for (int64_t k = 0; k < count; ++k) {
          rows[k] = k < blocks ? block(k)[prime] : c.sources[k - blocks][prime] + start;
        }
        for (int64_t result = 0; result < c.results; ++result) {
          Residue encoded[kChunk];
          microkernels().weigh({c.weights[prime] + result * count, rows.data(), count, size,
                                encoded, false, primes.at[prime]});
          pack_run(encoded, outputs[result][prime] + packed_words(start), size);
        }
      }
    }
  });
}

template void share(const Context&, const Mixed<float>&, const std::vector<IntoRun>&, int64_t,
                    const Combination&, const std::vector<Output>&);
template void share(const Context&, const Mixed<double>&, const std::vector<IntoRun>&, int64_t,
                    const Combination&, const std::vector<Output>&);

}  // namespace lcc::cpu
