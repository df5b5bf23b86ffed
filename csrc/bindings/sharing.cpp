// Packing, and the kernels that make and decode packed shares.
#include <nanobind/stl/vector.h>

#include "../packing.h"
#include "call.h"

namespace lcc::bindings {
namespace {

using Numbers = const std::vector<double>&;

int64_t words_for(int64_t length) {
  require(length >= 0 && length <= int64_t{1} << 40, "expected a length up to 2^40");
  return packed_words(length);
}

// Five numbers for each run, which together cover `count` entries.
template <class Run>
std::vector<Run> runs_of(Numbers numbers, int64_t count) {
  require(numbers.size() % 5 == 0, "expected five numbers for each run");
  std::vector<Run> runs;
  int64_t covered = 0;
  for (auto x = numbers.begin(); x != numbers.end(); x += 5) {
    require(x[0] >= covered && x[0] <= count, "expected runs in order, within the reals");
    runs.push_back({covered = static_cast<int64_t>(x[0]), x[1], x[2], x[3], x[4]});
  }
  require(covered == count, "expected runs that cover the reals");
  return runs;
}

// Calls visit(first entry) for an array of either width.
template <class Float, class Double, class Array, class Visit>
void with_reals(const Call& call, const Array& reals, const Visit& visit) {
  if (reals.dtype() == nb::dtype<float>()) {
    visit(call.contiguous<Float>(reals, shape_of(reals, 1)));
  } else {
    visit(call.contiguous<Double>(reals, shape_of(reals, 1)));
  }
}

template <class Real>
Mixed<Real> mixed(Input exact, int64_t exact_count, const Real* reals, int64_t real_count,
                  const int32_t* words) {
  return {exact, exact_count, reals, real_count, words};
}

template <class Real>
Reals<Real> reals_at(Real* data, int64_t first, const std::vector<OutOfRun>& runs) {
  return {data, first, runs};
}

void bind_pack(Source x, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const int64_t length = shape_of(x, 2)[1];
  const Input residues = call.input(x, {length});
  const Output words = call.output(out, {words_for(length)});
  call.run([&](const auto& on) { pack(on, residues, words, length); });
}

void bind_unpack(Source x, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const int64_t length = shape_of(out, 2)[1];
  const Input words = call.input(x, {words_for(length)});
  const Output residues = call.output(out, {length});
  call.run([&](const auto& on) { unpack(on, words, residues, length); });
}

bool bind_packed_in_range(Source x, int64_t length, PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const Input words = call.input(x, {words_for(length)});
  return call.run_on_cpu([&](const auto& on) { return packed_in_range(on, words, length); });
}

void bind_share(Source weights, Source exact, Source reals, Numbers numbers, Source noise,
                std::vector<Source> sources, int64_t length, std::vector<Target> outs,
                PrimeList primes, uintptr_t lane) {
  const Call call(weights, primes, lane);
  const int64_t blocks = shape_of(weights, 3)[2] - static_cast<int64_t>(sources.size());
  const int64_t known = shape_of(exact, 2)[1], count = shape_of(reals, 1)[0];
  const int64_t stored = words_for(length);
  require(blocks >= 0 && blocks <= kLargestPrime && known + count <= blocks * length,
          "expected a weight for each source, and for each block of the vector");
  const Combination c = call.combination(weights, sources, length, length, blocks);
  const std::vector<Output> results = call.outputs(outs, c.results, stored);
  const std::vector<IntoRun> runs = runs_of<IntoRun>(numbers, count);
  for (const IntoRun& run : runs) {
    require(run.limit >= 0 && run.limit <= 0x1p62 && run.deviation >= 0 && run.deviation <= 1024,
            "expected a limit up to 2^62, and a deviation up to 1024");
  }
  const Input residues = call.input(exact, {known});
  const int32_t* words = call.contiguous<const int32_t>(noise, {count + count % 2});
  with_reals<const float, const double>(call, reals, [&](const auto* x) {
    const auto vector = mixed(residues, known, x, count, words);
    call.run([&](const auto& on) { share(on, vector, runs, blocks, c, results); });
  });
}

void bind_recover(Source weights, std::vector<Source> replies, int64_t length, int64_t first,
                  Numbers numbers, Target reals, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(weights, primes, lane);
  const Combination c = call.combination(weights, replies, length, words_for(length));
  const int64_t count = shape_of(reals, 1)[0];
  const Output vector = call.output(out, {c.results * length});
  require(first >= 0 && first <= c.results * length - count, "expected reals within the vector");
  const std::vector<OutOfRun> runs = runs_of<OutOfRun>(numbers, count);
  with_reals<float, double>(call, reals, [&](auto* x) {
    call.run([&](const auto& on) { recover(on, c, vector, reals_at(x, first, runs)); });
  });
}

}  // namespace

void define_sharing(nb::module_& m) {
  m.def("pack", bind_pack);
  m.def("unpack", bind_unpack);
  m.def("packed_in_range", bind_packed_in_range);
  m.def("share", bind_share);
  m.def("recover", bind_recover);
}

}  // namespace lcc::bindings
