// Encoding, decoding and parity checks, one thread for each entry.
#include "table.cuh"

namespace lcc::cuda {
namespace {

using Index = unsigned long long;  // The type that atomicMin takes.

__global__ void combine_kernel(const __grid_constant__ Primes primes, Table t,
                               const Output* outputs) {
  for (int64_t i = first_index(); i < primes.count * t.length; i += grid_size()) {
    const int64_t prime = i / t.length, entry = i % t.length;
    for (int64_t result = 0; result < t.results; ++result) {
      outputs[result][prime][entry] = t.value(prime, result, entry, primes.at[prime]);
    }
  }
}

__global__ void first_nonzero_kernel(const __grid_constant__ Primes primes, Table t, int64_t start,
                                     Index* first) {
  for (int64_t i = start + first_index(); i < primes.count * t.length; i += grid_size()) {
    const int64_t prime = i / t.length;
    for (int64_t result = 0; result < t.results; ++result) {
      if (t.value(prime, result, i % t.length, primes.at[prime]) != 0) {
        atomicMin(first, static_cast<Index>(i));
        return;
      }
    }
  }
}

}  // namespace

void combine(const Context& context, const Combination& c, const std::vector<Output>& outputs) {
  if (outputs.empty()) return;
  const DeviceGuard guard(context);
  const DeviceCopy<Input> sources(context, c.sources);
  const DeviceCopy<Output> targets(context, outputs);
  launch(context, combine_kernel, blocks_for(context.primes.count * c.length), context.primes,
         table(c, sources, c.sources.size()), targets.data());
}

int64_t first_nonzero(const Context& context, const Combination& c, int64_t start) {
  constexpr Index kNone = ~Index{0};
  const DeviceGuard guard(context);
  const DeviceCopy<Input> sources(context, c.sources);
  const DeviceCopy<Index> first(context, {kNone});
  launch(context, first_nonzero_kernel, blocks_for(context.primes.count * c.length - start),
         context.primes, table(c, sources, c.sources.size()), start, first.data());
  Index found;
  check(cudaMemcpyAsync(&found, first.data(), sizeof found, cudaMemcpyDeviceToHost,
                        stream_of(context)));
  check(cudaStreamSynchronize(stream_of(context)));
  return found == kNone ? -1 : static_cast<int64_t>(found);
}

}  // namespace lcc::cuda
