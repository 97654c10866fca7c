// Built once for each instruction set, with SPATLAT_ISA naming it and SPATLAT_LANES its width.
// Everything but the table at the end has internal linkage, so no wide code leaks to other files.
// For the same reason there are plain arrays here, and no templates of the standard library.
// NOLINTBEGIN(*-avoid-c-arrays, misc-redundant-expression)
#include <spatlat/detail/row_kernels.hpp>

#include "wave_kernels.hpp"

namespace spatlat::detail {
namespace {

using Size = std::ptrdiff_t;
constexpr int lanes = SPATLAT_LANES;
using Doubles = double __attribute__((vector_size(lanes * sizeof(double)), may_alias));

// Rows are read one after another, so this reaches into memory that is about to be used.
constexpr Size prefetch_bytes = 4096;

Doubles& sum_at(double* sums, Size index) {
  return *reinterpret_cast<Doubles*>(sums + index * max_lanes);
}

void prefetch(const void* cell) {
  __builtin_prefetch(static_cast<const char*>(cell) + prefetch_bytes);
}

double total(Doubles values) {
  double sum = 0;
  for (int i = 0; i < lanes; ++i) sum += values[i];
  return sum;
}

bool has_nan(Doubles values) { return __builtin_isnan(total(values)); }

/// `value` in the lanes where `test` is not NaN, and zero elsewhere.
Doubles where_seen(Doubles test, Doubles value) { return test == test ? value : Doubles{}; }

template <class T>
Doubles load_adjacent(const T* cell) {
  Doubles out{};
#pragma GCC unroll 8
  for (int i = 0; i < lanes; ++i) out[i] = cell[i];
  return out;
}

/// Reads `count` cells at any stride. The other lanes are NaN, so they count as missing.
template <class T>
[[gnu::noinline]] Doubles load_scattered(const T* cell, Size stride, Size count) {
  Doubles out{};
  for (int i = 0; i < lanes; ++i) out[i] = i < count ? cell[i * stride] : __builtin_nan("");
  return out;
}

template <bool Value>
struct Flag {
  static constexpr bool value = Value;
};

/// Calls visit(cell, load, careful) for each run of `lanes` sites of a row. `load` reads such a
/// run, and `careful` says whether to look for NaN in it: always at the row's end, where the lanes
/// beyond the row or already visited are NaN.
template <bool Careful, class T, class Visit>
void for_each_vector(const Row<T>& row, Visit visit) {
  const T* data = row.data;
  const Size length = row.length, stride = row.stride;
  if (stride != 1 || length < lanes) {
    for (Size i = 0; i < length; i += lanes) {
      const auto load = [&](const T* cell) { return load_scattered(cell, stride, length - i); };
      visit(data + i * stride, load, Flag<true>{});
    }
    return;
  }
  Size i = 0;
  for (; i + lanes <= length; i += lanes)
    visit(data + i, [](const T* cell) { return load_adjacent(cell); }, Flag<Careful>{});
  if (i == length) return;
  Doubles lane{};
  for (int j = 0; j < lanes; ++j) lane[j] = j;
  const Doubles spent =
      lane < static_cast<double>(i + lanes - length) ? Doubles{} + __builtin_nan("") : Doubles{};
  const auto load = [&](const T* cell) { return load_adjacent(cell) + spent; };
  visit(data + length - lanes, load, Flag<true>{});
}

/// Runs a kernel in its hasty form, which ignores gaps, unless the row before had any. A kernel
/// returns the sites that it counted, or −1, having added nothing, if haste met a NaN.
template <class T, class Kernel>
void hasty_first(const Row<T>& row, bool& gappy, Kernel kernel) {
  if (row.length == 0) return;
  if (!gappy && kernel(Flag<false>{}) >= 0) return;
  gappy = kernel(Flag<true>{}) < static_cast<double>(row.length);
}

template <bool Careful, class T>
[[gnu::flatten, gnu::noinline]] double add_pairs(const Row<T>& row, Size step, double* sums) {
  const double shift = row.shift;
  Doubles count{}, both{}, product{};
  for_each_vector<Careful>(row, [&](const T* cell, auto load, auto careful) {
    prefetch(cell + step);
    Doubles a = load(cell) - shift, b = load(cell + step) - shift;
    if constexpr (careful.value) {
      const Doubles test = a + b;
      a = where_seen(test, a);
      b = where_seen(test, b);
      count += where_seen(test, Doubles{} + 1);
    } else {
      count += 1;
    }
    both += a + b;
    product += a * b;
  });
  if (!Careful && has_nan(both)) return -1;
  sum_at(sums, 0) += count;
  sum_at(sums, 1) += both;
  sum_at(sums, 2) += product;
  return total(count);
}

template <class T>
void pairs(const Row<T>& row, Size step, double* sums, bool& gappy) {
  hasty_first(row, gappy, [&](auto careful) { return add_pairs<careful.value>(row, step, sums); });
}

/// Adds the k columns z of one run of sites to the running sums. The moments gathered here are
/// those of the cells that an incomplete stencil leaves out of the other sums.
template <int K, bool Careful, class Column, class Sum>
void accumulate(int k, Column z, Sum sum) {
  const Doubles one = Doubles{} + 1;
  if constexpr (Careful) {
    const Doubles cell = z(0);
    Doubles test = cell;
#pragma GCC unroll 8
    for (int a = 1; a < (K ? K : k); ++a) test += z(a);
#pragma GCC unroll 8
    for (int a = 0; a < (K ? K : k); ++a) z(a) = where_seen(test, z(a));
    const Doubles left_out = where_seen(cell, cell) - z(0), site = where_seen(test, one);
    sum(0) += where_seen(cell, one) - site;
    sum(1) += left_out;
    sum(2) += left_out * left_out;
    sum(gram_sites) += site;
  } else {
    sum(gram_sites) += one;
  }
  Size next = gram_columns + k;
#pragma GCC unroll 8
  for (int a = 0; a < (K ? K : k); ++a) {
    const Doubles value = z(a);
    sum(gram_columns + a) += value;
#pragma GCC unroll 8
    for (int b = 0; b <= a; ++b) sum(next++) += value * z(b);
  }
}

/// The site and K − 1 columns of Width cells each: few enough sums to keep in registers.
template <int K, int Width, bool Careful, class T>
[[gnu::flatten, gnu::noinline]] double small_gram(const Row<T>& row, const Columns& columns,
                                                  double* sums) {
  constexpr int count = gram_columns + K + K * (K + 1) / 2;
  Doubles running[count];
#pragma GCC unroll 32
  for (int i = 0; i < count; ++i) running[i] = Doubles{};
  Size steps[K - 1][Width], ahead = 0;
  for (int i = 0; i < (K - 1) * Width; ++i) {
    steps[i / Width][i % Width] = columns.steps[i + 1];
    ahead = columns.steps[i + 1] > ahead ? columns.steps[i + 1] : ahead;
  }
  const double shift = row.shift;
  for_each_vector<Careful>(row, [&](const T* cell, auto load, auto careful) {
    prefetch(cell + ahead);
    Doubles z[K];
    z[0] = load(cell) - shift;
#pragma GCC unroll 8
    for (int a = 1; a < K; ++a) {
      z[a] = load(cell + steps[a - 1][0]) - Width * shift;
#pragma GCC unroll 8
      for (int i = 1; i < Width; ++i) z[a] += load(cell + steps[a - 1][i]);
    }
    accumulate<K, careful.value>(
        K, [&](int a) -> Doubles& { return z[a]; }, [&](Size i) -> Doubles& { return running[i]; });
  });
  Doubles test{};
#pragma GCC unroll 8
  for (int a = 0; a < K; ++a) test += running[gram_columns + a];
  if (!Careful && has_nan(test)) return -1;
#pragma GCC unroll 32
  for (int i = 0; i < count; ++i) sum_at(sums, i) += running[i];
  return total(running[gram_sites]);
}

/// Columns are laid out a run of sites at a time, and then multiplied with their sums in registers.
constexpr Size run_vectors = 24, most_run_columns = 30;
using Run = Doubles[run_vectors];

/// Returns the number of vectors. `test` becomes NaN wherever the column is.
template <class T>
Size lay_column(const Row<T>& part, const Size* steps, int width, Run& column, Run& test) {
  Size v = 0;
  const double shift = width * part.shift;
  const Size one = steps[0], other = steps[width - 1];
  const auto keep = [&](Doubles value) {
    column[v] = value;
    test[v++] += value;
  };
  if (width == 1) {
    for_each_vector<false>(
        part, [&](const T* cell, auto load, auto /*careful*/) { keep(load(cell + one) - shift); });
  } else if (width == 2) {
    for_each_vector<false>(part, [&](const T* cell, auto load, auto /*careful*/) {
      keep(load(cell + one) - shift + load(cell + other));
    });
  } else {
    for_each_vector<false>(part, [&](const T* cell, auto load, auto /*careful*/) {
      Doubles value = load(cell + one) - shift;
      for (int i = 1; i < width; ++i) value += load(cell + steps[i]);
      keep(value);
    });
  }
  return v;
}

/// The lower triangle, in tiles of Side², among k columns and the zero ones that follow them.
template <int Side>
void add_run_products(const Run* z, Size k, Size vectors, double* products) {
  for (Size a = 0; a < k; a += Side) {
    for (Size b = 0; b <= a; b += Side) {
      Doubles tile[Side][Side] = {};
      for (Size v = 0; v < vectors; ++v) {
#pragma GCC unroll 9
        for (int i = 0; i < Side * Side; ++i)
          tile[i / Side][i % Side] += z[a + i / Side][v] * z[b + i % Side][v];
      }
#pragma GCC unroll 9
      for (int i = 0; i < Side * Side; ++i)
        if (const Size r = a + i / Side, c = b + i % Side; r < k && c <= r)
          sum_at(products, r * (r + 1) / 2 + c) += tile[i / Side][i % Side];
    }
  }
}

template <class T>
[[gnu::flatten, gnu::noinline]] void gram_by_runs(const Row<T>& row, const Columns& columns,
                                                  double* sums) {
  const Size k = columns.count;
  const Doubles one = Doubles{} + 1;
  Run z[most_run_columns + 2], test;
  __builtin_memset(z + k, 0, 2 * sizeof(Run));
  for (Size done = 0; done < row.length; done += run_vectors * lanes) {
    const Size rest = row.length - done, whole = run_vectors * lanes;
    const Row<T> part{row.data + done * row.stride, row.stride, rest < whole ? rest : whole,
                      row.shift};
    Size vectors = 0;
#pragma GCC unroll 24
    for (Doubles& entry : test) entry = Doubles{};
    for (Size a = 0; a < k; ++a)
      vectors = lay_column(part, columns.steps + columns.first[a],
                           columns.first[a + 1] - columns.first[a], z[a], test);
    Doubles count{}, sum{}, squares{}, sites{};
    for (Size v = 0; v < vectors; ++v) {
      const Doubles cell = z[0][v], site = where_seen(test[v], one);
      const Doubles left_out = where_seen(cell, cell) - where_seen(test[v], cell);
      count += where_seen(cell, one) - site;
      sum += left_out;
      squares += left_out * left_out;
      sites += site;
    }
    sum_at(sums, 0) += count;
    sum_at(sums, 1) += sum;
    sum_at(sums, 2) += squares;
    sum_at(sums, gram_sites) += sites;
    for (Size a = 0; a < k; ++a) {
      Doubles own{};
      for (Size v = 0; v < vectors; ++v) own += z[a][v] = where_seen(test[v], z[a][v]);
      sum_at(sums, gram_columns + a) += own;
    }
    double* products = sums + (gram_columns + k) * max_lanes;
    (k % 3 == 0 || k > 4 ? add_run_products<3> : add_run_products<2>)(z, k, vectors, products);
  }
}

template <class T>
[[gnu::flatten]] void any_gram(const Row<T>& row, const Columns& columns, double* sums,
                               double* scratch) {
  const double shift = row.shift;
  const Columns c = columns;
  for_each_vector<true>(row, [&](const T* cell, auto load, auto /*careful*/) {
    prefetch(cell);
    for (int a = 0; a < c.count; ++a) {
      Doubles column{};
      for (int i = c.first[a]; i < c.first[a + 1]; ++i) column += load(cell + c.steps[i]) - shift;
      sum_at(scratch, a) = column;
    }
    accumulate<0, true>(
        c.count, [&](int a) -> Doubles& { return sum_at(scratch, a); },
        [&](Size i) -> Doubles& { return sum_at(sums, i); });
  });
}

template <int K, int Width, class T>
bool try_small_gram(const Row<T>& row, const Columns& columns, double* sums, bool& gappy) {
  if (columns.count != K) return false;
  for (int a = 1; a < K; ++a)
    if (columns.first[a + 1] - columns.first[a] != Width) return false;
  hasty_first(row, gappy, [&](auto careful) {
    return small_gram<K, Width, careful.value>(row, columns, sums);
  });
  return true;
}

template <class T>
void gram(const Row<T>& row, const Columns& columns, double* sums, double* scratch, bool& gappy) {
  const bool done = try_small_gram<3, 2>(row, columns, sums, gappy) ||  // rook in 2-D
                    try_small_gram<4, 2>(row, columns, sums, gappy) ||  // rook in 3-D
                    try_small_gram<5, 2>(row, columns, sums, gappy) ||  // queen; rook in 4-D
                    try_small_gram<2, 4>(row, columns, sums, gappy) ||  // rook, one coefficient
                    try_small_gram<2, 6>(row, columns, sums, gappy) ||
                    try_small_gram<2, 1>(row, columns, sums, gappy) ||  // cells and covariates
                    try_small_gram<3, 1>(row, columns, sums, gappy) ||
                    try_small_gram<4, 1>(row, columns, sums, gappy);  // quadrant
  if (done) return;
  if (columns.count <= most_run_columns && row.length >= Size{4} * lanes)
    gram_by_runs(row, columns, sums);
  else
    any_gram(row, columns, sums, scratch);
}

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
