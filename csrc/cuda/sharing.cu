// Packing, and making and decoding packed shares. A block packs one tile through shared memory;
// all else takes one thread for each entry.
#include "../digits.h"
#include "../packing.h"
#include "table.cuh"

namespace lcc::cuda {
namespace {

int64_t tiles_in(int64_t length) { return (length + kTileResidues - 1) / kTileResidues; }

// All threads of a block write this tile of `words`, whose residue i is entry(i).
template <class Entry>
__device__ void pack_tile(Residue* words, int64_t tile, int64_t length, Entry entry) {
  __shared__ Residue residues[kTileResidues];
  const int64_t start = tile * kTileResidues, left = length - start;
  const bool whole = left >= kTileResidues;
  for (int i = threadIdx.x; i < kTileResidues && i < left; i += kThreads) {
    residues[i] = entry(start + i);
  }
  __syncthreads();
  for (int i = threadIdx.x; i < (whole ? kTileWords : left); i += kThreads) {
    words[tile * kTileWords + i] =
        whole ? packed_word(residues + i % kLanes, i / kLanes) : residues[i];
  }
  __syncthreads();
}

__device__ Residue unpacked(const Residue* words, int64_t entry, int64_t length) {
  const int i = static_cast<int>(entry % kTileResidues);
  const Residue* tile = words + entry / kTileResidues * kTileWords;
  return length - (entry - i) < kTileResidues ? tile[i]
                                              : unpacked_residue(tile + i % kLanes, i / kLanes);
}

__global__ void pack_kernel(int primes, Input in, Output out, int64_t tiles, int64_t length) {
  for (int64_t task = blockIdx.x; task < primes * tiles; task += gridDim.x) {
    const Residue* residues = in[task / tiles];
    pack_tile(out[task / tiles], task % tiles, length, [=](int64_t i) { return residues[i]; });
  }
}

__global__ void unpack_kernel(int primes, Input in, Output out, int64_t length) {
  for (int64_t i = first_index(); i < primes * length; i += grid_size()) {
    out[i / length][i % length] = unpacked(in[i / length], i % length, length);
  }
}

template <class Real>
__global__ void embed_kernel(const __grid_constant__ Primes primes, Mixed<Real> v,
                             const IntoRun* runs, int64_t count, Output out, int64_t length) {
  for (int64_t i = first_index(); i < length; i += grid_size()) {
    const int64_t at = i - v.exact_count;
    Limbs<4> limbs{};
    if (at >= 0 && at < v.real_count) {
      const IntoRun run = *run_at(runs, count, at);
      const Pair pair = normal_pair(v.words[at - at % 2], v.words[at - at % 2 + 1]);
      const double gaussian = run.deviation * (at % 2 ? pair.odd : pair.even);
      limbs = rounded<4>(v.reals[at], run.deviation == 0 ? uniform(v.words[at]) : gaussian, run);
    }
    for (int prime = 0; prime < primes.count; ++prime) {
      const Modulus m = primes.at[prime];
      Residue value = 0;
      for (int j = 3; j >= 0; --j) value = reduce(value * (1 << 16) + limbs.at[j], m);
      out[prime][i] = at < 0 ? v.exact[prime][i] : value;
    }
  }
}

__global__ void encode_kernel(const __grid_constant__ Primes primes, Table t, const Output* outputs,
                              int64_t tiles) {
  for (int64_t task = blockIdx.x; task < primes.count * tiles * t.results; task += gridDim.x) {
    const int64_t result = task % t.results, prime = task / t.results / tiles;
    const Modulus m = primes.at[prime];
    pack_tile(outputs[result][prime], task / t.results % tiles, t.length,
              [=](int64_t i) { return t.value(prime, result, i, m); });
  }
}

__global__ void decode_kernel(const __grid_constant__ Primes primes, Table t, Output out) {
  const int64_t length = t.results * t.length;
  for (int64_t i = first_index(); i < primes.count * length; i += grid_size()) {
    const int64_t prime = i / length, result = i % length / t.length, entry = i % t.length;
    out[prime][i % length] = t.weigh(prime, result, primes.at[prime], [=](const Residue* words) {
      return unpacked(words, entry, t.length);
    });
  }
}

// The loops over the digits have fixed bounds, so that those stay in registers.
template <class Real>
__global__ void scale_kernel(const __grid_constant__ Primes primes, Input in,
                             const Residue* weights, const OutOfRun* runs, int64_t count,
                             Real* out) {
  const int used = primes.count < kMostDigits ? primes.count : kMostDigits;
  for (int64_t i = first_index(); i < runs[count - 1].stop; i += grid_size()) {
    Residue digits[kMostDigits] = {};
#pragma unroll
    for (int d = 0; d < kMostDigits; ++d) {
      if (d >= used) continue;
      int32_t total = weights[d * used + d] * in[d][i];
#pragma unroll
      for (int j = 0; j < d; ++j) total += weights[d * used + j] * digits[j];
      digits[d] = reduce(total, primes.at[d]);
    }
    Wide value{0, 0};
#pragma unroll
    for (int d = kMostDigits - 1; d >= 0; --d) value = value.then(primes.at[d].p, digits[d]);
    const OutOfRun run = *run_at(runs, count, i);
    out[i] = static_cast<Real>(value.real(run, 1 / run.unit));
  }
}

}  // namespace

void pack(const Context& context, Input residues, Output words, int64_t length) {
  const int primes = context.primes.count;
  const int64_t tiles = tiles_in(length);
  launch(context, pack_kernel, primes * tiles, primes, residues, words, tiles, length);
}

void unpack(const Context& context, Input words, Output residues, int64_t length) {
  const int primes = context.primes.count;
  launch(context, unpack_kernel, blocks_for(primes * length), primes, words, residues, length);
}

template <class Real>
void share(const Context& context, const Mixed<Real>& vector, const std::vector<IntoRun>& runs,
           int64_t blocks, const Combination& c, const std::vector<Output>& outputs) {
  const DeviceGuard guard(context);
  const int64_t length = blocks * c.length, tiles = tiles_in(c.length);
  const DeviceArray<Residue> plain(context, context.primes.count * length);
  const DeviceCopy<IntoRun> own(context, runs);
  launch(context, embed_kernel<Real>, blocks_for(length), context.primes, vector, own.data(),
         static_cast<int64_t>(runs.size()), Output{plain.data(), length}, length);
  std::vector<Input> rows;
  for (int64_t k = 0; k < blocks; ++k) rows.push_back({plain.data() + k * c.length, length});
  rows.insert(rows.end(), c.sources.begin(), c.sources.end());
  const DeviceCopy<Input> sources(context, rows);
  const DeviceCopy<Output> targets(context, outputs);
  launch(context, encode_kernel, context.primes.count * tiles * c.results, context.primes,
         table(c, sources, rows.size()), targets.data(), tiles);
}

template <class Real>
void recover(const Context& context, const Combination& c, Output vector,
             const Reals<Real>& reals) {
  const DeviceGuard guard(context);
  const Primes& primes = context.primes;
  const DeviceCopy<Input> sources(context, c.sources);
  launch(context, decode_kernel, blocks_for(primes.count * c.results * c.length), primes,
         table(c, sources, c.sources.size()), vector);
  if (reals.runs.empty()) return;
  const DeviceCopy<Residue> weights(context,
                                    digit_weights(primes, std::min(primes.count, kMostDigits)));
  const DeviceCopy<OutOfRun> runs(context, reals.runs);
  launch(context, scale_kernel<Real>, blocks_for(reals.runs.back().stop), primes,
         Input{vector.data + reals.first, vector.stride}, weights.data(), runs.data(),
         static_cast<int64_t>(reals.runs.size()), reals.data);
}

template void share(const Context&, const Mixed<float>&, const std::vector<IntoRun>&, int64_t,
                    const Combination&, const std::vector<Output>&);
template void share(const Context&, const Mixed<double>&, const std::vector<IntoRun>&, int64_t,
                    const Combination&, const std::vector<Output>&);
template void recover(const Context&, const Combination&, Output, const Reals<float>&);
template void recover(const Context&, const Combination&, Output, const Reals<double>&);

}  // namespace lcc::cuda
