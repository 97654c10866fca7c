// Choosing the values to condition on, in a space where distance follows the model's correlation.
#pragma once

#include <array>
#include <limits>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/point_kernel.hpp>

namespace spatlat::detail {

/// Of each variable: the `nearest`, and then `spread` from each of ever sparser subsets.
struct Reach {
  Size nearest, spread;
  double growth;  // of a subset's squared radius over the last one's, where values lie evenly

  /// What kriging uses unless it is told otherwise, for a `share` of one variable's effort.
  static Reach usual(Size ndim, double share = 1) {
    return {std::max<Size>(16, std::lrint(64 * share)), std::max<Size>(8, std::lrint(32 * share)),
            1.6 * std::pow(9, 1.0 / static_cast<double>(ndim))};
  }
};

/// A tree for each variable.
class PointIndex {
 public:
  using Points = Eigen::Ref<const Rows<float>>;
  using Skip = std::array<Id, 2>;  // a range of values
  static constexpr Size thinning = 3;

  /// Each value has a row of `points`, and the rank of its visit in an order from coarse to fine.
  PointIndex(const Sites& sites, const Points& points, Ids ranks)
      : points_(points), ranks_(std::move(ranks)) {
    if (size() == 0 || size() != sites.size() || ranks_.size() != size())
      throw std::invalid_argument("an index needs values, each with a point and a rank");
    members_.resize(sites.variables.maxCoeff() + 1);
    for (Id i = 0; i < size(); ++i) members_[sites.variables[i]].push_back(i);
    members_.erase(std::remove(members_.begin(), members_.end(), std::vector<Id>{}),
                   members_.end());
    for (std::vector<Id>& own : members_) {
      std::sort(own.begin(), own.end(), [&](Id a, Id b) { return ranks_[a] < ranks_[b]; });
      trees_.emplace_back(Rows<float>(points_(own, Eigen::all)), Ids(ranks_(own)));
    }
  }

  [[nodiscard]] Size size() const { return points_.rows(); }
  [[nodiscard]] Size ndim() const { return points_.cols(); }

  /// [visits, 1 + width]: the first value of each visit, its nearest earlier ones, then −1.
  [[nodiscard]] Rows<Id> earlier(const Eigen::Ref<const Ids>& firsts, Size count) const {
    if (count < 0 || (firsts < 0).any() || (firsts >= static_cast<Id>(size())).any())
      throw std::out_of_range("a visit names a value that does not exist");
    Size width = 1;
    for (const NeighbourTree& tree : trees_) width += std::min(count, tree.size());
    Rows<Id> terms = Rows<Id>::Constant(firsts.size(), width, -1);
    parallel_ranges(firsts.size(), 256, [&](Size begin, Size end) {
      std::vector<NeighbourTree::Found> found;
      for (Size t = begin; t < end; ++t) {
        Id* next = &terms(t, 0);
        *next++ = firsts[t];
        for (std::size_t q = 0; q < trees_.size(); ++q) {
          trees_[q].nearest(&points_(firsts[t], 0), ranks_[firsts[t]], count, found);
          for (const auto& entry : found) *next++ = members_[q][entry.second];
        }
      }
    });
    return terms;
  }

  /// On a line or in a cluster the nearest values all say the same, and sparser subsets reach
  /// across the gaps. That shows as a jump in their radius; away from one, a few of each will do.
  void around(const float* at, const Reach& reach, Skip skip, std::vector<Id>& out) const {
    thread_local std::vector<NeighbourTree::Found> found;
    out.clear();
    for (std::size_t q = 0; q < trees_.size(); ++q) {
      const std::vector<Id>& members = members_[q];
      const auto begin = static_cast<Size>(out.size());
      const auto add = [&](Size count) {
        for (const auto& entry : found) {
          const Id i = members[entry.second];
          if ((i < skip[0] || i >= skip[1]) && count-- > 0 &&
              std::find(out.begin() + begin, out.end(), i) == out.end())
            out.push_back(i);
        }
      };
      trees_[q].nearest(at, std::numeric_limits<Id>::max(), reach.nearest + skip[1] - skip[0],
                        found);
      add(reach.nearest);
      for (Size kept = trees_[q].size(), full = 1; reach.spread > 0 && kept > reach.spread;
           --full) {
        const float before =
            found[std::min<Size>(reach.spread, static_cast<Size>(found.size())) - 1].first;
        kept = std::max(kept / thinning, reach.spread);
        trees_[q].nearest(at, ranks_[members[kept]], reach.spread, found);
        if (found.back().first > reach.growth * before) full = 3;
        add(full > 0 ? reach.spread : reach.spread / 4);
      }
    }
  }

 private:
  Rows<float> points_;
  Ids ranks_;
  std::vector<std::vector<Id>> members_;
  std::vector<NeighbourTree> trees_;
};

}  // namespace spatlat::detail
