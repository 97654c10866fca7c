// Passes over a grid, against brute force.
#include <complex>
#include <cstdlib>
#include <spatlat/gram.hpp>
#include <spatlat/lag_products.hpp>
#include <spatlat/periodogram.hpp>
#include <string>

#include "support.hpp"

namespace spatlat::test {
namespace {

enum class Layout { row_major, permuted, reversed, sliced, broadcast, mixed };

/// Random cells in a buffer that ends where they do, so that the sanitizer sees any stray read.
/// Cells that a slice skips hold a value that would wreck any sum.
template <class T>
struct Grid {
  Sizes shape, strides;
  Size origin = 0;
  std::vector<T> memory;
  Values cells;  // in row-major order

  Grid(Random& random, const Sizes& extents, Layout layout, double missing, double level = 0)
      : shape(extents), strides(extents.size()) {
    const auto has = [&](Layout kind) { return layout == kind || layout == Layout::mixed; };
    Sizes order(shape.size());
    std::iota(order.rbegin(), order.rend(), 0);
    for (Size i = 1; has(Layout::permuted) && i < length(order); ++i)
      std::swap(order[i], order[random.integer(0, i)]);
    Size span = 1, last = 0;
    for (const Size axis : order) {
      if (has(Layout::broadcast) && random.chance(0.3)) continue;
      strides[axis] = span * (has(Layout::sliced) ? random.integer(1, 2) : 1);
      span = strides[axis] * shape[axis] + (has(Layout::sliced) ? random.integer(0, 3) : 0);
      const Size across = strides[axis] * std::max<Size>(shape[axis] - 1, 0);
      last += across;
      if (has(Layout::reversed) && random.chance(0.6)) {
        origin += across;
        strides[axis] = -strides[axis];
      }
    }
    cells.resize(product(shape));
    if (cells.empty()) {
      origin = 0;
      return;
    }
    constexpr T skipped = 1e30F;
    memory.assign(last + 1, skipped);
    Sizes site(shape.size());
    for (double& cell : cells) {
      T& stored = memory[std::inner_product(site.begin(), site.end(), strides.begin(), origin)];
      if (stored == skipped)
        stored = static_cast<T>(random.chance(missing) ? NAN : level + random.real(-1, 1));
      cell = stored;
      advance(site, shape);
    }
  }

  template <int D = any_ndim>
  [[nodiscard]] View<T, D> view() const {
    return {memory.data() + origin, to_index(shape), to_index(strides)};
  }

