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

namespace detail {

/// Without `with_rim`, the moments leave out the cells whose stencil leaves the grid.
template <class T>
Gram gram_of(const View<T>& grid, const Stencil& stencil, bool with_rim) {
  const Sweep<T> sweep(grid);
  const Box sites = sweep.sites(stencil), everywhere = sweep.sites({});

  std::vector<int> first{0, 1};
  std::vector<Size> steps{0};
  for (const Offsets& group : stencil) {
    for (const Index& offset : group) steps.push_back(sweep.step(offset));
    first.push_back(static_cast<int>(steps.size()));
  }
  const int k = static_cast<int>(stencil.size()) + 1;
  const Columns columns{k, first.data(), steps.data()};

  const Size first_product = gram_columns + k;
  const Size total = first_product + Size{k} * (k + 1) / 2;
  const auto& kernels = sweep.kernels();
  const Eigen::VectorXd all = sweep.sum_tiles(total, [&](const Box& tile) {
    LaneSums sums(total), scratch(k);
    Moments rim;  // the cells whose stencil leaves the grid
    bool gappy = false;
    tile.for_each_row([&](const Index& site) {
      const auto whole = sweep.row(site, tile, everywhere), inner = sweep.row(site, tile, sites);
      kernels.gram(inner, columns, sums.at(0), scratch.at(0), gappy);
      if (!with_rim) return;
      const Size lead = inner.length > 0 ? sweep.lead(tile, sites) : 0;
      const auto add_rim = [&](Size begin, Size end) {
        for (Size i = begin; i < end; ++i) rim.add(whole.data[i * whole.stride] - whole.shift);
      };
      add_rim(0, lead);
      add_rim(lead + inner.length, whole.length);
    });
    Eigen::VectorXd totals = sums.totals();
    totals.head<3>() += Eigen::Vector3d(rim.count, rim.sum, rim.squares);
    return totals;
  });

  const Moments cells{sweep.shift(), all[0] + all[gram_sites], all[1] + all[gram_columns],
                      all[2] + all[first_product]};
  Gram out{cells, all[gram_sites], Eigen::VectorXd(k), all.segment(gram_columns, k),
           Eigen::MatrixXd(k, k)};
  Size next = first_product;
  for (int a = 0; a < k; ++a) {
    out.widths[a] = first[a + 1] - first[a];
    for (int b = 0; b <= a; ++b) out.products(a, b) = out.products(b, a) = all[next++];
  }
  return out;
}

}  // namespace detail

/// One read of the grid. Tied neighbours are added before they are multiplied, so a rook stencil
/// in the plane costs six products a site, with or without gaps.
template <class T, int D>
Gram gram(const View<T, D>& grid, const Stencil& stencil) {
  return detail::gram_of<T>({grid.data, grid.shape, grid.strides}, stencil, true);
}

}  // namespace spatlat
