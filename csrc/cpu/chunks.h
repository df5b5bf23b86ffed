// Steps on up to kChunk entries, from which the kernels that make one pass are put together.
#pragma once

#include "../digits.h"
#include "../packing.h"
#include "dispatch.h"

namespace lcc::cpu {

static_assert(kChunk % kTileResidues == 0, "a chunk must be whole tiles");

// These two take one prime's entries, from the start of a tile on.
void pack_run(const Residue* residues, Residue* words, int64_t length);
void unpack_run(const Residue* words, Residue* residues, int64_t length);

// Digit i of entry j goes to digits[i * kChunk + j]. `weights` are those for `count` primes.
void find_digits(const Primes&, int count, const Residue* weights, Input, int64_t size,
                 Residue* digits);

}  // namespace lcc::cpu
