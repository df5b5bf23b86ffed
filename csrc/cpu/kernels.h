// The CPU kernels. Results never depend on the instruction set or the number of threads.
#pragma once

#include <string>

#include "../rounding.h"

namespace lcc::cpu {

struct Context {
  Primes primes;
  int threads;
};

// The instruction sets this processor can run, best first, and the one in use.
std::vector<std::string> instruction_sets();
std::string instruction_set();
void use_instruction_set(const std::string& name);

// `b` holds one residue per prime when `scalar` is set.
void elementwise(const Context&, Operation, Input a, Input b, bool scalar, Output, int64_t length);
void sum(const Context&, Input, Output, SumShape);
void matmul(const Context&, Matrices a, Matrices b, Output, int64_t batch, ProductShape);
void unfold(const Context&, Input images, Output patches, Window);
void fold(const Context&, Input patches, Output images, Window);
void combine(const Context&, const Combination&, const std::vector<Output>&);
// The first index (prime * length + entry) from `start` on where a combination is not zero, or -1.
int64_t first_nonzero(const Context&, const Combination&, int64_t start);

// In these, `length` counts residues, whether they are packed or not.
void pack(const Context&, Input residues, Output words, int64_t length);
void unpack(const Context&, Input words, Output residues, int64_t length);
bool packed_in_range(const Context&, Input words, int64_t length);
// Packed combinations of the vector's `blocks` and then the sources, which each have a weight.
template <class Real>
void share(const Context&, const Mixed<Real>&, const std::vector<IntoRun>&, int64_t blocks,
           const Combination&, const std::vector<Output>&);
// Combinations of packed sources, end to end in `vector`, and the real numbers among them.
template <class Real>
void recover(const Context&, const Combination&, Output vector, const Reals<Real>&);

// residual = x w + offset and gradient = residual^T x, reading x once. `shape` is that of x w.
void gram(const Context&, Matrices x, Matrices w, Input offset, Output residual, Output gradient,
          ProductShape shape);

bool in_range(const Context&, Input, int64_t length);
void from_int(const Context&, const int64_t* values, Output, int64_t length);
// Returns false if a value does not fit an int64.
bool to_int(const Context&, Input, int64_t* values, int64_t length);
void to_float(const Context&, Input, double* values, int64_t length);

// Entry i is multiplied by scales[i % columns], rounded at random and clamped to +-limit.
struct Rounding {
  const double* scales;
  int64_t columns;
  double limit;
  uint32_t seed;
};
void quantize(const Context&, const float* values, Rounding, Output, int64_t length);
void quantize(const Context&, const double* values, Rounding, Output, int64_t length);

// Turns `count` >= `length` random words into uniform residues. Returns false if they run out.
bool sample(Modulus, const uint16_t* words, int64_t count, Residue* out, int64_t length);

}  // namespace lcc::cpu
