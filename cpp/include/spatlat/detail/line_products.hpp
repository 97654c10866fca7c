// The lagged products of a grid with functions of its last axis, line by line. They suffice for a
// mean that is a sum of products of functions of single axes, which then needs no array.
#pragma once

#include <spatlat/detail/covariates.hpp>

namespace spatlat::detail {

/// `functions[s]` is [cells along the last axis, functions]. Result s has a column for each line of
/// the grid, in row-major order: the matrix of sums of products among the columns of stencil s in
/// the grid less `shift`, those functions, and a constant 1. Sites count as in a `Gram`.
template <class T>
std::vector<Eigen::MatrixXd> line_products(const View<T>& grid, double shift,
                                           const std::vector<Stencil>& stencils,
                                           const std::vector<Eigen::MatrixXd>& functions) {
  const Size last = grid.ndim() - 1, length = grid.shape[last];
  if (last < 1 || functions.size() != stencils.size())
    throw std::invalid_argument("the grid needs two axes, and each stencil its functions");
  const Slabs slabs(box_of(grid.shape), stencils, grid.shape);
  const Index line_steps = row_major_strides(grid.shape.head(last));
  std::vector<Eigen::MatrixXd> out;
  std::vector<double> head;
  for (std::size_t s = 0; s < stencils.size(); ++s) {
    const Eigen::MatrixXd& own = functions[s];
    if (own.rows() != length) throw std::invalid_argument("a function has the wrong length");
    const Size side = static_cast<Size>(stencils[s].size()) + own.cols() + 2;
    out.emplace_back(Eigen::MatrixXd::Zero(side * side, grid.shape.head(last).prod()));
    head.insert(head.end(), own.data(), own.data() + own.size());
  }

  parallel_for(slabs.count, [&](Size slab) {
    const Box box = cells_about(slabs[slab], stencils, grid.shape);
    const Index strides = row_major_strides(box.hi - box.lo);
    thread_local std::vector<double> room;  // the functions, and then the slab
    room.resize(head.size() + box.size());
    double* const cells = std::copy(head.begin(), head.end(), room.data());
    copy_box(grid, box, shift, cells);
    const double* function = room.data();
    for (std::size_t s = 0; s < stencils.size(); ++s) {
      std::vector<int> first{0, 1};
      std::vector<Size> steps{0};
      for (const Offsets& group : stencils[s]) {
        for (const Index& offset : group) steps.push_back((offset * strides).sum());
        first.push_back(static_cast<int>(steps.size()));
      }
      const Size own = static_cast<Size>(steps.size()), count = functions[s].cols();
      for (Size f = 0; f < count; ++f) first.push_back(first.back() + 1);
      steps.resize(own + count);
      const Size k = static_cast<Size>(first.size()) - 1;
      const Columns columns{static_cast<int>(k), first.data(), steps.data()};
      const Box sites = slabs[slab] & interior(stencils[s], grid.shape);
      LaneSums scratch(k);
      bool gappy = false;
      sites.for_each_row([&](const Index& site) {
        const Row<double> row{cells + ((site - box.lo) * strides).sum(), 1,
                              sites.hi[last] - site[last], 0};
        for (Size f = 0; f < count; ++f)
          steps[own + f] = function + f * length + site[last] - row.data;
        LaneSums sums(gram_columns + k + k * (k + 1) / 2);
        instruction_set().float64.gram(row, columns, sums.at(0), scratch.at(0), gappy);
        const Eigen::VectorXd totals = sums.totals();
        Eigen::Map<Eigen::MatrixXd> line(&out[s](0, (site.head(last) * line_steps).sum()), k + 1,
                                         k + 1);
        line(k, k) = totals[gram_sites];
        for (Size a = 0, next = gram_columns + k; a < k; ++a) {
          line(a, k) = line(k, a) = totals[gram_columns + a];
          for (Size b = 0; b <= a; ++b) line(a, b) = line(b, a) = totals[next++];
        }
      });
      function += count * length;
    }
  });
  return out;
}

}  // namespace spatlat::detail
