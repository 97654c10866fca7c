// From a grid to the small statistic that an autoregression is fitted on.
#pragma once

#include <spatlat/detail/expansion.hpp>
#include <spatlat/gram.hpp>
#include <spatlat/lag_products.hpp>

namespace spatlat::detail {

struct Reduction {
  Index shape;  // of the smallest box that holds every observed cell
  Moments cells;
  Eigen::MatrixXd statistic;  // [p + 1, p + 1] for a SAR, [p + 1, 1] for a CAR
  double nobs = 0;
  double coverage = 1;  // the chance that an observed cell's neighbour is observed too
};

/// The filter of a SAR or CAR, if the stencil identifies one.
inline Filter checked_filter(const Stencil& stencil, Size ndim, bool conditional) {
  if (stencil.empty()) throw std::invalid_argument("the stencil has no offsets");
  bounds(stencil, ndim);
  Offsets seen{Index::Zero(ndim)};
  for (const Offsets& group : stencil) {
    for (const Index& offset : group) {
      if (occurrences(seen, offset) > 0)
        throw std::invalid_argument("the stencil holds the zero offset, or an offset twice");
      seen.push_back(offset);
    }
  }
  if (conditional && !is_symmetric(stencil))
    throw std::invalid_argument("a CAR must be symmetric: put k and -k in the same group");
  if (!is_symmetric(stencil) && !is_one_sided(stencil))
    throw std::invalid_argument(
        "the stencil may not identify its coefficients: put k and -k in the same group, or use "
        "only offsets that come earlier in row-major order");
  return conditional ? Filter::car(stencil) : Filter::sar(stencil);
}

/// The smallest box that holds every observed cell; empty if there is none. Reads little more than
/// the border, along the axis whose cells lie closest together.
template <class T>
Box observed_box(const View<T>& grid) {
  Box box = box_of(grid.shape);
  Size fast = 0;
  for (Size axis = 0; axis < grid.ndim(); ++axis)
    if (grid.shape[axis] > 1 &&
        (grid.shape[fast] == 1 || std::abs(grid.strides[axis]) < std::abs(grid.strides[fast])))
      fast = axis;
  // The missing cells with which every line of `part` starts; or ends, if `side` is −1.
  const auto gap = [&](Box part, Size side) {
    Size least = grid.shape[fast];
    part.lo[fast] = side > 0 ? 0 : least - 1;
    part.hi[fast] = part.lo[fast] + 1;
    const Size last = grid.ndim() - 1, step = side * grid.strides[fast];
    part.for_each_row([&](const Index& site) {
      for (Size line = 0; least > 0 && line < part.hi[last] - part.lo[last]; ++line) {
        const T* cell = &grid[site] + line * grid.strides[last];
        Size count = 0;
        while (count < least && std::isnan(cell[count * step])) ++count;
        least = count;
      }
    });
    return least;
  };
  const auto missing = [&](Size axis, Size at) {
    Box slab = box;
    slab.lo[axis] = at;
    slab.hi[axis] = at + 1;
    return gap(slab, 1) == grid.shape[fast];
  };
  for (Size axis = 0; axis < grid.ndim(); ++axis) {
    while (axis != fast && !box.empty() && missing(axis, box.lo[axis])) ++box.lo[axis];
    while (axis != fast && !box.empty() && missing(axis, box.hi[axis] - 1)) --box.hi[axis];
  }
  if (box.empty()) return box;
  const Size before = gap(box, 1), after = gap(box, -1);
  box.lo[fast] += before;
  box.hi[fast] -= after;
  return box;
}

/// The grid less any border of missing cells.
template <class T>
View<T> trimmed(const View<T>& grid) {
  const Box box = observed_box(grid);
  if (box.empty()) throw std::invalid_argument("the grid is empty: no cell is observed");
  return {&grid[box.lo], box.hi - box.lo, grid.strides};
}

/// The variance of sigma2 is a fourth power of the values, and must be a double too.
template <class T>
void check_values(const View<T>& grid, const Moments& cells) {
  if (cells.variance() > 1e-140 && cells.variance() < 1e140) return;
  double low = HUGE_VAL, high = -HUGE_VAL;
  box_of(grid.shape).for_each([&](const Index& site) {
    low = std::fmin(low, grid[site]);
    high = std::fmax(high, grid[site]);
  });
  if (std::isinf(low) || std::isinf(high))
    throw std::invalid_argument(
        "the grid has infinite values; set them to NaN if they are missing");
  if (low == high)
    throw std::invalid_argument("the grid is constant, so it has no correlation to estimate");
  throw std::invalid_argument("the values are too large or too small to square; rescale them");
}

/// The share of a grid's sites at which a box of cells, `span` + 1 wide, lies inside it.
inline double share_inside(const Index& span, const Index& shape) {
  double share = 1;
  for (Size axis = 0; axis < span.size(); ++axis)
    share *= 1 - static_cast<double>(span[axis]) / static_cast<double>(shape[axis]);
  return share;
}

/// The chance that a neighbour is observed, judged by how many stencils are complete.
inline double stencil_coverage(const Stencil& stencil, const Index& shape, double sites,
                               double cells) {
  const Box box = bounds(stencil, shape.size());
  Offsets offsets = joined(stencil);
  offsets.emplace_back(Index::Zero(shape.size()));
  const auto neighbours = static_cast<double>(distinct(std::move(offsets)).size() - 1);
  const double inside = std::max(share_inside(box.hi - box.lo - 1, shape), 1e-9);
  return std::min(1.0, std::pow(sites / (cells * inside), 1 / neighbours));
}

/// The same, judged by how many pairs are observed at each lag but the first, which is zero.
inline double pair_coverage(const Offsets& lags, const Index& shape, const Eigen::ArrayXd& pairs) {
  bounds({lags}, shape.size());
  if (pairs.size() != static_cast<Size>(lags.size()))
    throw std::invalid_argument("each lag needs its number of pairs");
  double total = 0;
  for (Size i = 1; i < pairs.size(); ++i) total += pairs[i] / share_inside(lags[i].abs(), shape);
  return std::min(1.0, total / (static_cast<double>(pairs.size() - 1) * pairs[0]));
}

/// The Gram matrix of the sites whose whole stencil is observed.
inline Reduction interior_reduction(const Gram& sums, const Stencil& stencil, const Index& shape) {
  return {shape, sums.cells, sums.about(sums.cells.mean()) / std::max(sums.sites, 1.0), sums.sites,
          stencil_coverage(stencil, shape, sums.sites, sums.cells.count)};
}

/// Zero, and then one of each pair ±k, in the stencil's order.
inline Offsets half_lags(const Stencil& stencil) {
  Offsets lags{Index::Zero(stencil[0][0].size())};
  for (const Offsets& group : stencil)
    for (const Index& offset : group)
      if (!is_earlier(offset)) lags.push_back(offset);
  return lags;
}

/// Unbiased sample covariances (Guyon 1982), added up over each group.
inline Reduction guyon_reduction(const LagProducts& sums, const Stencil& stencil,
                                 const Index& shape) {
  if (sums.pairs.minCoeff() == 0)
    throw std::invalid_argument(
        "the grid has too many gaps: no two observed cells lie one of the offsets apart");
  const Eigen::ArrayXd products = sums.about(sums.cells.mean());
  const auto p = static_cast<Size>(stencil.size());
  Reduction out{shape, sums.cells, Eigen::MatrixXd::Zero(p + 1, 1), sums.cells.count,
                pair_coverage(half_lags(stencil), shape, sums.pairs)};
  out.statistic(0, 0) = products[0] / sums.pairs[0];
  Size lag = 0;
  for (Size g = 0; g < p; ++g) {
    for (const Index& offset : stencil[g]) {
      if (is_earlier(offset)) continue;
      ++lag;
      out.statistic(g + 1, 0) += 2 * products[lag] / sums.pairs[lag];
    }
  }
  return out;
}

/// One read of the grid.
template <class T>
Reduction reduce(const View<T>& whole, const Filter& filter) {
  const View<T> grid = trimmed(whole);
  const Stencil& stencil = filter.stencil;
  if (interior(stencil, grid.shape).empty())
    throw std::invalid_argument(
        "the grid is too small: its observed cells do not span the stencil");
  Reduction out = filter.power == -1
                      ? guyon_reduction(lag_products(grid, half_lags(stencil)), stencil, grid.shape)
                      : interior_reduction(gram(grid, stencil), stencil, grid.shape);
  check_values(grid, out.cells);
  const auto parameters = static_cast<double>(filter.size() + 2);
  if (out.cells.count < 3 * parameters || out.nobs <= parameters)
    throw std::invalid_argument(
        "the grid is too small or has too many gaps: too few cells are usable for the parameters");
  if (!(out.statistic(0, 0) > 1e-14 * out.cells.variance()))
    throw std::invalid_argument("the grid is constant, wherever the whole stencil is observed");
  if (out.cells.count == static_cast<double>(grid.size())) out.coverage = 1;
  return out;
}

}  // namespace spatlat::detail
