// One pass over a grid: in memory order, in cache-sized tiles, on all threads.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/row_kernels.hpp>
#include <spatlat/stencil.hpp>
#include <type_traits>
#include <vector>

namespace spatlat::detail {

/// A typical observed value. Sums of products are taken about it, so that a large offset in the
/// data costs no precision. Zero if nothing is observed.
template <class T>
double provisional_mean(const View<T>& x) {
  constexpr Size probes = 31;
  std::vector<double> seen;
  for (Size i = 0; i < probes && x.size() > 0; ++i) {
    const double value = x[unravel(x.size() / probes * i + i % (x.size() % probes + 1), x.shape)];
    if (std::isfinite(value)) seen.push_back(value);
  }
  if (seen.empty()) {
    box_of(x.shape).for_each([&](const Index& site) {
      if (seen.empty() && std::isfinite(x[site])) seen.push_back(x[site]);
    });
  }
  if (seen.empty()) return 0;
  std::sort(seen.begin(), seen.end());
  return seen[seen.size() / 2];
}

/// Running sums in the layout that the row kernels write.
class LaneSums {
 public:
  explicit LaneSums(Size count) : sums_(count) {}

  double* at(Size index) { return sums_[index].lanes.data(); }

  [[nodiscard]] Eigen::VectorXd totals() const {
    Eigen::VectorXd out(sums_.size());
    for (Size i = 0; i < out.size(); ++i)
      out[i] = std::accumulate(sums_[i].lanes.begin(), sums_[i].lanes.end(), 0.0);
    return out;
  }

 private:
  struct alignas(lane_alignment) Sum {
    std::array<double, max_lanes> lanes{};
  };
  std::vector<Sum> sums_;
};

/// A grid with its axes flipped and sorted so that rows run forwards through memory.
template <class T>
class Sweep {
  static_assert(std::is_same_v<T, float> || std::is_same_v<T, double>,
                "grids hold float or double");

 public:
  explicit Sweep(const View<T>& x) : x_(x), axes_(x.ndim()), signs_(x.ndim()) {
    std::iota(axes_.data(), axes_.data() + x.ndim(), 0);
    std::stable_sort(axes_.data(), axes_.data() + x.ndim(), [&](Size a, Size b) {
      if ((x.shape[a] == 1) != (x.shape[b] == 1)) return x.shape[a] == 1;
      return std::abs(x.strides[a]) > std::abs(x.strides[b]);
    });
    for (Size i = 0; i < x.ndim(); ++i) {
      const Size stride = x.strides[axes_[i]];
      signs_[i] = stride < 0 ? -1 : 1;
      x_.shape[i] = x.shape[axes_[i]];
      x_.strides[i] = std::abs(stride);
      if (stride < 0 && x.size() > 0) x_.data += stride * (x_.shape[i] - 1);
    }
    shift_ = provisional_mean(x_);
  }

  static const RowKernels<T>& kernels() {
    if constexpr (std::is_same_v<T, float>)
      return instruction_set().float32;
    else
      return instruction_set().float64;
  }

  [[nodiscard]] double shift() const { return shift_; }

  /// The distance in memory that an offset of the caller's grid spans.
  [[nodiscard]] Size step(const Index& offset) const {
    return (oriented(offset) * x_.strides).sum();
  }

  /// The sites whose whole stencil is inside the grid, in this sweep's own coordinates.
  [[nodiscard]] Box sites(Stencil stencil) const {
    bounds(stencil, x_.ndim());
    for (Offsets& group : stencil)
      for (Index& offset : group) offset = oriented(offset);
    return interior(stencil, x_.shape);
  }

  /// How many cells of a tile's row come before `sites`.
  [[nodiscard]] Size lead(const Box& tile, const Box& sites) const {
    const Size last = x_.ndim() - 1;
    return std::max<Size>(0, sites.lo[last] - tile.lo[last]);
  }

  /// The part of the tile's row through `site` that lies among `sites`; its length may be zero.
  [[nodiscard]] Row<T> row(const Index& site, const Box& tile, const Box& sites) const {
    const Size last = x_.ndim() - 1, begin = tile.lo[last] + lead(tile, sites);
    const Size length = std::min(tile.hi[last], sites.hi[last]) - begin;
    bool inside = length > 0;
    Size position = begin * x_.strides[last];
    for (Size axis = 0; axis < last; ++axis) {
      inside = inside && site[axis] >= sites.lo[axis] && site[axis] < sites.hi[axis];
      position += site[axis] * x_.strides[axis];
    }
    return inside ? Row<T>{x_.data + position, x_.strides[last], length, shift_}
                  : Row<T>{x_.data, 1, 0, 0};
  }

  /// Adds up visit(tile), a vector of `count` sums, over tiles that cover the grid.
  template <class Visit>
  Eigen::VectorXd sum_tiles(Size count, Visit&& visit) const {
    const Index tile = tile_shape();
    const Index tiles = (x_.shape + tile - 1) / tile;
    return parallel_sum<Eigen::VectorXd>(tiles.prod(), Eigen::VectorXd::Zero(count), [&](Size i) {
      const Index lo = unravel(i, tiles) * tile;
      return visit(Box{lo, (lo + tile).min(x_.shape)});
    });
  }

 private:
  [[nodiscard]] Index oriented(const Index& offset) const { return offset(axes_) * signs_; }

  // A stencil revisits a few slices of the first axis, so a tile's slice must stay in L2.
  [[nodiscard]] Index tile_shape() const {
    constexpr Size slice_cells = 8192, tile_cells = 262144;
    Index tile(x_.ndim());
    Size cells = 1;
    for (Size axis = x_.ndim() - 1; axis >= 0; --axis) {
      const Size room = (axis == 0 ? tile_cells : slice_cells) / cells;
      tile[axis] = std::max<Size>(1, std::min(x_.shape[axis], room));
      cells *= tile[axis];
    }
    return tile;
  }

  View<T> x_;
  Index axes_, signs_;
  double shift_ = 0;
};

}  // namespace spatlat::detail
