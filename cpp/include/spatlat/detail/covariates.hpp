// The lagged products of a grid and its covariates, which suffice for an autoregression's mean.
#pragma once

#include <spatlat/gram.hpp>

namespace spatlat::detail {

/// For each of several stencils, over the sites where it is wholly observed. The variables are the
/// values and then the covariates, each less its shift, and last a constant 1. Each has the columns
/// of a `Gram`.
struct LaggedProducts {
  std::vector<Eigen::MatrixXd> products;  // each [variables · columns]²
  double blind = 0;  // observed cells that lack a covariate, if one of the stencils is empty

  LaggedProducts& operator+=(const LaggedProducts& other) {
    for (std::size_t s = 0; s < products.size(); ++s) products[s] += other.products[s];
    blind += other.blind;
    return *this;
  }
};

template <class T>
void check_layers(const std::vector<View<T>>& layers, Size numbers) {
  if (layers.empty() || numbers != static_cast<Size>(layers.size()))
    throw std::invalid_argument("each array needs one number");
  for (const View<T>& layer : layers)
    if (layer.ndim() != layers[0].ndim() || (layer.shape != layers[0].shape).any())
      throw std::invalid_argument("a covariate has another shape than the grid");
}

/// Calls visit(cells, stride, length, done) for each row of a box, `done` cells into it.
template <class T, class Visit>
void each_row(const View<T>& layer, const Box& box, Visit&& visit) {
  const Size last = layer.ndim() - 1, length = box.hi[last] - box.lo[last];
  Size done = 0;
  box.for_each_row([&](const Index& site) {
    visit(&layer[site], layer.strides[last], length, done);
    done += length;
  });
}

/// The cells of a grid that the stencils take in from these sites.
inline Box cells_about(const Box& sites, const std::vector<Stencil>& stencils, const Index& shape) {
  Box cells = sites;
  for (const Stencil& stencil : stencils) {
    const Box reach = bounds(stencil, shape.size());
    cells = {cells.lo.min(sites.lo + reach.lo), cells.hi.max(sites.hi + reach.hi - 1)};
  }
  return cells & box_of(shape);
}

/// The sites, cut along the first axis into slabs that stay in the cache.
struct Slabs {
  Slabs(const Box& all, const std::vector<Stencil>& stencils, const Index& shape) : sites(all) {
    const Size d = shape.size();
    if (sites.lo.size() != d || sites.hi.size() != d || (sites.lo < 0).any() ||
        (sites.hi > shape).any())
      throw std::invalid_argument("the sites must lie in the grid");
    rows = 32768 / std::max<Size>(shape.tail(d - 1).prod(), 1);
    for (const Stencil& stencil : stencils) rows = std::max(rows, 8 * reach(stencil, d)[0] + 1);
    count = sites.empty() ? 0 : ceil_div(sites.hi[0] - sites.lo[0], rows);
  }

  [[nodiscard]] Box operator[](Size slab) const {
    Box box = sites;
    box.lo[0] += slab * rows;
    box.hi[0] = std::min(box.hi[0], box.lo[0] + rows);
    return box;
  }

  Box sites;
  Size rows = 1, count = 0;
};

/// The box of a layer less its shift, in row-major order.
template <class T>
void copy_box(const View<T>& layer, const Box& box, double shift, double* out) {
  each_row(layer, box, [&](const T* cells, Size stride, Size length, Size done) {
    if (stride == 1)
      for (Size i = 0; i < length; ++i) out[done + i] = cells[i] - shift;
    else
      for (Size i = 0; i < length; ++i) out[done + i] = cells[i * stride] - shift;
  });
}

/// The stencil that has every column of `stencil` in each of m layers, along a new first axis.
inline Stencil across_layers(const Stencil& stencil, Size m, Size ndim) {
  const Size k = static_cast<Size>(stencil.size()) + 1;
  Stencil across;
  for (Size j = 1; j < m * k; ++j) {
    across.push_back(j % k == 0 ? Offsets{Index::Zero(ndim)} : stencil[j % k - 1]);
    for (Index& offset : across.back()) offset = (Index(ndim + 1) << j / k, offset).finished();
  }
  return across;
}

/// One read of each array. A slab of them all is laid side by side, and there a stencil that
/// reaches across the arrays has the products as its `gram`.
template <class T>
LaggedProducts lagged_products(const std::vector<View<T>>& layers, const Eigen::VectorXd& shifts,
                               const std::vector<Stencil>& stencils, const Box& sites) {
  check_layers(layers, shifts.size());
  const Index& shape = layers[0].shape;
  const Size m = shifts.size(), d = shape.size();
  if (d == max_ndim) throw std::invalid_argument("a grid with covariates has at most 7 dimensions");
  const Slabs slabs(sites, stencils, shape);
  LaggedProducts zero;
  std::vector<Stencil> across;
  for (const Stencil& stencil : stencils) {
    const Size size = (m + 1) * static_cast<Size>(stencil.size() + 1);
    zero.products.emplace_back(Eigen::MatrixXd::Zero(size, size));
    across.push_back(across_layers(stencil, m, d));
  }
  return parallel_sum(slabs.count, zero, [&](Size slab) {
    const Box box = cells_about(slabs[slab], stencils, shape);
    const Size size = box.size();
    thread_local std::vector<double> room;
    room.resize(m * size);
    for (Size j = 0; j < m; ++j) copy_box(layers[j], box, shifts[j], &room[j * size]);
    LaggedProducts out = zero;
    const Index strides = row_major_strides((Index(d + 1) << m, box.hi - box.lo).finished());
    for (std::size_t s = 0; s < stencils.size(); ++s) {
      const Box part = cells_about(slabs[slab], {stencils[s]}, shape);
      const View<double> side_by_side(&room[((part.lo - box.lo) * strides.tail(d)).sum()],
                                      (Index(d + 1) << m, part.hi - part.lo).finished(), strides);
      const Gram sums = gram_of(side_by_side, across[s], false);
      const Eigen::VectorXd ones = sums.widths.head(static_cast<Size>(stencils[s].size()) + 1);
      const Eigen::VectorXd totals = sums.sums + sums.sites * sums.cells.shift * sums.widths;
      out.products[s] << sums.about(0), totals * ones.transpose(), ones * totals.transpose(),
          sums.sites * ones * ones.transpose();
      if (stencils[s].empty()) out.blind = sums.cells.count - sums.sites;
    }
    return out;
  });
}

/// out = level + Σ weights[j] layers[j], in row-major order.
template <class T>
void combine_layers(const std::vector<View<T>>& layers, const Eigen::VectorXd& weights,
                    double level, double* out) {
  check_layers(layers, weights.size());
  const Index& shape = layers[0].shape;
  const Size slice = std::max<Size>(shape.tail(shape.size() - 1).prod(), 1);
  parallel_ranges(shape[0], std::max<Size>(16384 / slice, 1), [&](Size begin, Size end) {
    Box box = box_of(shape);
    box.lo[0] = begin;
    box.hi[0] = end;
    std::fill_n(out + begin * slice, box.size(), level);
    for (Size j = 0; j < weights.size(); ++j)
      each_row(layers[j], box, [&](const T* cells, Size stride, Size length, Size done) {
        const double weight = weights[j];
        for (Size i = 0; i < length; ++i)
          out[begin * slice + done + i] += weight * cells[i * stride];
      });
  });
}

}  // namespace spatlat::detail
