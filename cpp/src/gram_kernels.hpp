// The lagged products of one row of a grid: a part of row_kernels.cpp, under its rules.
// NOLINTBEGIN(*-avoid-c-arrays, misc-redundant-expression)
#pragma once

#include "lanes.hpp"

namespace spatlat::detail {
namespace {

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

}  // namespace
}  // namespace spatlat::detail
// NOLINTEND(*-avoid-c-arrays, misc-redundant-expression)