  /// NaN outside the grid.
  [[nodiscard]] double at(const Sizes& site, const Sizes& offset) const {
    const Size *from = site.data(), *step = offset.data(), *extent = shape.data();
    Size flat = 0;
    for (Size axis = 0, d = length(shape); axis < d; ++axis) {
      const Size i = from[axis] + step[axis];
      if (i < 0 || i >= extent[axis]) return NAN;
      flat = flat * extent[axis] + i;
    }
    return cells[flat];
  }
};

/// Rows run from one cell to a few vectors, and about one axis in eight has length one.
Sizes random_shape(Random& random, Size ndim) {
  const Sizes longest{70, 20, 9, 6};
  Sizes shape = random.integers(ndim, 2, longest[ndim - 1]);
  shape[random.integer(0, ndim - 1)] += random.integer(0, 12);
  for (Size& extent : shape)
    if (random.chance(0.12)) extent = 1;
  return shape;
}

/// One group of each width. Axes of length one are not crossed, which would leave no sites.
Groups random_groups(Random& random, const Sizes& shape, const Sizes& widths) {
  Groups groups;
  for (const Size width : widths) {
    groups.emplace_back(width);
    for (Sizes& offset : groups.back()) {
      for (const Size extent : shape) {
        const Size far = std::min<Size>((extent - 1) / 2, extent > 8 ? 2 : 1);
        offset.push_back(random.integer(-far, far));
      }
    }
  }
  return groups;
}

void check_moments(const Moments& got, const Values& cells, double level) {
  double count = 0, sum = 0, squares = 0;
  for (const double cell : cells) {
    if (std::isnan(cell)) continue;
    ++count;
    sum += cell - level;
    squares += (cell - level) * (cell - level);
  }
  CHECK(got.count == count);
  const double mean = count > 0 ? sum / count : -level;
  const double variance = count > 0 ? squares / count - mean * mean : 0;
  CHECK(error({got.mean()}, {level + mean}) < 1e-13);
  CHECK(error({got.variance()}, {variance}) < 1e-12);
}

/// Returns the number of sites.
template <int D = any_ndim, class T>
double check_gram(const Grid<T>& grid, const Groups& groups, double level = 0) {
  CAPTURE(grid.shape, grid.strides, groups, level, sizeof(T));
  const double mean = level + 0.25;
  Groups columns = groups;
  columns.insert(columns.begin(), {Sizes(grid.shape.size())});
  const Size k = length(columns);
  Values products(k * k), z(k);
  double sites = 0;
  Sizes site(grid.shape.size());
  for (Size n = length(grid.cells); n > 0; --n, advance(site, grid.shape)) {
    bool whole = true;
    for (Size a = 0; a < k && whole; ++a) {
      z[a] = 0;
      for (const Sizes& offset : columns[a]) z[a] += grid.at(site, offset) - mean;
      whole = !std::isnan(z[a]);
    }
    if (!whole) continue;
    ++sites;
    for (Size i = 0; i < k * k; ++i) products[i] += z[i / k] * z[i % k];
  }

  const Gram got = gram(grid.template view<D>(), to_stencil(groups));
  CHECK(got.sites == sites);
  CHECK(error(values(got.about(mean)), products) < 1e-11);
  check_moments(got.cells, grid.cells, level);
  return sites;
}

/// Returns the number of pairs, over all lags.
template <int D = any_ndim, class T>
double check_lags(const Grid<T>& grid, const std::vector<Sizes>& lags, double level = 0) {
  CAPTURE(grid.shape, grid.strides, lags, level, sizeof(T));
  const double mean = level + 0.25;
  Values pairs(lags.size()), products(lags.size());
  Sizes site(grid.shape.size());
  for (const double cell : grid.cells) {
    for (Size i = 0; i < length(lags); ++i) {
      const double term = (cell - mean) * (grid.at(site, lags[i]) - mean);
      if (std::isnan(term)) continue;
      ++pairs[i];
      products[i] += term;
    }
    advance(site, grid.shape);
  }

  const LagProducts got = lag_products(grid.template view<D>(), to_stencil({lags})[0]);
  CHECK(values(got.pairs) == pairs);
  CHECK(error(values(got.about(mean)), products) < 1e-11);
  check_moments(got.cells, grid.cells, level);
  return std::accumulate(pairs.begin(), pairs.end(), 0.0);
}

template <class T>
Values centred_cells(const Grid<T>& grid, double mean) {
  Values out = grid.cells;
  for (double& cell : out) cell = std::isnan(cell) ? 0 : cell - mean;
  return out;
}

template <int D = any_ndim, class T>
void check_periodogram(const Grid<T>& grid, double mean) {
  CAPTURE(grid.shape, grid.strides, sizeof(T));
  const Values x = centred_cells(grid, mean);
  Sizes half = grid.shape, node(half.size()), site(half.size());
  half.back() = half.back() / 2 + 1;
  Values transform, expected;
  for (Size n = product(half); n > 0; --n, advance(node, half)) {
    std::complex<double> sum = 0;
    for (const double cell : x) {
      double turns = 0;
      for (Size axis = 0; axis < length(half); ++axis)
        turns += 1.0 * (node[axis] * site[axis]) / grid.shape[axis];
      sum += cell * std::polar(1.0, -two_pi * turns);
      advance(site, grid.shape);
    }
    transform.insert(transform.end(), {sum.real(), sum.imag()});
    expected.push_back(std::norm(sum) / length(x));
  }
  const auto view = grid.template view<D>();
  CHECK(error(values(periodogram(view, mean)), expected) < 1e-11);
  const Eigen::ArrayXcd got = real_fft(centred(view, mean), view.shape);
  const auto* parts = reinterpret_cast<const double*>(got.data());
  CHECK(error(Values(parts, parts + 2 * got.size()), transform) < 1e-11);
}

Layout layout_for(int trial) { return static_cast<Layout>(trial % 6); }

}  // namespace

TEST_CASE("SPATLAT_SIMD limits the instruction set") {
  const char* variable = std::getenv("SPATLAT_SIMD");
  const std::string limit = variable ? variable : "";
  std::string expected = "baseline";
#ifdef __x86_64__
  if (limit != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    expected = "avx2";
    if (limit != "avx2" && __builtin_cpu_supports("avx512f")) expected = "avx512";
  }
#endif
  CHECK(detail::instruction_set().name == expected);
}

TEMPLATE_TEST_CASE("gram equals brute force", "", float, double) {
  // The six shapes with a kernel of their own, then near misses and others for the general one.
  const std::vector<Sizes> kinds{{2, 2}, {2, 2, 2}, {2, 2, 2, 2}, {4},       {6}, {1, 1, 1},
                                 {2, 1}, {1, 2, 2}, {5},          {3, 1, 4}, {},  Sizes(9, 1)};
  Random random(1);
  for (const Sizes& widths : kinds) {
    int with_sites = 0;
    for (int trial = 0; trial < 24; ++trial) {
      const Sizes shape = random_shape(random, 1 + trial / 6);
      const Grid<TestType> grid(random, shape, layout_for(trial), random.chance(0.5) ? 0.08 : 0);
      with_sites += check_gram(grid, random_groups(random, shape, widths)) > 0;
    }
    CHECK(with_sites >= 20);
  }
}

TEMPLATE_TEST_CASE("lag products equal brute force", "", float, double) {
  Random random(2);
  for (int trial = 0; trial < 96; ++trial) {
    const Sizes shape = random_shape(random, 1 + trial / 24);
    const Grid<TestType> grid(random, shape, layout_for(trial), random.chance(0.5) ? 0.3 : 0);
    std::vector<Sizes> lags = random_groups(random, shape, {3})[0];
    lags.emplace_back(shape.size());
    lags.emplace_back();
    for (const Size extent : shape) lags.back().push_back(random.integer(-extent, extent));
    lags.push_back(lags[0]);
    check_lags(grid, lags);
  }
  check_lags(Grid<TestType>(random, {5, 6}, Layout::mixed, 0.1), {});
}

TEST_CASE("rook has the two neighbours on each axis, up to eight dimensions") {
  Random random(3);
  for (const int ndim : {1, 2, 3, 4, 8}) {
    const Stencil stencil = rook(ndim);
    REQUIRE(length(stencil) == ndim);
    Groups groups(ndim, {Sizes(ndim), Sizes(ndim)}), got(ndim);
    for (int axis = 0; axis < ndim; ++axis) {
      groups[axis][0][axis] = 1;
      groups[axis][1][axis] = -1;
      for (const Index& offset : stencil[axis])
        got[axis].emplace_back(offset.data(), offset.data() + offset.size());
    }
    CHECK(got == groups);
    const Grid<double> grid(random, Sizes(ndim, ndim < 8 ? 6 : 3), Layout::permuted, 0);
    CHECK(check_gram(grid, groups) > 0);
  }
}

TEST_CASE("views may fix their number of dimensions") {
  Random random(4);
  for (int trial = 0; trial < 6; ++trial) {
    const Grid<double> line(random, {37}, layout_for(trial), 0.05);
    check_gram<1>(line, {{{1}, {-2}}});
    check_lags<1>(line, {{-3}, {1}});
    check_periodogram<1>(line, 0.1);
    const Grid<float> plane(random, {6, 11}, layout_for(trial), 0.05);
    check_gram<2>(plane, {{{1, 0}}, {{-1, 2}}});
    check_lags<2>(plane, {{1, -2}, {0, 1}});
    check_periodogram<2>(plane, 0.1);
  }
}

TEST_CASE("a view without strides is row-major") {
  Values cells(24);
  std::iota(cells.begin(), cells.end(), 0);
  CHECK(View<double>(cells.data(), make_index({2, 3, 4}))[make_index({1, 0, 2})] == 14);
  CHECK(View<double, 2>(cells.data(), {4, 6})[{2, 1}] == 13);
}

TEST_CASE("sums are whole across the edges of tiles") {
  // A tile holds 262144 cells, and 8192 in each slice of the first axis.
  Random random(5);
  const auto check = [&](const auto& grid) {
    const Groups groups = random_groups(random, grid.shape, {2, 2});
    CHECK(check_gram(grid, groups) > 1000);
    CHECK(check_lags(grid, groups[0]) > 1000);
    CHECK(error(values(centred(grid.view(), 0.5)), centred_cells(grid, 0.5)) == 0);
  };
  check(Grid<float>(random, {262144 + 9}, Layout::reversed, 0.02));
  check(Grid<double>(random, {35, 8192 + 3}, Layout::row_major, 0.02));
  check(Grid<float>(random, {3, 70, 250}, Layout::sliced, 0));
  check(Grid<double>(random, {3, 12, 7, 200}, Layout::reversed, 0.02));
}

TEST_CASE("a large offset in the data costs no precision") {
  Random random(6);
  for (int trial = 0; trial < 24; ++trial) {
    const Sizes shape = random_shape(random, 1 + trial / 6);
    const double level = trial % 2 ? 1e8 : -1e8;
    const Grid<double> grid(random, shape, layout_for(trial), 0.05, level);
    const Groups groups = random_groups(random, shape, {2, random.integer(1, 2)});
    check_gram(grid, groups, level);
    check_lags(grid, groups[0], level);
    check_gram(Grid<float>(random, shape, layout_for(trial), 0.05, 1e5), groups, 1e5);
  }
  // So few cells are observed that the probes for a typical value miss them all.
  Grid<double> sparse(random, {3100}, Layout::row_major, 1);
  for (Size i = 1510; i < 1520; ++i) sparse.memory[i] = sparse.cells[i] = 1e8 + random.real(-1, 1);
  CHECK(check_gram(sparse, {{{1}, {-1}}}, 1e8) == 8);
}

TEST_CASE("a stencil larger than the grid has no sites") {
  Random random(7);
  for (int trial = 0; trial < 6; ++trial) {
    const Grid<double> grid(random, {4, 9}, layout_for(trial), 0);
    CHECK(check_gram(grid, {{{2, 0}, {-2, 0}}}) == 0);
    CHECK(check_gram(grid, {{{0, 9}}}) == 0);
    CHECK(check_gram(grid, {{{-1000000, 1000000}}}) == 0);
    CHECK(check_gram(grid, {{{3, -8}}}) == 1);
    CHECK(check_lags(grid, {{4, 0}, {0, -9}, {1000000, 1000000}, {-3, 8}}) == 1);
  }
}

TEMPLATE_TEST_CASE("empty and all-missing grids give zero sums", "", float, double) {
  Random random(8);
  for (const Sizes& shape : std::vector<Sizes>{{0}, {0, 5}, {5, 0}, {3, 0, 4}, {1}, {7, 12}}) {
    for (int trial = 0; trial < 6; ++trial) {
      const Grid<TestType> grid(random, shape, layout_for(trial), 1);
      const std::vector<Sizes> offsets{Sizes(shape.size(), 1), Sizes(shape.size(), 0)};
      CHECK(check_gram(grid, {offsets, offsets}) == 0);
      CHECK(check_lags(grid, offsets) == 0);
      CHECK(values(centred(grid.view(), 3)) == Values(product(shape)));
    }
  }
}

TEMPLATE_TEST_CASE("the periodogram equals a direct transform", "", float, double) {
  Random random(9);
  for (int trial = 0; trial < 48; ++trial) {
    const Size ndim = 1 + trial / 12;
    const Sizes shape = random.integers(ndim, 1, Sizes{40, 12, 6, 4}[ndim - 1]);
    check_periodogram(Grid<TestType>(random, shape, layout_for(trial), 0.1, 2), 1.9);
  }
  check_periodogram(Grid<TestType>(random, {1}, Layout::row_major, 0), 2);
}

#ifdef _OPENMP
TEST_CASE("sums over a grid do not depend on the number of threads") {
  // 35 tiles, which is more than one thread takes in a wave.
  Random random(10);
  const Grid<double> grid(random, {3, 34 * 8192 + 5}, Layout::row_major, 0.02);
  const Stencil stencil = to_stencil({{{0, 1}, {0, -1}}, {{1, 0}, {-1, 0}}});
  CHECK(same_on_any_threads([&] {
    const Gram sums = gram(grid.view(), stencil);
    const LagProducts lags = lag_products(grid.view(), stencil[0]);
    Values out = values(sums.sums, sums.products, lags.pairs, lags.sums, lags.products,
                        centred(grid.view(), 0.1));
    out.insert(out.end(), {sums.sites, sums.cells.sum, sums.cells.squares});
    return out;
  }));
}
#endif

TEST_CASE("an exception leaves a parallel loop") {
  const auto work = [](Size block) {
    if (block == 70) throw std::range_error("block 70");
  };
  CHECK_THROWS_AS(detail::parallel_for(100, work), std::range_error);
}

TEST_CASE("invalid grids and stencils throw") {
  using Invalid = std::invalid_argument;
  const Values cells(12);
  const double* data = cells.data();
  const View<double> grid(data, make_index({3, 4}));
  CHECK_THROWS_AS(make_index({1, 1, 1, 1, 1, 1, 1, 1, 1}), Invalid);
  CHECK_THROWS_AS(View<double>(data, Index()), Invalid);
  CHECK_THROWS_AS(View<double>(data, make_index({3, -4})), Invalid);
  CHECK_THROWS_AS(View<double>(data, make_index({3, 4}), make_index({1})), Invalid);
  CHECK_THROWS_AS(rook(0), Invalid);
  CHECK_THROWS_AS(rook(max_ndim + 1), Invalid);
  CHECK_THROWS_AS(gram(grid, rook(3)), Invalid);
  CHECK_THROWS_AS(gram(grid, Stencil(1)), Invalid);
  CHECK_THROWS_AS(lag_products(grid, {make_index({0})}), Invalid);
  CHECK_THROWS_AS(periodogram(View<double>(data, make_index({3, 0})), 0), Invalid);
  CHECK_THROWS_AS(real_fft(centred(grid, 0), make_index({3, 5})), Invalid);
  CHECK_THROWS_AS(real_fft(Eigen::ArrayXd::Zero(1), Index()), Invalid);
  CHECK_THROWS_AS(real_fft(centred(grid, 0), make_index({-3, -4})), Invalid);
}

}  // namespace spatlat::test
