// The order in which a sparse symmetric matrix is factorised, and the shape of its factor.
#pragma once

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <spatlat/lattice.hpp>
#include <tuple>
#include <utility>
#include <vector>

namespace spatlat::detail {

/// Compressed rows, with rising indices.
struct Pattern {
  std::vector<int> starts{0}, indices;

  [[nodiscard]] int rows() const { return static_cast<int>(starts.size()) - 1; }
  [[nodiscard]] Size entries() const { return static_cast<Size>(indices.size()); }

  void check(int columns) const {
    if (starts.empty() || starts.front() != 0 || starts.back() != entries() ||
        !std::is_sorted(starts.begin(), starts.end()))
      throw std::invalid_argument("the rows' starts must rise from 0 to the number of indices");
    for (int row = 0; row < rows(); ++row)
      for (int at = starts[row], before = -1; at < starts[row + 1]; before = indices[at++])
        if (indices[at] <= before || indices[at] >= columns)
          throw std::invalid_argument("a row's indices must rise, and lie inside the matrix");
  }

  [[nodiscard]] Eigen::VectorXd diagonal(const Eigen::VectorXd& values) const {
    Eigen::VectorXd out(rows());
    for (int row = 0; row < rows(); ++row)
      for (int at = starts[row]; at < starts[row + 1]; ++at)
        if (indices[at] == row) out[row] = values[at];
    return out;
  }

  /// Where each entry's transpose stands. Throws unless it is symmetric, with its whole diagonal.
  [[nodiscard]] std::vector<int> mirrors() const {
    check(rows());
    std::vector<int> next(starts), out(indices.size());
    int diagonal = 0;
    for (int row = 0; row < rows(); ++row) {
      for (int at = starts[row]; at < starts[row + 1]; ++at) {
        const int column = indices[at];
        out[at] = next[column]++;
        if (out[at] == starts[column + 1] || indices[out[at]] != row)
          throw std::invalid_argument("the pattern must be symmetric");
        diagonal += column == row ? 1 : 0;
      }
    }
    if (diagonal < rows()) throw std::invalid_argument("the pattern needs its whole diagonal");
    return out;
  }
};

/// A run of the factor's columns that is stored as one dense block, by columns. Its rows are those
/// columns, and then the others in which any of them has an entry.
struct Supernode {
  int first, width, height;
  Size rows, values;  // where they begin

  [[nodiscard]] int below() const { return height - width; }
};

class Elimination {
 public:
  /// `given` has both triangles and the diagonal. The order is by minimum degree; or, if that is
  /// less work, the same but with the rows from `late` on after all the others.
  explicit Elimination(Pattern given, int late = 0) : pattern(std::move(given)) {
    const std::vector<int> mirrors = pattern.mirrors();
    const std::vector<int> free = by_degree(size());
    Tree tree = grown(free);
    if (late > 0 && late < size()) {
      std::vector<int> staged = by_degree(late);
      std::copy_if(free.begin(), free.end(), std::back_inserter(staged),
                   [&](int row) { return row >= late; });
      if (Tree other = grown(staged); other.work < tree.work) tree = std::move(other);
    }
    tree = from_leaves(tree);
    order = tree.order;
    place = inverted(order);
    group(tree);
    locate(mirrors);
  }

  [[nodiscard]] int size() const { return pattern.rows(); }

  Pattern pattern;
  std::vector<int> order, place;  // the row at each step, and the step of each row
  std::vector<Supernode> nodes;
  std::vector<int> node_of, rows;  // of each step; of each node in turn, as steps
  std::vector<Size> slots;         // in the factor, of each entry of the pattern or of its mirror
  Size stored = 0;
  int tallest = 0;

 private:
  struct Tree {
    std::vector<int> order, parent, counts;  // the counts of a column include its diagonal
    double work = 0;
    int tail = 0;  // from this column on, the factor is taken as dense
  };

  static std::vector<int> inverted(const std::vector<int>& permutation) {
    std::vector<int> out(permutation.size());
    for (int j = 0; j < static_cast<int>(out.size()); ++j) out[permutation[j]] = j;
    return out;
  }

  /// An order for the first so many rows.
  [[nodiscard]] std::vector<int> by_degree(int count) const {
    if (count == 0) return {};
    const std::vector<float> ones(pattern.entries(), 1);
    const Eigen::Map<const Eigen::SparseMatrix<float>> whole(size(), size(), pattern.entries(),
                                                             pattern.starts.data(),
                                                             pattern.indices.data(), ones.data());
    Eigen::SparseMatrix<float> part = whole.topLeftCorner(count, count);
    Eigen::PermutationMatrix<Eigen::Dynamic> found;
    Eigen::AMDOrdering<int>()(part, found);
    return {found.indices().begin(), found.indices().end()};
  }

