// The lagged products of a grid and its covariates, which suffice for an autoregression's mean.
#pragma once

#include <spatlat/gram.hpp>

namespace spatlat::detail {

/// Over the sites whose whole stencil is observed. The variables are the values and then the
/// covariates, each less its shift, and last a constant 1. Each has the columns of a `Gram`.
struct LaggedProducts {
  Size columns = 0;
  Eigen::MatrixXd products;  // [variables · columns]²
  double sites = 0;
  double blind = 0;  // positive if an observed cell lacks a covariate

  LaggedProducts& operator+=(const LaggedProducts& other) {
    products += other.products;
    sites += other.sites;
    blind += other.blind;
    return *this;
  }

  /// Between the variables: the quadratic form of a SAR's or a CAR's filter, with coefficients b.
  [[nodiscard]] Eigen::MatrixXd form(const Eigen::VectorXd& b, bool conditional) const {
    if (b.size() != columns) throw std::invalid_argument("each column needs a coefficient");
    Eigen::MatrixXd out =
        Eigen::MatrixXd::Zero(products.rows() / columns, products.rows() / columns);
    for (Size i = 0; i < products.rows(); ++i)
      for (Size j = 0; j < products.rows(); ++j) {
        const double left = conditional ? static_cast<double>(i % columns == 0) : b[i % columns];
        const double half = left * products(i, j) * b[j % columns] / 2;
        out(i / columns, j / columns) += half;
        out(j / columns, i / columns) += half;
      }
    return out;
  }

  /// What a SAR or a CAR is fitted on, for this combination of the variables.
  [[nodiscard]] Eigen::MatrixXd statistic(const Eigen::VectorXd& weights, bool conditional) const {
    if (weights.size() * columns != products.rows())
      throw std::invalid_argument("each variable needs a weight");
    Eigen::MatrixXd out = Eigen::MatrixXd::Zero(columns, conditional ? 1 : columns);
    for (Size i = 0; i < products.rows(); ++i)
      for (Size j = 0; j < products.rows(); ++j)
        if (j % columns < out.cols())
          out(i % columns, j % columns) +=
              weights[i / columns] * products(i, j) * weights[j / columns] / sites;
    return out;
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

/// One read of each array. A few rows of them all are laid side by side, where they stay in the
/// cache, and there a stencil that reaches across the arrays has the products as its `gram`.
template <class T>
LaggedProducts lagged_products(const std::vector<View<T>>& layers, const Eigen::VectorXd& shifts,
                               const Stencil& stencil) {
  check_layers(layers, shifts.size());
  const Index& shape = layers[0].shape;
  const Size m = shifts.size(), d = shape.size(), k = static_cast<Size>(stencil.size()) + 1;
  if (d == max_ndim) throw std::invalid_argument("a grid with covariates has at most 7 dimensions");
  const Box reach = bounds(stencil, d);
  Stencil across;
  for (Size j = 0; j < m * k; ++j) {
    across.push_back(j % k == 0 ? Offsets{Index::Zero(d)} : stencil[j % k - 1]);
    for (Index& offset : across.back()) offset = (Index(d + 1) << j / k, offset).finished();
  }
  across.erase(across.begin());

  const Size span = reach.hi[0] - reach.lo[0] - 1, slice = shape.tail(d - 1).prod();
  const Size rows = std::max(32768 / std::max<Size>(slice, 1), 4 * span + 1);
  const LaggedProducts zero{k, Eigen::MatrixXd::Zero((m + 1) * k, (m + 1) * k)};
  return parallel_sum(ceil_div(std::max<Size>(shape[0] - span, 0), rows), zero, [&](Size slab) {
    Box box = box_of(shape);
    box.lo[0] = slab * rows;
    box.hi[0] = std::min(shape[0], box.lo[0] + rows + span);
    thread_local std::vector<double> room;
    room.resize(m * box.size());
    LaggedProducts out = zero;
    for (Size j = 0; j < m; ++j)
      each_row(layers[j], box, [&](const T* cells, Size stride, Size length, Size done) {
        double *own = &room[j * box.size() + done], blind = 0;
        const double *values = &room[done], shift = shifts[j];
        for (Size i = 0; i < length; ++i) own[i] = cells[i * stride] - shift;
#pragma omp simd reduction(+ : blind)
        for (Size i = 0; i < length; ++i)
          blind += std::isnan(own[i]) > std::isnan(values[i]) ? 1.0 : 0.0;
        out.blind += blind;
      });
    const View<double> side_by_side(room.data(), (Index(d + 1) << m, box.hi - box.lo).finished());
    const Gram sums = gram_of(side_by_side, across, false);
    const Eigen::VectorXd ones = sums.widths.head(k);
    const Eigen::VectorXd totals = sums.sums + sums.sites * sums.cells.shift * sums.widths;
    out.products << sums.about(0), totals * ones.transpose(), ones * totals.transpose(),
        sums.sites * ones * ones.transpose();
    out.sites = sums.sites;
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
