// A Combination on the device. A sum shrinks every kProductsPerReduction sources.
#pragma once

#include "launch.cuh"

namespace lcc::cuda {

struct Table {
  Input weights;
  const Input* sources;
  int64_t count, results, length;

  // One entry of a result, which `read` takes from each source's residues for that prime.
  template <class Read>
  __device__ Residue weigh(int64_t prime, int64_t result, Modulus m, Read read) const {
    int32_t total = 0;
    for (int64_t k = 0; k < count; ++k) {
      total += weights[prime][result * count + k] * read(sources[k][prime]);
      if ((k + 1) % kProductsPerReduction == 0) total = shrink(total, m);
    }
    return reduce(total, m);
  }

  __device__ Residue value(int64_t prime, int64_t result, int64_t entry, Modulus m) const {
    return weigh(prime, result, m, [=](const Residue* source) { return source[entry]; });
  }
};

inline Table table(const Combination& c, const DeviceCopy<Input>& sources, size_t count) {
  return {c.weights, sources.data(), static_cast<int64_t>(count), c.results, c.length};
}

}  // namespace lcc::cuda
