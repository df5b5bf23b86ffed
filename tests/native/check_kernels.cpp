// Runs every kernel on ragged shapes and worst-case entries, against 64-bit integer arithmetic.
// Arrays have no slack, so that a sanitizer sees any access past an end.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <random>
#include <string>

#include "../../csrc/cpu/scaling.h"
#include "../../csrc/packing.h"
#ifdef LCC_EMULATE_CUDA
#include "../../csrc/cuda/launch.cuh"
#endif

using namespace lcc;

namespace {

const Primes kPrimes{3, {modulus(8191), modulus(7577), modulus(3)}};
std::mt19937 generator(1);
std::string subject;
int passed = 0, failed = 0;

void expect(bool condition, const char* what, int64_t a = 0, int64_t b = 0, int64_t c = 0) {
  ++(condition ? passed : failed);
  if (!condition) std::printf("FAILED %s %s (%ld, %ld, %ld)\n", subject.c_str(), what, a, b, c);
}

Residue residue(int64_t value, int prime) {
  const int64_t p = kPrimes.at[prime].p;
  return static_cast<Residue>(((value + p / 2) % p + p) % p - p / 2);
}

struct Array {
  int64_t length;
  std::vector<Residue> entries;

  // Entries are entry(prime, index), reduced.
  template <class Entry>
  Array(int64_t length, Entry entry) : length(length), entries(kPrimes.count * length) {
    for (int64_t i = 0; i < kPrimes.count * length; ++i) {
      entries[i] = residue(entry(i / length, i % length), i / length);
    }
  }
  Input in() const { return {entries.data(), length}; }
  Output out() { return {entries.data(), length}; }
  int64_t operator()(int prime, int64_t index) const { return in()[prime][index]; }
  bool operator==(const Array& other) const { return entries == other.entries; }
};

Array make(int64_t length, bool worst = false) {
  return Array(length, [&](int p, int64_t) { return worst ? kPrimes.at[p].half : generator(); });
}

template <class Term>
int64_t total(int64_t count, Term term) {
  int64_t sum = 0;
  for (int64_t k = 0; k < count; ++k) sum += term(k);
  return sum;
}

// Layout 0 is row-major, 1 column-major, and 2 uses every other entry.
Matrices lay_out(const Array& a, int64_t rows, int64_t columns, int layout) {
  const int64_t gap = layout == 2 ? 2 : 1;
  const Matrix by_rows{a.entries.data(), gap * columns, gap}, by_columns{a.entries.data(), 1, rows};
  return {layout == 1 ? by_columns : by_rows, a.length, gap * rows * columns};
}

template <class Context>
void check_product(const Context& on, int64_t batch, ProductShape s, int layout, bool worst) {
  const int left = layout % 3, right = layout / 3;
  const Array a = make(batch * s.rows * s.depth * (1 + left / 2), worst);
  const Array b = make(batch * s.depth * s.columns * (1 + right / 2), worst);
  const Matrices x = lay_out(a, s.rows, s.depth, left), y = lay_out(b, s.depth, s.columns, right);
  Array out = make(batch * s.rows * s.columns);
  matmul(on, x, y, out.out(), batch, s);
  bool same = true;
  // Large results are sampled with a stride that reaches every row and column.
  for (int64_t n = 0; n < kPrimes.count * out.length; n += out.length > 100000 ? 97 : 1) {
    const int64_t p = n / out.length, i = n % out.length, item = i / s.columns / s.rows;
    const Matrix u = x.at(p, item).from(i / s.columns % s.rows, 0);
    const Matrix v = y.at(p, item).from(0, i % s.columns);
    same &= out(p, i) ==
            residue(total(s.depth, [&](int64_t k) { return *u.at(0, k) * *v.at(k, 0); }), p);
  }
  expect(same, "matmul", s.rows, s.depth, s.columns);
}

template <class Context>
void check_entries(const Context& on, int64_t length, bool worst) {
  for (const bool scalar : {false, true}) {
    const Array a = make(length, worst), b = make(scalar ? 1 : length, worst);
    for (const Operation op : {Operation::kAdd, Operation::kSubtract, Operation::kMultiply}) {
      Array out = make(length);
      elementwise(on, op, a.in(), b.in(), scalar, out.out(), length);
      const auto entry = [&](int p, int64_t i) {
        const int64_t x = a(p, i), y = b(p, scalar ? 0 : i);
        return op == Operation::kAdd ? x + y : op == Operation::kSubtract ? x - y : x * y;
      };
      expect(out == Array(length, entry), "elementwise", length);
    }
  }
}

template <class Context>
void check_sum(const Context& on, SumShape s, bool worst) {
  const Array a = make(s.outer * s.terms * s.inner, worst);
  Array out = make(s.outer * s.inner);
  sum(on, a.in(), out.out(), s);
  const auto entry = [&](int p, int64_t i) {
    return total(s.terms, [&](int64_t k) {
      return a(p, (i / s.inner * s.terms + k) * s.inner + i % s.inner);
    });
  };
  expect(out == Array(out.length, entry), "sum", s.outer, s.terms, s.inner);
}

template <class Context>
void check_window(const Context& on, Window w, bool worst) {
  const Array images = make(w.image_entries(), worst), patches = make(w.patch_entries(), worst);
  std::vector<int64_t> sources;  // The pixel of each entry of the patches, or -1.
  for (int64_t line = 0; line < w.channels * w.taps() * w.batch; ++line) {
    const int64_t plane = line % w.batch * w.channels + line / w.batch / w.taps();
    const int64_t tap = line / w.batch % w.taps();
    for (int64_t at = 0; at < w.positions(); ++at) {
      const int64_t y = w.y.pixel(at / w.x.positions(), tap / w.x.kernel);
      const int64_t x = w.x.pixel(at % w.x.positions(), tap % w.x.kernel);
      const bool inside = y >= 0 && y < w.y.size && x >= 0 && x < w.x.size;
      sources.push_back(inside ? (plane * w.y.size + y) * w.x.size + x : -1);
    }
  }
  Array unfolded = make(patches.length), folded = make(images.length);
  unfold(on, images.in(), unfolded.out(), w);
  fold(on, patches.in(), folded.out(), w);
  const auto copied = [&](int p, int64_t i) { return sources[i] < 0 ? 0 : images(p, sources[i]); };
  const auto added = [&](int p, int64_t i) {
    return total(patches.length, [&](int64_t k) { return sources[k] == i ? patches(p, k) : 0; });
  };
  expect(unfolded == Array(patches.length, copied), "unfold", w.y.kernel, w.x.kernel);
  expect(folded == Array(images.length, added), "fold", w.y.kernel, w.x.kernel);
}

template <class Context>
void check_combination(const Context& on, int64_t count, int64_t length, bool worst) {
  const Array weights = make(2 * count, worst);
  std::vector<Array> sources, outs{make(length), make(length)};
  for (int64_t k = 0; k < count; ++k) sources.push_back(make(length, worst));
  Combination c{weights.in(), 2, {}, length};
  for (const Array& source : sources) c.sources.push_back(source.in());
  combine(on, c, {outs[0].out(), outs[1].out()});
  for (int row = 0; row < 2; ++row) {
    const auto entry = [&](int p, int64_t i) {
      return total(count,
                   [&](int64_t k) { return weights(p, row * count + k) * sources[k](p, i); });
    };
    expect(outs[row] == Array(length, entry), "combine", count, length);
  }
  const int64_t spared = length + length / 2;
  for (Array& source : sources) {
    for (int64_t i = 0; i < kPrimes.count * length; ++i) source.entries[i] *= i == spared;
  }
  const bool visible = outs[0].entries[spared] || outs[1].entries[spared];
  expect(first_nonzero(on, c, 1) == (visible ? spared : -1), "first_nonzero", count, length);
  expect(first_nonzero(on, c, spared + 1) == -1, "first_nonzero resumed", count, length);
}

// The format, bit by bit.
std::vector<Residue> words_of(const Array& a) {
  std::vector<Residue> words;
  for (int p = 0; p < kPrimes.count; ++p) {
    for (int64_t start = 0; start < a.length; start += 512) {
      const bool whole = start + 512 <= a.length;
      for (int64_t i = 0; i < (whole ? 416 : a.length - start); ++i) {
        int64_t word = a(p, start + i) & (whole ? 0x1FFF : 0xFFFF);
        for (int row = 13; whole && row < 16; ++row) {
          word |= (a(p, start + 32 * row + i % 32) >> i / 32 & 1) << row;
        }
        words.push_back(static_cast<Residue>(word));
      }
    }
  }
  return words;
}

template <class Context>
void check_packing(const Context& on, int64_t length, bool worst) {
  const Array a = make(length, worst);
  Array back = make(length);
  std::vector<Residue> words(kPrimes.count * packed_words(length));
  pack(on, a.in(), {words.data(), packed_words(length)}, length);
  unpack(on, {words.data(), packed_words(length)}, back.out(), length);
  expect(words == words_of(a) && back == a, "pack and unpack", length);
}

// Three blocks, of which the first 5 entries are exact and the last 3 are padding.
template <class Real, class Context>
void check_share(const Context& on, int64_t count, int64_t length, double limit, bool worst) {
  const int64_t blocks = 3, known = 5, size = blocks * length - known - 3, all = blocks + count;
  const Array exact = make(known, worst), weights = make(2 * all, worst);
  const std::vector<IntoRun> runs{{size / 3, 0x1p-40 * limit, 0x1p10, 1.5, limit},
                                  {size / 3, 1, 1, 1, 1},
                                  {size, 1e-6, 1, 0, 800}};
  std::vector<Real> reals(size);
  std::vector<int32_t> words(size + size % 2);
  for (int32_t& word : words) word = worst ? INT32_MIN : static_cast<int32_t>(generator());
  for (Real& x : reals) x = worst ? NAN : static_cast<Real>(static_cast<int32_t>(generator()));
  const Array vector(blocks * length, [&](int p, int64_t i) -> int64_t {
    if ((i -= known) < 0 || i >= size) return i < 0 ? exact(p, i + known) : 0;
    const IntoRun& run = runs[i < size / 3 ? 0 : 2];
    const auto fraction = [&](int64_t at) { return (words[at] + 0.5) / 4294967296.0; };
    const double radius = std::sqrt(-2 * std::log(fraction(i - i % 2) + 0.5));
    const double angle = 2 * M_PI * fraction(i - i % 2 + 1);
    const double normal = radius * (i % 2 ? std::sin(angle) : std::cos(angle));
    const double x =
        worst ? run.limit : std::clamp(reals[i] * run.factor * run.more, -run.limit, run.limit);
    const double noise = run.deviation ? run.deviation * normal : fraction(i);
    return static_cast<int64_t>(std::floor(x)) + std::llround(x - std::floor(x) + noise);
  });
  std::vector<Array> masks;
  for (int64_t k = 0; k < count; ++k) masks.push_back(make(length, worst));
  Combination c{weights.in(), 2, {}, length};
  for (const Array& mask : masks) c.sources.push_back(mask.in());
  const int64_t stored = packed_words(length);
  std::vector<std::vector<Residue>> outs(2, std::vector<Residue>(kPrimes.count * stored));
  share(on, Mixed<Real>{exact.in(), known, reals.data(), size, words.data()}, runs, blocks, c,
        {{outs[0].data(), stored}, {outs[1].data(), stored}});
  for (int row = 0; row < 2; ++row) {
    const auto entry = [&](int p, int64_t i) {
      return total(all, [&](int64_t k) {
        return weights(p, row * all + k) *
               (k < blocks ? vector(p, k * length + i) : masks[k - blocks](p, i));
      });
    };
    expect(outs[row] == words_of(Array(length, entry)), "share", count, length);
  }
}

template <class Real, class Context>
void check_recover(const Context& on, int64_t count, int64_t length, bool worst) {
  const Array weights = make(2 * count, worst);
  std::vector<Array> replies;
  std::vector<std::vector<Residue>> words;
  Combination c{weights.in(), 2, {}, length};
  for (int64_t k = 0; k < count; ++k)
    words.push_back(words_of(replies.emplace_back(make(length, worst))));
  for (const auto& own : words) c.sources.push_back({own.data(), packed_words(length)});
  const int64_t first = 3, size = 2 * length - first - 1;
  std::vector<Real> reals(size);
  const std::vector<OutOfRun> runs{{size / 3, 0.25, 3, 64, 0}, {size, -1, 1, 1, 2e7}};
  Array vector = make(2 * length);
  recover(on, c, vector.out(), Reals<Real>{reals.data(), first, runs});
  const auto entry = [&](int p, int64_t i) {
    return total(count, [&](int64_t k) {
      return weights(p, i / length * count + k) * replies[k](p, i % length);
    });
  };
  bool same = vector == Array(2 * length, entry);
  std::vector<int64_t> integers(2 * length);
  cpu::to_int({kPrimes, 1}, vector.in(), integers.data(), 2 * length);
  for (int64_t i = 0; i < size; ++i) {
    const double x = static_cast<double>(integers[first + i]);
    const double wanted = i < size / 3 ? 48 * std::nearbyint(x / 64) : std::fabs(x) < 2e7 ? 0 : -x;
    same &= reals[i] == static_cast<Real>(wanted);
  }
  expect(same, "recover", count, length);
}

template <class Context>
void check_worker_kernels(const Context& on) {
  const ProductShape shapes[] = {{1, 1, 1},      {0, 3, 2},    {3, 0, 2},     {1, 300, 70},
                                 {2, 33, 17},    {7, 1041, 3}, {13, 129, 16}, {65, 257, 67},
                                 {17, 2049, 19}, {20, 37, 96}, {5, 70, 120}};
  for (const bool worst : {false, true}) {
    for (const ProductShape& shape : shapes) {
      for (const int layout : {0, 1, 3, 4, 8})
        check_product(on, 1 + layout % 2, shape, layout, worst);
    }
    for (const int64_t length : {0, 1, 17, 2500}) check_entries(on, length, worst);
    for (const SumShape shape : {SumShape{3, 0, 2},
                                 {300, 5, 1},
                                 {2, 70, 1030},
                                 {3, 999, 1},
                                 {1, 600000, 1},
                                 {1, 70000, 3}}) {
      check_sum(on, shape, worst);
    }
    check_window(on, {2, 3, {5, 3, 1, 1, 1}, {7, 2, 2, 3, 2}}, worst);
    check_window(on, {1, 2, {1, 1, 1, 0, 1}, {40, 5, 1, 0, 1}}, worst);
    check_window(on, {3, 1, {4, 2, 3, 5, 4}, {3, 3, 1, 2, 1}}, worst);
    for (const int64_t count : {1, 4, 131, 257}) {
      for (const int64_t length : {1, 83, 2100}) check_combination(on, count, length, worst);
    }
    for (const int64_t length : {0, 1, 511, 512, 2100}) check_packing(on, length, worst);
    for (const int64_t length : {4, 1537}) {
      for (const double limit : {1000.0, 0x1p36, 0x1p62}) {
        check_share<float>(on, 0, length, limit, worst);
        check_share<double>(on, 131, length, limit, worst);
      }
      check_recover<float>(on, 1, length, worst);
      check_recover<double>(on, 131, length, worst);
    }
  }
}

void check_gram(const cpu::Context& on, ProductShape s) {
  const Array x = make(s.rows * s.depth), w = make(s.depth * s.columns),
              t = make(s.rows * s.columns);
  Array r = make(t.length), g = make(w.length);
  gram(on, lay_out(x, s.rows, s.depth, 0), lay_out(w, s.depth, s.columns, 0), t.in(), r.out(),
       g.out(), s);
  const auto residual = [&](int p, int64_t i) {
    const int64_t row = i / s.columns, column = i % s.columns;
    return t(p, i) + total(s.depth, [&](int64_t k) {
             return x(p, row * s.depth + k) * w(p, k * s.columns + column);
           });
  };
  const auto gradient = [&](int p, int64_t i) {
    return total(s.rows, [&](int64_t k) {
      return r(p, k * s.columns + i / s.depth) * x(p, k * s.depth + i % s.depth);
    });
  };
  expect(r == Array(r.length, residual) && g == Array(g.length, gradient), "gram", s.rows, s.depth);
}

void check_conversions(const cpu::Context& on) {
  const int64_t length = 2500, half = 8191 * 7577 * 3 / 2;
  std::vector<int64_t> integers(length), back(length);
  std::vector<double> reals(length);
  for (int64_t& value : integers) value = static_cast<int64_t>(generator() % (2 * half + 1)) - half;
  Array embedded = make(length);
  from_int(on, integers.data(), embedded.out(), length);
  to_float(on, embedded.in(), reals.data(), length);
  expect(to_int(on, embedded.in(), back.data(), length) && back == integers, "to_int");
  expect(std::equal(reals.begin(), reals.end(), integers.begin()), "to_float");
  for (const double limit : {1000.0, 0x1p26}) {
    const double scales[] = {limit / half, limit / half / 3};
    const std::vector<float> narrow(reals.begin(), reals.end());
    quantize(on, narrow.data(), {scales, 2, limit, 7}, embedded.out(), length);
    to_int(on, embedded.in(), back.data(), length);
    bool near = true;
    for (int64_t i = 0; i < length; ++i) near &= std::fabs(back[i] - narrow[i] * scales[i % 2]) < 1;
    expect(near, "quantize");
  }
  const int64_t ends[] = {INT64_MIN, INT64_MAX};
  Array two = make(2);
  from_int(on, ends, two.out(), 2);
  expect(two == Array(2, [&](int p, int64_t i) { return ends[i] % kPrimes.at[p].p; }), "from_int");
  std::vector<uint16_t> words(2 * length);
  for (uint16_t& word : words) word = static_cast<uint16_t>(generator());
  const bool filled =
      cpu::sample(kPrimes.at[1], words.data(), 2 * length, embedded.out()[1], length);
  expect(filled && in_range(on, embedded.in(), length), "sample");
  const auto packed_fits = [&] {
    return packed_in_range(on, {words_of(embedded).data(), packed_words(length)}, length);
  };
  expect(packed_fits(), "packed_in_range");
  embedded.entries[2 * length + 1500] = 2;
  expect(!packed_fits(), "packed_in_range, in a tile");
  embedded.entries[2 * length + 1500] = 0;
  embedded.entries.back() = 2;
  expect(!in_range(on, embedded.in(), length) && !packed_fits(), "in_range");
}

// Whole numbers, so that every sum is exact in any order.
template <class Real>
void check_scaling(const cpu::Context& on, cpu::Table t, double factor) {
  const int64_t width = t.width(), rows = t.groups * t.rows, columns = t.groups * width;
  std::vector<Real> x(rows * width), back(x.size());
  for (Real& entry : x) entry = static_cast<Real>(static_cast<int>(generator() % 9) - 4);
  const std::vector<double> down(rows, factor), across(columns, 2), ones(columns, 1);
  const std::vector<double> up(rows, 1 / factor), halves(columns, 0.5);
  Array rounded = make(x.size());
  round_scaled(on, x.data(), t, down.data(), across.data(), 8 * factor, rounded.out());
  const auto scaled = [&](int, int64_t i) { return static_cast<int64_t>(x[i] * 2 * factor); };
  expect(rounded == Array(x.size(), scaled), "round_scaled", rows, width);

  std::vector<double> by_row(rows * t.inner), again(by_row), by_column(columns), sums(columns),
      peaks(columns), robust(t.groups * t.channels), plain(robust);
  std::vector<int64_t> counts(3 * rows);
  const cpu::Census census{counts.data(), sums.data(), peaks.data()};
  row_energies(x.data(), t, ones.data(), by_row.data(), &census);
  column_sizes(x.data(), t, 2, robust.data(), plain.data());
  const auto present = [&](int64_t i) { return x[i] != 0; };
  expect(total(rows, [&](int64_t r) { return counts[3 * r]; }) == total(x.size(), present),
         "census");
  expect(robust == plain && *std::max_element(plain.begin(), plain.end()) <= 4, "column_sizes");
  if (8 * factor > 8191 * 7577) return;

  sums.assign(columns, 0);
  column_energies(x.data(), t, std::vector<double>(rows, 2).data(), sums.data(), peaks.data());
  restore(on, rounded.in(), t, {up.data(), halves.data(), again.data(), by_column.data()},
          back.data());
  for (double& energy : again) energy /= factor * factor;
  expect(back == x && again == by_row && by_column == sums, "restore", rows, width);
}

#ifdef LCC_EMULATE_CUDA
void check_emulated_cuda() {
  subject = "cuda";
  int stream;
  const cuda::Context on{kPrimes, 3, &stream};
  check_worker_kernels(on);
  expect(emulation::launch_device == 3 && emulation::device == 0, "device guard");
  expect(emulation::launch_stream == &stream, "stream");
  emulation::launch_error = cudaErrorInvalidConfiguration;
  try {
    check_entries(on, 1, false);
    expect(false, "launch errors");
  } catch (const std::runtime_error&) {
    expect(emulation::device == 0, "device guard after an error");
  }
}
#endif

}  // namespace

// The argument is the instruction set that this processor is expected to choose.
int main(int count, char** arguments) {
  expect(count < 2 || cpu::instruction_set() == arguments[1], "the choice of instruction set");
  for (const std::string& name : cpu::instruction_sets()) {
    cpu::use_instruction_set(subject = name);
    const cpu::Context on{kPrimes, 3};
    check_worker_kernels(on);
    check_product(on, 1, {1030, 514, 516}, 3, false);
    check_product(cpu::Context{kPrimes, 1}, 1, {512, 514, 516}, 1, true);
    for (const ProductShape shape : {ProductShape{70, 131, 1}, {200, 785, 10}, {5, 3, 20}})
      check_gram(on, shape);
    check_conversions(on);
    for (const cpu::Table table : {cpu::Table{1, 700, 7, 1}, {3, 2, 5, 9}, {1, 3, 4099, 1}}) {
      check_scaling<float>(on, table, 1024);
      check_scaling<double>(on, table, 0x1p40);
    }
  }
#ifdef LCC_EMULATE_CUDA
  check_emulated_cuda();
#endif
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed != 0;
}
