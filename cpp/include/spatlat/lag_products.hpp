// Sums of products of the cells that lie a given lag apart.
#pragma once

#include <spatlat/detail/sweep.hpp>
#include <spatlat/moments.hpp>

namespace spatlat {

/// For each lag h, sums over the pairs (v, v + h) with both cells observed.
struct LagProducts {
  Moments cells;            // of every observed cell
  Eigen::ArrayXd pairs;     // [lags]
  Eigen::ArrayXd sums;      // [lags] of both cells
  Eigen::ArrayXd products;  // [lags]

  /// The sums of products of x − mean.
  [[nodiscard]] Eigen::ArrayXd about(double mean) const {
    const double move = mean - cells.shift;
    return products - move * sums + move * move * pairs;
  }
};

/// One read of the grid. A lag longer than the grid has no pairs.
template <class T, int D>
LagProducts lag_products(const View<T, D>& grid, const Offsets& lags) {
  const detail::Sweep<T> sweep({grid.data, grid.shape, grid.strides});
  std::vector<Box> sites{sweep.sites({})};
  std::vector<Size> steps{0};
  std::vector<Size> slots;  // lag zero shares its sums with the moments
  for (const Index& lag : lags) {
    const Box box = sweep.sites({{lag}});
    const bool zero = (lag == 0).all();
    slots.push_back(zero ? 0 : static_cast<Size>(steps.size()));
    if (zero) continue;
    sites.push_back(box);
    steps.push_back(sweep.step(lag));
  }

  const auto count = static_cast<Size>(steps.size());
  const auto& kernels = sweep.kernels();
  const Eigen::VectorXd all = sweep.sum_tiles(3 * count, [&](const Box& tile) {
    detail::LaneSums sums(3 * count);
    bool gappy = false;
    tile.for_each_row([&](const Index& site) {
      for (Size i = 0; i < count; ++i)
        kernels.pairs(sweep.row(site, tile, sites[i]), steps[i], sums.at(3 * i), gappy);
    });
    return sums.totals();
  });

  const Eigen::ArrayXXd table = all.reshaped(3, count)(Eigen::all, slots).transpose();
  return {{sweep.shift(), all[0], all[1] / 2, all[2]}, table.col(0), table.col(1), table.col(2)};
}

}  // namespace spatlat
