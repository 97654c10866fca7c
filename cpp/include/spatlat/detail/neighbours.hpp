// Nearest neighbours among the points that come early enough in a given order.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <spatlat/lattice.hpp>
#include <vector>

namespace spatlat::detail {

using Id = std::int32_t;
template <class T>
using Rows = Eigen::Array<T, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Ids = Eigen::Array<Id, Eigen::Dynamic, 1>;

/// A k-d tree in which each node knows the earliest rank below it, so that a search skips the
/// branches that hold only later points.
class NeighbourTree {
 public:
  /// A squared distance and a point. Ties go to the lower index, so searches are repeatable.
  using Found = std::pair<float, Id>;

  /// `points` is [n, d]; single precision is enough to choose neighbours.
  NeighbourTree(const Eigen::Ref<const Rows<float>>& points, const Eigen::Ref<const Ids>& ranks)
      : ids_(points.rows()) {
    if (ranks.size() != points.rows() || points.rows() == 0 || points.cols() > max_ndim ||
        !points.allFinite())
      throw std::invalid_argument("a tree needs finite points, with a rank for each");
    std::iota(ids_.begin(), ids_.end(), 0);
    build(points, ranks, 0, static_cast<Id>(points.rows()));
    points_ = points(ids_, Eigen::all);
    ranks_ = ranks(ids_);
  }

  [[nodiscard]] Size size() const { return points_.rows(); }
  [[nodiscard]] Size ndim() const { return points_.cols(); }

  /// Up to `count` points of rank below `before`, nearest first.
  void nearest(const float* at, Id before, Size count, std::vector<Found>& found) const {
    found.clear();
    if (count > 0) search(0, at, before, static_cast<std::size_t>(count), found);
  }

  /// The points from coarse to fine: after `first`, each is the farthest from all before it.
  [[nodiscard]] Ids spread_out(Id first) const {
    Ids order(size());
    std::vector<float> apart(size(), HUGE_VALF);
    std::vector<Id> farthest(nodes_.size());
    for (std::size_t node = 0; node < nodes_.size(); ++node) farthest[node] = nodes_[node].begin;
    auto next = static_cast<Id>(std::find(ids_.begin(), ids_.end(), first) - ids_.begin());
    if (next == size()) throw std::out_of_range("the first point does not exist");
    for (Size step = 0; step < size(); ++step, next = farthest[0]) {
      order[step] = ids_[next];
      take(0, next, apart, farthest);
    }
    return order;
  }

 private:
  struct Node {
    Id begin, end, right, earliest;  // the left child is the next node; a leaf has right == 0
  };
  static constexpr Id leaf_size = 24;

  // NOLINTNEXTLINE(misc-no-recursion): the depth is the logarithm of the size
  Id build(const Eigen::Ref<const Rows<float>>& points, const Eigen::Ref<const Ids>& ranks,
           Id begin, Id end) {
    const Size d = points.cols();
    const auto node = static_cast<Id>(nodes_.size());
    nodes_.push_back({begin, end, 0, ranks[ids_[begin]]});
    Size widest = 0;
    float width = -1;
    for (Size axis = 0; axis < d; ++axis) {
      float low = points(ids_[begin], axis), high = low;
      for (Id i = begin; i < end; ++i) {
        low = std::min(low, points(ids_[i], axis));
        high = std::max(high, points(ids_[i], axis));
      }
      boxes_.insert(boxes_.end(), {low, high});
      if (high - low > width) std::tie(widest, width) = std::pair(axis, high - low);
    }
    if (end - begin <= leaf_size) {
      std::sort(ids_.begin() + begin, ids_.begin() + end,
                [&](Id a, Id b) { return ranks[a] < ranks[b]; });
      nodes_[node].earliest = ranks[ids_[begin]];
      return node;
    }
    const Id middle = begin + (end - begin) / 2;
    std::nth_element(ids_.begin() + begin, ids_.begin() + middle, ids_.begin() + end,
                     [&](Id a, Id b) { return points(a, widest) < points(b, widest); });
    build(points, ranks, begin, middle);
    const Id right = build(points, ranks, middle, end);
    nodes_[node].right = right;
    nodes_[node].earliest = std::min(nodes_[node + 1].earliest, nodes_[right].earliest);
    return node;
  }

  [[nodiscard]] float gap(Id node, const float* at) const {
    const float* box = boxes_.data() + 2 * ndim() * node;
    float sum = 0;
    for (Size axis = 0; axis < ndim(); ++axis) {
      const float apart = std::max({box[2 * axis] - at[axis], at[axis] - box[2 * axis + 1], 0.0F});
      sum += apart * apart;
    }
    return sum;
  }

  [[nodiscard]] float squared(Id i, const float* at) const {
    float sum = 0;
    for (Size axis = 0; axis < ndim(); ++axis)
      sum += (points_(i, axis) - at[axis]) * (points_(i, axis) - at[axis]);
    return sum;
  }

  /// Updates each point's distance from those taken, which have −1, and each node's farthest point.
  // NOLINTNEXTLINE(misc-no-recursion)
  void take(Id index, Id taken, std::vector<float>& apart, std::vector<Id>& farthest) const {
    const Node& node = nodes_[index];
    const float* at = &points_(taken, 0);
    if ((taken < node.begin || taken >= node.end) && gap(index, at) >= apart[farthest[index]])
      return;
    const auto farther = [&](Id a, Id b) {
      return apart[a] > apart[b] || (apart[a] == apart[b] && ids_[a] < ids_[b]) ? a : b;
    };
    if (node.right == 0) {
      Id best = node.begin;
      for (Id i = node.begin; i < node.end; ++i) {
        apart[i] = i == taken ? -1 : std::min(apart[i], squared(i, at));
        best = farther(i, best);
      }
      farthest[index] = best;
      return;
    }
    take(index + 1, taken, apart, farthest);
    take(node.right, taken, apart, farthest);
    farthest[index] = farther(farthest[index + 1], farthest[node.right]);
  }

  // NOLINTNEXTLINE(misc-no-recursion)
  void search(Id index, const float* at, Id before, std::size_t count,
              std::vector<Found>& found) const {
    const Node& node = nodes_[index];
    if (node.right == 0) {
      for (Id i = node.begin; i < node.end && ranks_[i] < before; ++i) {
        const Found candidate{squared(i, at), ids_[i]};
        if (found.size() < count)
          found.push_back(candidate);
        else if (!(candidate < found.back()))
          continue;
        std::size_t place = found.size() - 1;
        for (; place > 0 && candidate < found[place - 1]; --place) found[place] = found[place - 1];
        found[place] = candidate;
      }
      return;
    }
    Found near{gap(index + 1, at), index + 1}, far{gap(node.right, at), node.right};
    if (far < near) std::swap(near, far);
    for (const auto& [distance, child] : {near, far})
      if (nodes_[child].earliest < before &&
          (found.size() < count || distance <= found.back().first))
        search(child, at, before, count, found);
  }

  std::vector<Id> ids_;
  std::vector<Node> nodes_;
  std::vector<float> boxes_;  // [node, axis, low or high]
  Rows<float> points_;        // in the order of ids_
  Ids ranks_;
};

}  // namespace spatlat::detail
