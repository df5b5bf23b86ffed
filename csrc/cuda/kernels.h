// The CUDA kernels, with the meaning of their namesakes in cpu/kernels.h. They are queued on the
// context's stream; only first_nonzero waits for its result.
#pragma once

#include "../rounding.h"

namespace lcc::cuda {

struct Context {
  Primes primes;
  int device;
  void* stream;
};

void elementwise(const Context&, Operation, Input a, Input b, bool scalar, Output, int64_t length);
void sum(const Context&, Input, Output, SumShape);
void matmul(const Context&, Matrices a, Matrices b, Output, int64_t batch, ProductShape);
void unfold(const Context&, Input images, Output patches, Window);
void fold(const Context&, Input patches, Output images, Window);
void combine(const Context&, const Combination&, const std::vector<Output>&);
int64_t first_nonzero(const Context&, const Combination&, int64_t start);
void pack(const Context&, Input residues, Output words, int64_t length);
void unpack(const Context&, Input words, Output residues, int64_t length);
template <class Real>
void share(const Context&, const Mixed<Real>&, const std::vector<IntoRun>&, int64_t blocks,
           const Combination&, const std::vector<Output>&);
template <class Real>
void recover(const Context&, const Combination&, Output vector, const Reals<Real>&);

}  // namespace lcc::cuda
