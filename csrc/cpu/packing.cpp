// Packing and unpacking whole vectors. packing.h has the format.
#include "chunks.h"

namespace lcc::cpu {
namespace {

// Each lane's rows are unrolled, so that the loop over the lanes becomes vector instructions.
template <int kRowsIn, int kRowsOut, Residue (*entry)(const Residue*, int)>
void convert(const Residue* from, Residue* to, int64_t length) {
  const int64_t tiles = length / kTileResidues;
  vectorised([=] {
    for (int64_t tile = 0; tile < tiles; ++tile) {
      const Residue* in = from + tile * kRowsIn * kLanes;
      Residue out[kRowsOut * kLanes];
      for (int lane = 0; lane < kLanes; ++lane) {
#pragma GCC unroll 16
        for (int row = 0; row < kRowsOut; ++row) out[row * kLanes + lane] = entry(in + lane, row);
      }
      memcpy(to + tile * kRowsOut * kLanes, out, sizeof out);
    }
  });
  std::copy_n(from + tiles * kRowsIn * kLanes, length % kTileResidues,
              to + tiles * kRowsOut * kLanes);
}

}  // namespace

void pack_run(const Residue* residues, Residue* words, int64_t length) {
  convert<16, kResidueBits, packed_word>(residues, words, length);
}

void unpack_run(const Residue* words, Residue* residues, int64_t length) {
  convert<kResidueBits, 16, unpacked_residue>(words, residues, length);
}

void pack(const Context& context, Input residues, Output words, int64_t length) {
  for (int p = 0; p < context.primes.count; ++p) pack_run(residues[p], words[p], length);
}

void unpack(const Context& context, Input words, Output residues, int64_t length) {
  for (int p = 0; p < context.primes.count; ++p) unpack_run(words[p], residues[p], length);
}

bool packed_in_range(const Context& context, Input words, int64_t length) {
  Context one{{1, {}}, 1};
  for (int p = 0; p < context.primes.count; ++p) {
    one.primes.at[0] = context.primes.at[p];
    for (int64_t start = 0; start < length; start += kChunk) {
      Residue residues[kChunk];
      const int64_t size = std::min(kChunk, length - start);
      unpack_run(words[p] + packed_words(start), residues, size);
      if (!in_range(one, {residues, 0}, size)) return false;
    }
  }
  return true;
}

}  // namespace lcc::cpu
