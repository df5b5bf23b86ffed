// Running a loop on several threads and with the widest vectors the processor has.
#pragma once

#include <algorithm>
#include <future>

#include "kernels.h"
#include "microkernels.h"

namespace lcc::cpu {

#ifdef __x86_64__
template <class Loop>
LCC_TARGET("avx2")
__attribute__((flatten)) auto with_avx2(Loop loop) {
  return loop();
}
#endif

#ifdef LCC_WITH_VNNI
template <class Loop>
LCC_TARGET(LCC_AVX512)
__attribute__((flatten)) auto with_avx512(Loop loop) {
  return loop();
}
#endif

// `loop` should capture by value, so that the compiler knows that its stores alias no bound.
template <class Loop>
auto vectorised(Loop loop) {
#ifdef LCC_WITH_VNNI
  if (microkernels().vector_bits == 512) return with_avx512(loop);
#endif
#ifdef __x86_64__
  if (microkernels().vector_bits == 256) return with_avx2(loop);
#endif
  return loop();
}

// Calls body(begin, end) on disjoint ranges that cover [0, count). `cost` is the rough number of
// nanoseconds for one item. Threads start per call, which keeps the library safe to fork.
template <class Body>
void parallel(int threads, int64_t count, double cost, const Body& body) {
  constexpr double kWorthAThread = 400e3;
  const double worth = std::min<double>(threads, static_cast<double>(count) * cost / kWorthAThread);
  const int64_t parts = std::max<int64_t>(1, std::min(count, static_cast<int64_t>(worth)));
  std::vector<std::future<void>> others;
  for (int64_t part = 1; part < parts; ++part) {
    others.push_back(std::async(std::launch::async, [=, &body] {
      body(count * part / parts, count * (part + 1) / parts);
    }));
  }
  body(0, count / parts);
  for (auto& other : others) other.get();
}

constexpr int64_t kChunk = 1024;

// Calls body(begin, end) for each thread's whole chunks of [0, length). `cost` is for one entry.
template <class Body>
void ranges_of_chunks(int threads, int64_t length, double cost, const Body& body) {
  parallel(threads, (length + kChunk - 1) / kChunk, cost * kChunk, [&](int64_t begin, int64_t end) {
    body(begin * kChunk, std::min(end * kChunk, length));
  });
}

// Calls body(start, size) on cache-sized pieces of [0, length).
template <class Body>
void in_chunks(int threads, int64_t length, double cost, const Body& body) {
  ranges_of_chunks(threads, length, cost, [&](int64_t begin, int64_t end) {
    for (int64_t start = begin; start < end; start += kChunk) {
      body(start, std::min(kChunk, end - start));
    }
  });
}

}  // namespace lcc::cpu
