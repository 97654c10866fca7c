// Kriging variances from a few dozen well-chosen cells.
#pragma once

#include <spatlat/detail/vecchia.hpp>

namespace spatlat::detail {

/// The nearest cells alone would all lie on one side of a wide gap. So to them are added the
/// nearest of ever sparser subsets (the early ranks of a coarse-to-fine order), until those lie
/// well beyond the gap. A variance is at its minimum in the weights, so small errors in them hardly
/// raise it.
inline void surround(const NeighbourTree& tree, const float* at, Size nearest,
                     std::vector<NeighbourTree::Found>& found, std::vector<Id>& points) {
  const auto count = static_cast<Id>(tree.size());
  tree.nearest(at, count, nearest, found);
  points.clear();
  for (const auto& entry : found) points.push_back(entry.second);
  const float beyond = 9 * found.back().first;  // a squared distance
  for (Id before = count / 4; before > 0 && found.back().first <= beyond; before /= 4) {
    tree.nearest(at, before, nearest / 2, found);
    if (found.empty()) break;
    for (const auto& entry : found)
      if (std::find(points.begin(), points.end(), entry.second) == points.end())
        points.push_back(entry.second);
  }
}

/// [targets, 1 + k]: the simple-kriging variance, then the design's columns as those weights
/// predict them. A target has variance `own`, which is also its covariance with a cell at its own
/// place.
inline Rows<double> local_kriging(const NeighbourTree& tree, const Lattice& observed,
                                  const Eigen::Ref<const Rows<double>>& design,
                                  const Eigen::Ref<const Rows<float>>& at, const Lattice& targets,
                                  const Values& table, double own, Size nearest) {
  const Size count = targets.places.size();
  if (observed.places.size() != tree.size() || design.rows() != tree.size() || at.rows() != count ||
      at.cols() != tree.ndim() || nearest < 2)
    throw std::invalid_argument("expected a row for each observed cell, and one for each target");
  Rows<double> out = Rows<double>::Zero(count, 1 + design.cols());
  if (count == 0) return out;
  if (std::max(observed.places.maxCoeff(), targets.places.maxCoeff()) -
          std::min(observed.places.minCoeff(), targets.places.minCoeff()) >=
      table.size())
    throw std::out_of_range("the table is too short");
  parallel_ranges(count, terms_per_block, [&](Size begin, Size end) {
    std::vector<NeighbourTree::Found> found;
    Block block;
    Conditional given;
    for (Size t = begin; t < end; ++t) {
      surround(tree, at.row(t).data(), nearest, found, block.points);
      const Size m = block.size();
      block.places.clear();
      for (const Id point : block.points) block.places.push_back(observed.places[point]);
      block.places.push_back(targets.places[t]);
      given.factor(m + 1, [&](Size i, Size j) {
        const Size lag = block.lag(i, j);
        return i == m && lag == 0 ? own : table[lag];
      });
      out(t, 0) = given.variance();
      for (Size i = 0; i < m; ++i)
        out.row(t).tail(design.cols()) -=
            given.weights()[i] / given.weights()[m] * design.row(block.points[i]);
    }
  });
  return out;
}

}  // namespace spatlat::detail
