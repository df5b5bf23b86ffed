// Turning DLPack arrays into views. Every shape, dtype, stride and device that a kernel relies on
// is checked here first.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <sys/mman.h>

#include <stdexcept>
#include <string>

#include "../cpu/kernels.h"
#include "../cuda/kernels.h"

namespace lcc::bindings {

namespace nb = nanobind;

using Source = nb::ndarray<nb::ro>;
using Target = nb::ndarray<>;
using Shape = std::vector<int64_t>;
using PrimeList = const std::vector<int>&;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline std::string describe(const Shape& shape) {
  std::string text;
  for (int64_t size : shape) text += (text.empty() ? "" : ", ") + std::to_string(size);
  return "(" + text + ")";
}

template <class Array>
Shape shape_of(const Array& array, size_t dimensions) {
  if (array.ndim() != dimensions) {
    throw std::invalid_argument("expected an array of " + std::to_string(dimensions) +
                                " dimensions, got " + std::to_string(array.ndim()));
  }
  return Shape(array.shape_ptr(), array.shape_ptr() + dimensions);
}

// Faulting a large buffer in by small pages costs more than most kernels that fill it.
inline void prefer_huge_pages([[maybe_unused]] uintptr_t address, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = 2 << 20;
  const uintptr_t first = (address + kHugePage - 1) / kHugePage * kHugePage;
  if (bytes < 2 * kHugePage) return;
  madvise(reinterpret_cast<void*>(first), (address + bytes - first) / kHugePage * kHugePage,
          MADV_HUGEPAGE);
#endif
}

void define_scaling(nb::module_&);
void define_sharing(nb::module_&);

// One call of a kernel: its primes, and where it runs.
class Call {
 public:
  // `lane` is the number of threads on the CPU, and the stream on a GPU.
  template <class Array>
  Call(const Array& first, const std::vector<int>& primes, uintptr_t lane)
      : type_(first.device_type()), device_(first.device_id()), lane_(lane) {
    require(!primes.empty() && primes.size() <= kMaxPrimes, "expected 1 to 64 primes");
    primes_.count = static_cast<int>(primes.size());
    for (int i = 0; i < primes_.count; ++i) {
      require(primes[i] >= 3 && primes[i] <= kLargestPrime && primes[i] % 2,
              "expected odd primes up to 8191");
      primes_.at[i] = modulus(primes[i]);
    }
  }

  // Checks everything but strides, and returns the first entry.
  template <class T, class Array>
  T* data(const Array& array, const Shape& shape) const {
    if (array.dtype() != nb::dtype<std::remove_const_t<T>>()) {
      throw nb::type_error(("expected " + std::to_string(8 * sizeof(T)) + "-bit " +
                            (std::is_integral_v<T> ? "integers" : "floats") + ", got another dtype")
                               .c_str());
    }
    const Shape actual = shape_of(array, shape.size());
    if (actual != shape) {
      throw std::invalid_argument("expected shape " + describe(shape) + ", got " +
                                  describe(actual));
    }
    require(array.device_type() == type_ && array.device_id() == device_,
            "expected all arrays on one device");
    require(reinterpret_cast<uintptr_t>(array.data()) % sizeof(T) == 0, "expected aligned data");
    return static_cast<T*>(array.data());
  }

  template <class T, class Array>
  T* contiguous(const Array& array, const Shape& shape, size_t from = 0) const {
    T* start = data<T>(array, shape);
    int64_t expected = 1;
    for (size_t axis = shape.size(); array.size() > 0 && axis-- > from; expected *= shape[axis]) {
      require(shape[axis] == 1 || array.stride(axis) == expected, "expected contiguous strides");
    }
    if (!std::is_const_v<T> && from == 0 && type_ == nb::device::cpu::value) {
      prefer_huge_pages(reinterpret_cast<uintptr_t>(start), array.size() * sizeof(T));
    }
    return start;
  }

  // In these three, `shape` leaves out the leading axis of primes.
  Input input(const Source& array, const Shape& shape) const {
    return {contiguous<const Residue>(array, with_primes(shape), 1), array.stride(0)};
  }

  Output output(const Target& array, const Shape& shape) const {
    return {contiguous<Residue>(array, with_primes(shape)), array.stride(0)};
  }

  // The weights have `more` columns before those of the sources, which have `stored` entries.
  Combination combination(const Source& weights, const std::vector<Source>& sources, int64_t length,
                          int64_t stored, int64_t more = 0) const {
    const int64_t results = shape_of(weights, 3)[1];
    const int64_t count = more + static_cast<int64_t>(sources.size());
    require(count > 0, "expected at least one source");
    Combination c{input(weights, {results, count}), results, {}, length};
    for (const Source& x : sources) c.sources.push_back(input(x, {stored}));
    return c;
  }

  std::vector<Output> outputs(const std::vector<Target>& arrays, int64_t count,
                              int64_t length) const {
    require(static_cast<int64_t>(arrays.size()) == count, "expected an output for each row");
    std::vector<Output> views;
    for (const Target& array : arrays) views.push_back(output(array, {length}));
    return views;
  }

  Matrices matrices(const Source& array, const Shape& shape) const {
    const Residue* start = data<const Residue>(array, with_primes(shape));
    return {{start, array.stride(2), array.stride(3)}, array.stride(0), array.stride(1)};
  }

  // Calls kernel(context) without the GIL. The context's namespace selects the device's kernel.
  template <class Kernel>
  auto run(const Kernel& kernel) const {
#ifdef LCC_WITH_CUDA
    if (type_ == nb::device::cuda::value) {
      const nb::gil_scoped_release unlocked;
      return kernel(cuda::Context{primes_, device_, reinterpret_cast<void*>(lane_)});
    }
#endif
    return run_on_cpu(kernel);
  }

  template <class Kernel>
  auto run_on_cpu(const Kernel& kernel) const {
    require(type_ == nb::device::cpu::value, "this build has no such kernel for that device");
    require(lane_ >= 1 && lane_ <= 4096, "expected 1 to 4096 threads");
    const nb::gil_scoped_release unlocked;
    return kernel(cpu::Context{primes_, static_cast<int>(lane_)});
  }

 private:
  Shape with_primes(Shape shape) const {
    shape.insert(shape.begin(), primes_.count);
    return shape;
  }

  Primes primes_ = {};
  int type_, device_;
  uintptr_t lane_;
};

}  // namespace lcc::bindings
