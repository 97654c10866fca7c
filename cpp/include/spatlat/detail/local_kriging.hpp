// Kriging variances from a few dozen well-chosen cells.
#pragma once

#include <array>
#include <spatlat/detail/vecchia.hpp>

namespace spatlat::detail {

/// How a group of targets chooses its neighbours.
struct Surroundings {
  Size nearest, sparser, beside;  // to the centre, at each coarser scale, and to each corner
  Rows<float> corners;            // [corners, d], from the centre
};

/// The nearest cells alone would all lie on one side of a wide gap. So to them are added the
/// nearest of ever sparser subsets (the early ranks of a coarse-to-fine order), until those lie
/// well beyond the gap. A variance is at its minimum in the weights, so small errors in them hardly
/// raise it.
inline void surround(const NeighbourTree& tree, const float* at, const Surroundings& rule,
                     std::vector<NeighbourTree::Found>& found, std::vector<Id>& points) {
  const auto count = static_cast<Id>(tree.size());
  const auto add = [&](const float* place, Id before, Size many) {
    tree.nearest(place, before, many, found);
    for (const auto& entry : found)
      if (std::find(points.begin(), points.end(), entry.second) == points.end())
        points.push_back(entry.second);
  };
  tree.nearest(at, count, rule.nearest, found);
  points.clear();
  for (const auto& entry : found) points.push_back(entry.second);
  const float beyond = 9 * found.back().first;  // a squared distance
  for (Id before = count / 4; before > 0 && !found.empty() && found.back().first <= beyond;
       before /= 4)
    add(at, before, rule.sparser);
  for (Size c = 0; c < rule.corners.rows(); ++c) {
    std::array<float, max_ndim> corner{};
    for (Size a = 0; a < tree.ndim(); ++a) corner[a] = at[a] + rule.corners(c, a);
    add(corner.data(), count, rule.beside);
  }
}

/// [targets, 1 + k]: the simple-kriging variance, then the design's columns as those weights
/// predict them. A target has variance `own`, which is also its covariance with a cell at its own
/// place. Targets come in groups, which end at `ends` and share the neighbours of their `centres`.
inline Rows<double> local_kriging(const NeighbourTree& tree, const Lattice& observed,
                                  const Eigen::Ref<const Rows<double>>& design,
                                  const Eigen::Ref<const Rows<float>>& centres,
                                  const Eigen::Ref<const Ids>& ends, const Lattice& targets,
                                  const Values& table, double own, const Surroundings& rule) {
  const Size count = targets.places.size(), groups = ends.size(), k = design.cols();
  if (observed.places.size() != tree.size() || design.rows() != tree.size() ||
      centres.rows() != groups || centres.cols() != tree.ndim() || rule.nearest < 1 ||
      rule.corners.cols() != tree.ndim() || groups == 0 ||
      !std::is_sorted(ends.begin(), ends.end()) || ends[0] < 0 || ends[groups - 1] != count)
    throw std::invalid_argument("expected a row for each observed cell, and one for each group");
  Rows<double> out = Rows<double>::Zero(count, 1 + k);
  parallel_ranges(groups, 32, [&](Size begin, Size end) {
    std::vector<NeighbourTree::Found> found;
    std::vector<double> white, sums;
    Block block;
    Conditional given;
    const auto covariance = [&](Size lag) {
      if (lag >= table.size()) throw std::out_of_range("the table is too short");
      return table[lag];
    };
    for (Size g = begin; g < end; ++g) {
      surround(tree, centres.row(g).data(), rule, found, block.points);
      const Size m = block.size(), first = g == 0 ? 0 : ends[g - 1], size = ends[g] - first;
      block.places.clear();
      for (const Id point : block.points) block.places.push_back(observed.places[point]);
      // A last row, of a value apart from the rest, lets any neighbour be dropped.
      given.factor(m + 1, [&](Size i, Size j) {
        return i < m ? covariance(block.lag(i, j)) : static_cast<double>(j == m);
      });
      const Size width = padded(size + k);
      white.assign(m * width, 0);
      for (Size i = 0; i < m; ++i) {
        for (Size t = 0; t < size; ++t) {
          const Size lag = Lattice::lag(block.places[i], targets.places[first + t]);
          white[i * width + t] = lag == 0 ? own : covariance(lag);
        }
        for (Size c = 0; c < k; ++c) white[i * width + size + c] = design(block.points[i], c);
      }
      given.solve_lower(white.data(), m, width);
      sums.assign(width, own);
      for (Size i = 0; i < m; ++i)
        for (Size t = 0; t < size; ++t) sums[t] -= white[i * width + t] * white[i * width + t];
      for (Size t = 0; t < size; ++t) out(first + t, 0) = std::max(sums[t], 1e-14 * own);
      for (Size c = 0; c < k; ++c) {
        sums.assign(width, 0);
        instruction_set().add_rows(sums.data(), &white[size + c], width, white.data(), m, width);
        for (Size t = 0; t < size; ++t) out(first + t, 1 + c) = sums[t];
      }
    }
  });
  return out;
}

}  // namespace spatlat::detail