  /// Row j of the factor has the paths from the matrix's entries up the elimination tree to j.
  [[nodiscard]] Tree grown(const std::vector<int>& steps) const {
    Tree tree{steps, std::vector<int>(size(), -1), std::vector<int>(size(), 1)};
    const std::vector<int> step_of = inverted(steps);
    std::vector<int> seen(size(), -1);
    for (int j = 0; j < size(); ++j) {
      seen[j] = j;
      for (int at = pattern.starts[steps[j]]; at < pattern.starts[steps[j] + 1]; ++at) {
        for (int i = step_of[pattern.indices[at]]; i < j && seen[i] != j; i = tree.parent[i]) {
          if (tree.parent[i] < 0) tree.parent[i] = j;
          seen[i] = j;
          ++tree.counts[i];
        }
      }
    }
    fill_tail(tree);
    return tree;
  }

  /// A column that shares its rows with no later one is scattered, at several times the cost of its
  /// arithmetic. So it can pay to fill in the last columns.
  void fill_tail(Tree& tree) const {
    constexpr double scattering = 12;
    double before = 0;
    tree.work = HUGE_VAL;
    for (int j = 0; j < size(); ++j) {
      const double left = size() - j, count = tree.counts[j];
      if (const double work = before + left * left * left / 3; work < tree.work)
        std::tie(tree.work, tree.tail) = std::pair(work, j);
      const bool nests = tree.parent[j] < 0 || count == tree.counts[tree.parent[j]] + 1;
      before += count * count * (nests ? 1 : scattering);
    }
    for (int j = tree.tail; j < size(); ++j) {
      tree.parent[j] = j + 1 < size() ? j + 1 : -1;
      tree.counts[j] = size() - j;
    }
  }

  /// The same fill, with each column straight after its longest child.
  [[nodiscard]] Tree from_leaves(const Tree& tree) const {
    std::vector<int> by_count(size()), child(size() + 1, -1), sibling(size()), out, stack{size()};
    std::iota(by_count.rbegin(), by_count.rend(), 0);
    std::stable_sort(by_count.begin(), by_count.end(),
                     [&](int a, int b) { return tree.counts[a] > tree.counts[b]; });
    for (const int j : by_count)
      sibling[j] = std::exchange(child[tree.parent[j] < 0 ? size() : tree.parent[j]], j);
    while (!stack.empty()) {
      if (const int next = child[stack.back()]; next >= 0) {
        child[stack.back()] = sibling[next];
        stack.push_back(next);
      } else {
        if (stack.back() < size()) out.push_back(stack.back());
        stack.pop_back();
      }
    }
    Tree moved = tree;
    const std::vector<int> step_of = inverted(out);
    for (int j = 0; j < size(); ++j) {
      moved.order[j] = tree.order[out[j]];
      moved.parent[j] = tree.parent[out[j]] < 0 ? -1 : step_of[tree.parent[out[j]]];
      moved.counts[j] = tree.counts[out[j]];
    }
    return moved;
  }

  /// A column joins the node before it if that stores few zeros.
  void group(const Tree& tree) {
    constexpr int widest = 256;
    double needed = 0;
    for (int j = 0; j < size(); ++j) {
      const double width = j > 0 ? nodes.back().width + 1 : 0;
      const double kept = width * (width - 1) / 2 + width * tree.counts[j];
      const double share = width <= 8 ? 0.6 : width <= 32 ? 0.8 : 0.95;
      if (j == 0 || tree.parent[j - 1] != j || width > widest ||
          needed + tree.counts[j] < share * kept) {
        nodes.push_back({j, 0, 0, 0, 0});
        needed = 0;
      }
      needed += tree.counts[j];
      nodes.back().height = nodes.back().width++ + tree.counts[j];
      node_of.push_back(static_cast<int>(nodes.size()) - 1);
    }
    Size listed = 0;
    for (Supernode& node : nodes) {
      node.rows = std::exchange(listed, listed + node.height);
      node.values = std::exchange(stored, stored + Size{node.height} * node.width);
      tallest = std::max(tallest, node.height);
    }
    if (stored > std::numeric_limits<int>::max())
      throw std::length_error("the matrix's factor would have over two billion entries");
    rows.resize(listed);
    std::vector<int> filled(nodes.size()), seen(nodes.size(), -1);
    for (int j = 0; j < size(); ++j) {
      const auto climb = [&](int i) {
        for (int s = node_of[i]; i <= j && seen[s] != j;) {
          seen[s] = j;
          rows[nodes[s].rows + filled[s]++] = j;
          if (s != node_of[j]) s = node_of[tree.parent[nodes[s].first + nodes[s].width - 1]];
        }
      };
      for (int at = pattern.starts[order[j]]; at < pattern.starts[order[j] + 1]; ++at)
        climb(place[pattern.indices[at]]);
      climb(tree.tail);
    }
  }

  void locate(const std::vector<int>& mirrors) {
    slots.resize(pattern.entries());
    std::vector<int> within(size());
    for (const Supernode& node : nodes) {
      for (int i = 0; i < node.height; ++i) within[rows[node.rows + i]] = i;
      for (int j = node.first; j < node.first + node.width; ++j)
        for (int at = pattern.starts[order[j]]; at < pattern.starts[order[j] + 1]; ++at)
          if (const int i = place[pattern.indices[at]]; i >= j)
            slots[at] = slots[mirrors[at]] =
                node.values + Size{j - node.first} * node.height + within[i];
    }
  }
};

}  // namespace spatlat::detail
