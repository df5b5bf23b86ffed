// torch_lcc._C. Callers allocate the results; nothing here links against torch.
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "call.h"

namespace lcc::bindings {
namespace {

// Kernel, stride, padding and dilation, each as height then width.
using Geometry = std::array<int64_t, 8>;

template <Operation op>
void bind_elementwise(Source a, Source b, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(a, primes, lane);
  const int64_t length = shape_of(a, 2)[1];
  const bool scalar = shape_of(b, 2)[1] == 1;
  const Input left = call.input(a, {length}), right = call.input(b, {scalar ? 1 : length});
  const Output result = call.output(out, {length});
  call.run([&](const auto& on) { elementwise(on, op, left, right, scalar, result, length); });
}

void bind_sum(Source x, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const Shape s = shape_of(x, 4);
  const Input terms = call.input(x, {s[1], s[2], s[3]});
  const Output result = call.output(out, {s[1], s[3]});
  call.run([&](const auto& on) { sum(on, terms, result, SumShape{s[1], s[2], s[3]}); });
}

void bind_matmul(Source a, Source b, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(a, primes, lane);
  const Shape s = shape_of(a, 4);
  const ProductShape shape{s[2], s[3], shape_of(b, 4)[3]};
  const Matrices left = call.matrices(a, {s[1], shape.rows, shape.depth});
  const Matrices right = call.matrices(b, {s[1], shape.depth, shape.columns});
  const Output result = call.output(out, {s[1], shape.rows, shape.columns});
  call.run([&](const auto& on) { matmul(on, left, right, result, s[1], shape); });
}

void bind_gram(Source x, Source w, Source offset, Target residual, Target gradient,
               PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const Shape s = shape_of(x, 4);
  const ProductShape shape{s[2], s[3], shape_of(w, 4)[3]};
  const Matrices xs = call.matrices(x, {1, shape.rows, shape.depth});
  const Matrices ws = call.matrices(w, {1, shape.depth, shape.columns});
  const Input offsets = call.input(offset, {shape.rows, shape.columns});
  const Output r = call.output(residual, {shape.rows, shape.columns});
  const Output g = call.output(gradient, {shape.columns, shape.depth});
  call.run_on_cpu([&](const auto& on) { gram(on, xs, ws, offsets, r, g, shape); });
}

Window window_over(const Shape& images, const Geometry& g) {
  constexpr int64_t kLimit = 1 << 24;
  for (size_t i = 0; i < g.size(); ++i) {
    require(g[i] >= (i / 2 == 2 ? 0 : 1) && g[i] <= kLimit, "window sizes are out of range");
  }
  const Window w{images[1],
                 images[2],
                 {images[3], g[0], g[2], g[4], g[6]},
                 {images[4], g[1], g[3], g[5], g[7]}};
  require(w.taps() <= kTermsPerReduction, "a window may have at most 65536 taps");
  for (const Axis& axis : {w.y, w.x}) {
    require(axis.dilation * (axis.kernel - 1) < axis.size + 2 * axis.padding,
            "the window is larger than the padded image");
  }
  return w;
}

Shape image_shape(const Window& w) { return {w.batch, w.channels, w.y.size, w.x.size}; }

Shape patch_shape(const Window& w) {
  return {w.channels, w.taps(), w.batch, w.y.positions(), w.x.positions()};
}

void bind_unfold(Source images, Target out, Geometry geometry, PrimeList primes, uintptr_t lane) {
  const Call call(images, primes, lane);
  const Window w = window_over(shape_of(images, 5), geometry);
  const Input from = call.input(images, image_shape(w));
  const Output to = call.output(out, patch_shape(w));
  call.run([&](const auto& on) { unfold(on, from, to, w); });
}

void bind_fold(Source patches, Target out, Geometry geometry, PrimeList primes, uintptr_t lane) {
  const Call call(patches, primes, lane);
  const Window w = window_over(shape_of(out, 5), geometry);
  const Input from = call.input(patches, patch_shape(w));
  const Output to = call.output(out, image_shape(w));
  call.run([&](const auto& on) { fold(on, from, to, w); });
}

Combination combination(const Call& call, const Source& weights, const std::vector<Source>& xs) {
  require(!xs.empty(), "expected at least one source");
  const int64_t length = shape_of(xs[0], 2)[1];
  return call.combination(weights, xs, length, length);
}

void bind_combine(Source weights, std::vector<Source> sources, std::vector<Target> outs,
                  PrimeList primes, uintptr_t lane) {
  const Call call(weights, primes, lane);
  const Combination c = combination(call, weights, sources);
  const std::vector<Output> results = call.outputs(outs, c.results, c.length);
  call.run([&](const auto& on) { combine(on, c, results); });
}

int64_t bind_first_nonzero(Source weights, std::vector<Source> sources, int64_t start,
                           PrimeList primes, uintptr_t lane) {
  const Call call(weights, primes, lane);
  const Combination c = combination(call, weights, sources);
  require(start >= 0 && start <= static_cast<int64_t>(sources[0].size()), "start is out of range");
  return call.run([&](const auto& on) { return first_nonzero(on, c, start); });
}

bool bind_in_range(Source x, PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const int64_t length = shape_of(x, 2)[1];
  const Input values = call.input(x, {length});
  return call.run_on_cpu([&](const auto& on) { return in_range(on, values, length); });
}

void bind_from_int(Source x, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const Shape shape = shape_of(x, 1);
  const int64_t* values = call.contiguous<const int64_t>(x, shape);
  const Output result = call.output(out, shape);
  call.run_on_cpu([&](const auto& on) { from_int(on, values, result, shape[0]); });
}

template <class Number, auto kernel>
auto bind_out_of_field(Source x, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const Shape shape = shape_of(out, 1);
  const Input residues = call.input(x, shape);
  Number* values = call.contiguous<Number>(out, shape);
  return call.run_on_cpu([&](const auto& on) { return kernel(on, residues, values, shape[0]); });
}

void bind_quantize(Source x, Source scales, Target out, double limit, uint32_t seed,
                   PrimeList primes, uintptr_t lane) {
  const Call call(x, primes, lane);
  const Shape shape = shape_of(x, 1), columns = shape_of(scales, 1);
  require(columns[0] > 0 && shape[0] % columns[0] == 0, "expected a scale for each column");
  require(limit >= 1 && limit <= 0x1p52, "the limit must lie between 1 and 2^52");
  const cpu::Rounding rounding{call.contiguous<const double>(scales, columns), columns[0], limit,
                               seed};
  const Output result = call.output(out, shape);
  const auto run = [&](const auto* values) {
    call.run_on_cpu([&](const auto& on) { quantize(on, values, rounding, result, shape[0]); });
  };
  if (x.dtype() == nb::dtype<float>()) {
    run(call.contiguous<const float>(x, shape));
  } else {
    run(call.contiguous<const double>(x, shape));
  }
}

bool bind_sample(Source words, Target out, PrimeList primes, uintptr_t lane) {
  const Call call(words, primes, lane);
  const int64_t count = shape_of(words, 2)[1], length = shape_of(out, 2)[1];
  require(count >= length, "expected at least one word for each residue");
  const Input from = call.input(words, {count});
  const Output to{call.contiguous<Residue>(out, {shape_of(words, 2)[0], length}, 1), out.stride(0)};
  return call.run_on_cpu([&](const cpu::Context& on) {
    for (int i = 0; i < on.primes.count; ++i) {
      const auto* unsigned_words = reinterpret_cast<const uint16_t*>(from[i]);
      if (!cpu::sample(on.primes.at[i], unsigned_words, count, to[i], length)) return false;
    }
    return true;
  });
}

}  // namespace

NB_MODULE(_C, m) {
#ifdef LCC_WITH_CUDA
  m.attr("with_cuda") = true;
#else
  m.attr("with_cuda") = false;
#endif
  m.def("instruction_sets", cpu::instruction_sets);
  m.def("instruction_set", cpu::instruction_set);
  m.def("use_instruction_set", cpu::use_instruction_set);
  m.def("prefer_huge_pages", prefer_huge_pages);
  m.def("add", bind_elementwise<Operation::kAdd>);
  m.def("sub", bind_elementwise<Operation::kSubtract>);
  m.def("mul", bind_elementwise<Operation::kMultiply>);
  m.def("sum", bind_sum);
  m.def("matmul", bind_matmul);
  m.def("gram", bind_gram);
  m.def("unfold", bind_unfold);
  m.def("fold", bind_fold);
  m.def("combine", bind_combine);
  m.def("first_nonzero", bind_first_nonzero);
  m.def("in_range", bind_in_range);
  m.def("from_int", bind_from_int);
  m.def("to_int", bind_out_of_field<int64_t, cpu::to_int>);
  m.def("to_float", bind_out_of_field<double, cpu::to_float>);
  m.def("quantize", bind_quantize);
  m.def("sample", bind_sample);
  define_scaling(m);
  define_sharing(m);
}

}  // namespace lcc::bindings
