// The lagged products of a grid with functions of its last axis, line by line. They suffice for a
// mean that is a sum of products of functions of single axes, which then needs no array.
#pragma once

#include <spatlat/detail/covariates.hpp>

namespace spatlat::detail {

/// The lines of one slab, which lies after the functions in one buffer of doubles.
class LineGram {
 public:
  LineGram(const Stencil& stencil, const Index& strides, Size functions)
      : own_(static_cast<Size>(stencil.size()) + 1),
        k_(own_ + functions),
        width_(stencil.empty() ? 1 : static_cast<int>(stencil[0].size())),
        scratch_(k_) {
    for (const Offsets& group : stencil) {
      for (const Index& offset : group) steps_.push_back((offset * strides).sum());
      first_.push_back(static_cast<int>(steps_.size()));
    }
    // The quickest kernels want columns of one width, so a function is read that many times.
    if (width_ > 2) width_ = 1;
    for (Size f = 0; f < functions; ++f) first_.push_back(first_.back() + width_);
    steps_.resize(first_.back());
  }

  /// The functions are `pitch` apart, and the first is at `function` where the row starts.
  void operator()(const Row<double>& row, const double* function, Size pitch, double* out) {
    for (Size a = own_; a < k_; ++a)
      std::fill_n(&steps_[first_[a]], width_, function + (a - own_) * pitch - row.data);
    LaneSums sums(gram_columns + k_ + k_ * (k_ + 1) / 2);
    const Columns columns{static_cast<int>(k_), first_.data(), steps_.data()};
    instruction_set().float64.gram(row, columns, sums.at(0), scratch_.at(0), gappy_);
    const Eigen::VectorXd totals = sums.totals();
    const auto unit = [&](Size a) { return a < own_ ? 1.0 : 1.0 / width_; };
    Eigen::Map<Eigen::MatrixXd> line(out, k_ + 1, k_ + 1);
    line(k_, k_) = totals[gram_sites];
    for (Size a = 0, next = gram_columns + k_; a < k_; ++a) {
      line(a, k_) = line(k_, a) = unit(a) * totals[gram_columns + a];
      for (Size b = 0; b <= a; ++b) line(a, b) = line(b, a) = unit(a) * unit(b) * totals[next++];
    }
  }

 private:
  Size own_, k_;
  int width_;
  LaneSums scratch_;
  std::vector<int> first_{0, 1};
  std::vector<Size> steps_{0};
  bool gappy_ = false;
};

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
      LineGram gram(stencils[s], strides, functions[s].cols());
      const Box sites = slabs[slab] & interior(stencils[s], grid.shape);
      sites.for_each_row([&](const Index& site) {
        gram({cells + ((site - box.lo) * strides).sum(), 1, sites.hi[last] - site[last], 0},
             function + site[last], length, &out[s](0, (site.head(last) * line_steps).sum()));
      });
      function += functions[s].size();
    }
  });
  return out;
}

}  // namespace spatlat::detail
