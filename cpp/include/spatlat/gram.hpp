// The Gram matrix of a stencil's shifted copies of a grid.
#pragma once

#include <spatlat/detail/sweep.hpp>
#include <spatlat/moments.hpp>

namespace spatlat {

/// Sums over the sites whose whole stencil is observed. Column 0 is the site's own value, and
/// column g + 1 the sum of its neighbours in group g.
struct Gram {
  Moments cells;             // of every observed cell
  double sites = 0;          // sites that entered the sums
  Eigen::VectorXd widths;    // [k] cells in each column
  Eigen::VectorXd sums;      // [k]
  Eigen::MatrixXd products;  // [k, k]

  /// The sums of products of x − mean.
  [[nodiscard]] Eigen::MatrixXd about(double mean) const {
    const Eigen::VectorXd move = (mean - cells.shift) * widths;
    return products - move * sums.transpose() - sums * move.transpose() +
           sites * move * move.transpose();
  }
};

/// One read of the grid. Tied neighbours are added before they are multiplied, so a rook stencil
/// in the plane costs six products a site, with or without gaps.
template <class T, int D>
Gram gram(const View<T, D>& grid, const Stencil& stencil) {
  const detail::Sweep<T> sweep({grid.data, grid.shape, grid.strides});
  const Box sites = sweep.sites(stencil), everywhere = sweep.sites({});

  std::vector<int> first{0, 1};
  std::vector<Size> steps{0};
  for (const Offsets& group : stencil) {
    for (const Index& offset : group) steps.push_back(sweep.step(offset));
    first.push_back(static_cast<int>(steps.size()));
  }
  const int k = static_cast<int>(stencil.size()) + 1;
  const detail::Columns columns{k, first.data(), steps.data()};

  constexpr Size site_count = 3, column_sums = 4;  // after the three moments
  const Size total = column_sums + k + Size{k} * (k + 1) / 2;
  const auto& kernels = sweep.kernels();
  const Eigen::VectorXd all = sweep.sum_tiles(total, [&](const Box& tile) {
    detail::LaneSums sums(total), scratch(k);
    tile.for_each_row([&](const Index& site) {
      kernels.gram(sweep.row(site, tile, sites), columns, sums.at(site_count), scratch.at(0));
      kernels.pairs(sweep.row(site, tile, everywhere), 0, sums.at(0));
    });
    return sums.totals();
  });

  Gram out{{sweep.shift(), all[0], all[1] / 2, all[2]},
           all[site_count],
           Eigen::VectorXd(k),
           all.segment(column_sums, k),
           Eigen::MatrixXd(k, k)};
  Size next = column_sums + k;
  for (int a = 0; a < k; ++a) {
    out.widths[a] = first[a + 1] - first[a];
    for (int b = 0; b <= a; ++b) out.products(a, b) = out.products(b, a) = all[next++];
  }
  return out;
}

}  // namespace spatlat
