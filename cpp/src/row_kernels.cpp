// Built once for each instruction set, with SPATLAT_ISA naming it and SPATLAT_LANES its width.
// Everything but the table at the end has internal linkage, so no wide code leaks to other files.
#include <spatlat/detail/row_kernels.hpp>

namespace spatlat::detail {
namespace {

using Size = std::ptrdiff_t;
constexpr int lanes = SPATLAT_LANES;
using Doubles = double __attribute__((vector_size(lanes * sizeof(double)), may_alias));
using Floats = float __attribute__((vector_size(lanes * sizeof(float))));

// Rows are read one after another, so this reaches into memory that is about to be used.
constexpr Size prefetch_bytes = 2048;

Doubles& sum_at(double* sums, Size index) {
  return *reinterpret_cast<Doubles*>(sums + index * max_lanes);
}

void prefetch(const void* cell) {
  __builtin_prefetch(static_cast<const char*>(cell) + prefetch_bytes);
}

struct Adjacent {
  Doubles operator()(const double* cell) const {
    Doubles out;
    __builtin_memcpy(&out, cell, sizeof out);
    return out;
  }
  Doubles operator()(const float* cell) const {
    Floats out;
    __builtin_memcpy(&out, cell, sizeof out);
    return __builtin_convertvector(out, Doubles);
  }
};

/// Reads `count` cells at any stride. The other lanes are NaN, so they count as missing.
struct Scattered {
  Size stride, count;

  template <class T>
  Doubles operator()(const T* cell) const {
    Doubles out{};
    for (int i = 0; i < lanes; ++i) out[i] = i < count ? cell[i * stride] : __builtin_nan("");
    return out;
  }
};

/// Calls visit(cell, load) for each run of `lanes` sites of a row.
template <class T, class Visit>
void for_each_vector(const Row<T>& row, Visit visit) {
  Size i = 0;
  if (row.stride == 1)
    for (; i + lanes <= row.length; i += lanes) visit(row.data + i, Adjacent{});
  for (; i < row.length; i += lanes)
    visit(row.data + i * row.stride, Scattered{row.stride, row.length - i});
}

template <class T>
[[gnu::flatten]] void pairs(const Row<T>& row, Size step, double* sums) {
  const Doubles zero{};
  const double shift = row.shift;
  Doubles count{}, total{}, product{};
  for_each_vector(row, [&](const T* cell, auto load) {
    prefetch(cell + step);
    const Doubles a = load(cell) - shift, b = load(cell + step) - shift;
    const Doubles both = a + b;
    const auto seen = both == both;  // NOLINT(misc-redundant-expression): false for NaN
    count += seen ? zero + 1 : zero;
    total += seen ? both : zero;
    product += seen ? a * b : zero;
  });
  sum_at(sums, 0) += count;
  sum_at(sums, 1) += total;
  sum_at(sums, 2) += product;
}

/// Zeroes the sites that have a NaN in any of the k columns z, and adds up the rest.
template <int Unroll, class Column, class Sum>
void accumulate(int k, Column z, Sum sum) {
  const Doubles zero{};
  Doubles any = z(0);
#pragma GCC unroll 8
  for (int a = 1; a < (Unroll ? Unroll : k); ++a) any += z(a);
  const auto seen = any == any;  // NOLINT(misc-redundant-expression): false for NaN
  sum(0) += seen ? zero + 1 : zero;
  Size next = 1 + k;
#pragma GCC unroll 8
  for (int a = 0; a < (Unroll ? Unroll : k); ++a) {
    const Doubles value = z(a) = seen ? z(a) : zero;
    sum(1 + a) += value;
#pragma GCC unroll 8
    for (int b = 0; b <= a; ++b) sum(next++) += value * z(b);
  }
}

/// The site and K − 1 columns of Width cells each: few enough sums to keep in registers.
template <class T, int K, int Width>
[[gnu::flatten]] void small_gram(const Row<T>& row, const Columns& columns, double* sums) {
  constexpr int total = 1 + K + K * (K + 1) / 2;
  Doubles running[total] = {};  // NOLINT(*-avoid-c-arrays): see the note on linkage above
  Size steps[(K - 1) * Width];  // NOLINT(*-avoid-c-arrays)
  Size ahead = 0;
  for (int i = 0; i < (K - 1) * Width; ++i) {
    steps[i] = columns.steps[i + 1];
    ahead = steps[i] > ahead ? steps[i] : ahead;
  }
  const double shift = row.shift;
  for_each_vector(row, [&](const T* cell, auto load) {
    prefetch(cell + ahead);
    Doubles z[K];  // NOLINT(*-avoid-c-arrays)
    z[0] = load(cell) - shift;
#pragma GCC unroll 8
    for (int a = 1; a < K; ++a) {
      z[a] = load(cell + steps[Size{a - 1} * Width]) - shift;
#pragma GCC unroll 8
      for (int i = 1; i < Width; ++i) z[a] += load(cell + steps[(a - 1) * Width + i]) - shift;
    }
    accumulate<K>(
        K, [&](int a) -> Doubles& { return z[a]; }, [&](Size i) -> Doubles& { return running[i]; });
  });
#pragma GCC unroll 32
  for (int i = 0; i < total; ++i) sum_at(sums, i) += running[i];
}

template <class T>
[[gnu::flatten]] void any_gram(const Row<T>& row, const Columns& columns, double* sums,
                               double* scratch) {
  const double shift = row.shift;
  const Columns c = columns;
  for_each_vector(row, [&](const T* cell, auto load) {
    for (int a = 0; a < c.count; ++a) {
      Doubles column{};
      for (int i = c.first[a]; i < c.first[a + 1]; ++i) column += load(cell + c.steps[i]) - shift;
      sum_at(scratch, a) = column;
    }
    accumulate<0>(
        c.count, [&](int a) -> Doubles& { return sum_at(scratch, a); },
        [&](Size i) -> Doubles& { return sum_at(sums, i); });
  });
}

template <class T>
void gram(const Row<T>& row, const Columns& columns, double* sums, double* scratch) {
  if (row.length == 0) return;
  const auto is = [&](int count, int width) {
    bool same = columns.count == count;
    for (int a = 1; same && a < count; ++a) same = columns.first[a + 1] - columns.first[a] == width;
    return same;
  };
  if (is(3, 2)) return small_gram<T, 3, 2>(row, columns, sums);  // rook in 2-D
  if (is(4, 2)) return small_gram<T, 4, 2>(row, columns, sums);  // rook in 3-D
  if (is(5, 2)) return small_gram<T, 5, 2>(row, columns, sums);  // rook in 4-D, queen in 2-D
  if (is(2, 4)) return small_gram<T, 2, 4>(row, columns, sums);  // rook with one coefficient
  if (is(2, 6)) return small_gram<T, 2, 6>(row, columns, sums);
  if (is(4, 1)) return small_gram<T, 4, 1>(row, columns, sums);  // quadrant
  any_gram(row, columns, sums, scratch);
}

}  // namespace

extern const InstructionSet SPATLAT_ISA;
const InstructionSet SPATLAT_ISA{
    SPATLAT_ISA_NAME, {gram<float>, pairs<float>}, {gram<double>, pairs<double>}};

}  // namespace spatlat::detail
