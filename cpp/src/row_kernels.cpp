// Built once for each instruction set, with SPATLAT_ISA naming it and SPATLAT_LANES its width.
// Everything but the table at the end has internal linkage, so no wide code leaks to other files.
// For the same reason there are plain arrays here, and no templates of the standard library.
// NOLINTBEGIN(*-avoid-c-arrays, misc-redundant-expression)
#include <spatlat/detail/row_kernels.hpp>

#include "gram_kernels.hpp"
#include "wave_kernels.hpp"

namespace spatlat::detail {
namespace {

/// `add_rows` for `Count` vectors of each row. Odd and even rows are summed apart, to overlap.
template <int Count>
void add_strip(double* sum, const double* factors, Size stride, const double* rows, Size count,
               Size width) {
  Doubles even[Count] = {}, odd[Count] = {};
  const auto add = [&](Doubles* sums, Size k) {
#pragma GCC unroll 4
    for (Size v = 0; v < Count; ++v)
      sums[v] += factors[k * stride] * load_adjacent(rows + k * width + v * lanes);
  };
  for (Size k = 0; k + 1 < count; k += 2) {
    add(even, k);
    add(odd, k + 1);
  }
  if (count % 2 != 0) add(even, count - 1);
#pragma GCC unroll 4
  for (Size v = 0; v < Count; ++v) {
    const Doubles value = load_adjacent(sum + v * lanes) + (even[v] + odd[v]);
    __builtin_memcpy(sum + v * lanes, &value, sizeof value);
  }
}

void add_pitched(double* sum, const double* factors, Size stride, const double* rows, Size count,
                 Size width, Size pitch) {
  Size c = 0;
  for (; c + Size{4} * lanes <= width; c += Size{4} * lanes)
    add_strip<4>(sum + c, factors, stride, rows + c, count, pitch);
  const Size left = (width - c) / lanes;
  if (left == 3) add_strip<3>(sum + c, factors, stride, rows + c, count, pitch);
  if (left == 2) add_strip<2>(sum + c, factors, stride, rows + c, count, pitch);
  if (left == 1) add_strip<1>(sum + c, factors, stride, rows + c, count, pitch);
}

void add_rows(double* sum, const double* factors, Size stride, const double* rows, Size count,
              Size width) {
  add_pitched(sum, factors, stride, rows, count, width, width);
}

template <class Vector>
void store(double* to, Vector value, Size count = sizeof(Vector) / sizeof(double)) {
  __builtin_memcpy(to, &value, count * sizeof(double));
}

[[gnu::flatten]] double cholesky(double* lower, Size size, Size pitch, double* inverse) {
  const Size end = (size + lanes - 1) / lanes * lanes;
  Doubles lane{};
  for (int i = 0; i < lanes; ++i) lane[i] = i;
  double last = 0;
  for (Size j = 0; j < size; ++j) {
    double* own = lower + j * pitch;
    const Size from = j / lanes * lanes;
    const double floor = 1e-14 * own[j];
    for (Size i = from; i < end; i += lanes) store(own + i, -load_adjacent(own + i));
    add_pitched(own + from, lower + j, pitch, lower + from, j, end - from, pitch);
    last = -own[j] > floor ? -own[j] : -floor;
    inverse[j] = last > 0 || j + 1 == size ? 1 / __builtin_sqrt(__builtin_fabs(last)) : 0;
    const Doubles top = load_adjacent(own + from) * -inverse[j];
    store(own + from, lane < static_cast<double>(j - from) ? Doubles{} : top);
    for (Size i = from + lanes; i < end; i += lanes)
      store(own + i, load_adjacent(own + i) * -inverse[j]);
  }
  return last;
}

/// Solves for `Count` rows from `first` on. Together they read each earlier row only once.
template <int Count>
void solve_strip(const double* lower, Size pitch, const double* inverse, double* x, Size first,
                 Size width) {
  constexpr Size across = lanes < max_lanes ? 2 : 1;
  for (double* top = x; top < x + width; top += across * lanes) {
    Doubles left[Count][across];
#pragma GCC unroll 6
    for (Size r = 0; r < Count; ++r)
#pragma GCC unroll 2
      for (Size v = 0; v < across; ++v)
        left[r][v] = load_adjacent(top + (first + r) * width + v * lanes);
    for (Size k = 0; k < first; ++k) {
#pragma GCC unroll 6
      for (Size r = 0; r < Count; ++r)
#pragma GCC unroll 2
        for (Size v = 0; v < across; ++v)
          left[r][v] -= lower[k * pitch + first + r] * load_adjacent(top + k * width + v * lanes);
    }
#pragma GCC unroll 6
    for (Size k = 0; k < Count; ++k) {
#pragma GCC unroll 2
      for (Size v = 0; v < across; ++v) {
        const Doubles solved = left[k][v] * inverse[first + k];
        store(top + (first + k) * width + v * lanes, solved);
#pragma GCC unroll 6
        for (Size r = k + 1; r < Count; ++r)
          left[r][v] -= lower[(first + k) * pitch + first + r] * solved;
      }
    }
  }
}

[[gnu::flatten]] void solve_rows(const double* lower, Size pitch, const double* inverse, double* x,
                                 Size rows, Size width) {
  Size first = 0;
  for (; first < rows % 6; ++first) solve_strip<1>(lower, pitch, inverse, x, first, width);
  for (; first < rows; first += 6) solve_strip<6>(lower, pitch, inverse, x, first, width);
}

// Tables have few functions, so wider vectors would be mostly empty.
constexpr int few = lanes < 4 ? lanes : 4;
using Few = double __attribute__((vector_size(few * sizeof(double))));

Few load_few(const double* from) {
  Few out{};
  __builtin_memcpy(&out, from, sizeof out);
  return out;
}

template <int Value>
struct Number {
  static constexpr int value = Value;
};

/// Calls work(first, Number<n>) for each run of n ≤ `few` that makes up so many.
template <class Work>
void in_runs(Size total, Work work) {
  Size first = 0;
  for (; first + few <= total; first += few) work(first, Number<few>{});
  if (total - first == 1) work(first, Number<1>{});
  if constexpr (few > 2) {
    if (total - first == 2) work(first, Number<2>{});
    if (total - first == 3) work(first, Number<3>{});
  }
}

[[gnu::flatten]] void radial(const Pieces& given, const double* squares, Size count, double* out,
                             Size stride) {
  constexpr unsigned shift = 52 - Pieces::per_octave_log2;
  constexpr unsigned long long span = 1ULL << shift;
  const Pieces table = given;
  const Size step = table.functions;
  in_runs(step, [&](Size first, auto run) {
    for (Size i = 0; i < count; ++i) {
      unsigned long long bits = 0;
      __builtin_memcpy(&bits, squares + i, sizeof bits);
      Size piece = static_cast<Size>(bits >> shift) - table.first;
      Few value = load_few(table.rows + first);
      if (piece >= 0) {
        double x =
            static_cast<double>(static_cast<long long>(bits & (span - 1))) * (2.0 / span) - 1;
        if (piece >= table.count) {
          piece = table.count - 1;
          x = 1;
        }
        const double* c = table.rows + (1 + piece * Pieces::order) * step + first;
        const auto pair = [&](Size k) {
          return load_few(c + k * step) * x + load_few(c + (k + 1) * step);
        };
        value = (pair(0) * (x * x) + pair(2)) * (x * x) + pair(4);
      }
      store(out + i * stride + first, value, run.value);
    }
  });
}

[[gnu::flatten]] void packed_product(const double* packed, Size count, Size width, const double* w,
                                     double* sums, Size pitch) {
  in_runs(width, [&](Size first, auto run) {
    for (Size u = 0; u < count; ++u) {
      Few along{}, down{};
      const double* at = packed + u * (u + 1) / 2 * width + first;
      for (Size v = 0; v < u; ++v, at += width) along += load_few(at) * w[v];
      for (Size v = u; v < count; at += ++v * width) down += load_few(at) * w[v];
      store(sums + u * pitch + first, along + down, run.value);
    }
  });
}

}  // namespace

extern const InstructionSet SPATLAT_ISA;
const InstructionSet SPATLAT_ISA{SPATLAT_ISA_NAME,
                                 {gram<float>, pairs<float>},
                                 {gram<double>, pairs<double>},
                                 add_rows,
                                 cholesky,
                                 solve_rows,
                                 radial,
                                 packed_product,
                                 waves::cosines,
                                 waves::combine,
                                 waves::products};

}  // namespace spatlat::detail
// NOLINTEND(*-avoid-c-arrays, misc-redundant-expression)
