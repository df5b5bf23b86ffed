// Residues in 13 bits each, as they travel. Shared by the CPU and CUDA kernels.
//
// A tile of 512 residues is 16 rows of 32 lanes, and becomes 13 rows of 16-bit words. Word j of a
// lane has the low 13 bits of its residue j, and above them bit j of its residues 13, 14 and 15.
// No bit changes its lane, so every processor does this with plain vector shifts. What is left
// after the last whole tile stays as it is.
#pragma once

#include "arithmetic.h"

namespace lcc {

constexpr int kResidueBits = 13, kLanes = 32;
constexpr int kTileResidues = 16 * kLanes, kTileWords = kResidueBits * kLanes;

LCC_SHARED int64_t packed_words(int64_t residues) {
  return residues / kTileResidues * kTileWords + residues % kTileResidues;
}

// `lane` points into the first row of a tile of residues.
LCC_SHARED Residue packed_word(const Residue* lane, int row) {
  const auto bit = [=](int spare) {
    const uint16_t bits = static_cast<uint16_t>(lane[spare * kLanes]);
    return static_cast<uint16_t>(bits << (spare - row)) & 1 << spare;
  };
  return static_cast<Residue>((lane[row * kLanes] & 0x1FFF) | bit(13) | bit(14) | bit(15));
}

// `lane` points into the first row of a tile of words.
LCC_SHARED Residue unpacked_residue(const Residue* lane, int row) {
  uint16_t bits = 0;
  if (row < kResidueBits) {
    bits = static_cast<uint16_t>(lane[row * kLanes]);
  } else {
    for (int j = 0; j < kResidueBits; ++j) {
      bits |= (static_cast<uint16_t>(lane[j * kLanes]) >> (row - j)) & 1 << j;
    }
  }
  return static_cast<Residue>(static_cast<Residue>(static_cast<uint16_t>(bits << 3)) >> 3);
}

}  // namespace lcc
