// The factorisation Q = L L' of a sparse positive definite matrix, and what follows from it.
#pragma once

#include <memory>
#include <spatlat/detail/dense.hpp>
#include <spatlat/detail/elimination.hpp>
#include <spatlat/detail/parallel.hpp>

namespace spatlat::detail {

/// Factorises any number of matrices with one pattern, a dense block of columns at a time.
class SparseCholesky {
 public:
  explicit SparseCholesky(std::shared_ptr<const Elimination> plan) : plan_(std::move(plan)) {}

  /// The compressed rows, or columns, of a symmetric pattern: both triangles and the whole
  /// diagonal, with rising indices.
  SparseCholesky(std::vector<int> starts, std::vector<int> indices)
      : plan_(std::make_shared<Elimination>(Pattern{std::move(starts), std::move(indices)})) {}

  [[nodiscard]] int size() const { return plan_->size(); }

  /// Takes a symmetric matrix's values in the pattern's order, and says whether it is positive
  /// definite. If it is not, there is no factor until the next call.
  bool factorise(const Eigen::VectorXd& values) {
    if (values.size() != plan_->pattern.entries())
      throw std::invalid_argument("the matrix needs one value for each entry of its pattern");
    ready_ = false;
    if (!values.allFinite()) return false;
    lower_.setZero(plan_->stored);
    for (Size at = 0; at < values.size(); ++at) lower_[plan_->slots[at]] = values[at];
    const Eigen::ArrayXd diagonal = diagonal_of(lower_);
    std::vector<int> relative(plan_->tallest);
    std::vector<double> room;
    for (const Supernode& node : plan_->nodes) {
      if (!eliminate(panel(lower_, node))) return false;
      update(node, relative, room);
    }
    // A pivot this small is what rounding has left of zero.
    return ready_ = (diagonal_of(lower_).square() > 1e-13 * diagonal).all();
  }

  [[nodiscard]] double log_det() const {
    check_ready();
    return 2 * diagonal_of(lower_).log().sum();
  }

  /// Q⁻¹ right.
  [[nodiscard]] RowMatrix solve(RowMatrix right) const {
    by_columns(right, true, true);
    return right;
  }

  /// R right, where R'R = Q⁻¹.
  [[nodiscard]] RowMatrix whitened(RowMatrix right) const {
    by_columns(right, true, false);
    return right;
  }

  /// R' right: from white noise, draws whose precision is Q.
  [[nodiscard]] RowMatrix coloured(RowMatrix right) const {
    by_columns(right, false, true);
    return right;
  }

  /// The entries of Q⁻¹ on the pattern, in its order.
  [[nodiscard]] Eigen::VectorXd selected_inverse() const {
    check_ready();
    Eigen::VectorXd inverse = lower_, out(plan_->pattern.entries());
    std::vector<int> relative(plan_->tallest);
    Eigen::VectorXd room(Size{plan_->tallest} * plan_->tallest);
    for (auto node = plan_->nodes.rbegin(); node != plan_->nodes.rend(); ++node)
      invert(*node, inverse, relative, room);
    for (Size at = 0; at < out.size(); ++at) out[at] = inverse[plan_->slots[at]];
    return out;
  }

  /// Q⁻¹ on those rows and columns. Each batch of columns is solved for only from its first on.
  [[nodiscard]] RowMatrix inverse(const std::vector<int>& chosen) const {
    check_ready();
    const auto count = static_cast<Size>(chosen.size());
    std::vector<std::pair<int, Size>> steps;
    std::vector<char> wanted(plan_->nodes.size());
    for (Size i = 0; i < count; ++i) {
      if (chosen[i] < 0 || chosen[i] >= size())
        throw std::invalid_argument("a chosen row lies outside the matrix");
      steps.emplace_back(plan_->place[chosen[i]], i);
      wanted[plan_->node_of[steps.back().first]] = 1;
    }
    for (size_t s = 0; s < wanted.size(); ++s)
      if (const Supernode& node = plan_->nodes[s]; wanted[s] && node.below() > 0)
        wanted[plan_->node_of[plan_->rows[node.rows + node.width]]] = 1;
    std::sort(steps.begin(), steps.end());
    RowMatrix out(count, count);
    parallel_ranges(count, batch, [&](Size begin, Size end) {
      RowMatrix x = RowMatrix::Zero(size(), end - begin);
      Eigen::MatrixXd room(end - begin, plan_->tallest);
      for (Size j = begin; j < end; ++j) x(steps[j].first, j - begin) = 1;
      const size_t first = plan_->node_of[steps[begin].first];
      for (size_t s = first; s < wanted.size(); ++s) forward(plan_->nodes[s], x, room);
      for (size_t s = wanted.size(); s-- > first;)
        if (wanted[s]) backward(plan_->nodes[s], x, room);
      for (Size i = begin; i < count; ++i)
        for (Size j = begin; j < std::min(end, i + 1); ++j)
          out(steps[i].second, steps[j].second) = out(steps[j].second, steps[i].second) =
              x(steps[i].first, j - begin);
    });
    return out;
  }

 private:
  static constexpr Size batch = 128;  // columns that are solved for together
  static constexpr int narrow = 4;    // columns, under which plain loops beat a library's

  static dense::Block panel(const Eigen::VectorXd& values, const Supernode& node) {
    return dense::block(const_cast<double*>(values.data()) + node.values, node.height, node.width,
                        node.height);
  }

  void check_ready() const {
    if (!ready_) throw std::logic_error("no positive definite matrix has been factorised");
  }

  [[nodiscard]] Eigen::ArrayXd diagonal_of(const Eigen::VectorXd& values) const {
    Eigen::ArrayXd out(size());
    for (const Supernode& node : plan_->nodes)
      out.segment(node.first, node.width) = panel(values, node).diagonal();
    return out;
  }

  /// Splits the rows below a node by the later node that has them as columns, and calls
  /// work(target, begin, end), with relative[i] the place of each row i ≥ begin in that target.
  template <class Work>
  void for_targets(const Supernode& node, std::vector<int>& relative, Work&& work) const {
    const int* rows = plan_->rows.data() + node.rows + node.width;
    for (int begin = 0, end = 0; begin < node.below(); begin = end) {
      const Supernode& target = plan_->nodes[plan_->node_of[rows[begin]]];
      const int *first = plan_->rows.data() + target.rows, *last = first + target.height;
      for (; end < node.below() && rows[end] < target.first + target.width; ++end)
        relative[end] = rows[end] - target.first;
      const int* at = first + target.width;
      for (int i = end; i < node.below(); relative[i++] = static_cast<int>(at++ - first)) {
        const int* furthest = std::min(last - 1, at + (rows[i] - *at));
        at = *furthest == rows[i] ? furthest : std::lower_bound(at, furthest, rows[i]);
      }
      work(target, begin, end);
    }
  }

  static bool eliminate(dense::Block own) {
    const Size width = own.cols(), height = own.rows();
    if (width >= 2 * Size{narrow}) {
      if (!dense::factorise(dense::block(own.topRows(width)))) return false;
      dense::divide("T", own.topRows(width), dense::block(own.bottomRows(height - width)));
      return true;
    }
    for (Size j = 0; j < width; ++j) {
      auto column = own.col(j).tail(height - j);
      for (Size k = 0; k < j; ++k) column -= own(j, k) * own.col(k).tail(height - j);
      if (!(column[0] > 0)) return false;
      column *= 1 / std::sqrt(column[0]);
    }
    return true;
  }

  /// Takes a finished node's outer product from the later ones.
  void update(const Supernode& node, std::vector<int>& relative, std::vector<double>& room) {
    const dense::Block own = panel(lower_, node);
    const auto side = own.bottomRows(node.below());
    for_targets(node, relative, [&](const Supernode& target, int begin, int end) {
      const int height = node.below() - begin;
      dense::Block theirs = panel(lower_, target);
      if (node.width < narrow) {
        for (int k = 0; k < node.width; ++k) {
          const double* from = side.col(k).data();
          for (int j = begin; j < end; ++j) {
            double *to = &theirs(0, relative[j]), times = from[j];
            for (int i = j; i < node.below(); ++i) to[relative[i]] -= times * from[i];
          }
        }
      } else if (relative[node.below() - 1] - relative[begin] == height - 1) {
        dense::multiply(
            "NT", -1, side.bottomRows(height), side.middleRows(begin, end - begin), 1,
            dense::block(theirs.block(relative[begin], relative[begin], height, end - begin)));
      } else {
        room.resize(std::max<size_t>(room.size(), Size{height} * (end - begin)));
        const dense::Block outer = dense::block(room.data(), height, end - begin, height);
        dense::multiply("NT", 1, side.bottomRows(height), side.middleRows(begin, end - begin), 0,
                        outer);
        for (int j = begin; j < end; ++j) {
          double* to = &theirs(0, relative[j]);
          const double* from = outer.col(j - begin).data();
          for (int i = j; i < node.below(); ++i) to[relative[i]] -= from[i - begin];
        }
      }
    });
  }

  /// Takahashi's recursion: with Z the inverse on the rows below a node, and Y the node's columns
  /// there over its triangle, the inverse has −ZY there.
  void invert(const Supernode& node, Eigen::VectorXd& inverse, std::vector<int>& relative,
              Eigen::VectorXd& room) const {
    const int width = node.width, below = node.below();
    dense::Block own = panel(inverse, node);
    dense::Block whole = dense::block(room.data(), node.height, node.height, node.height);
    for_targets(node, relative, [&](const Supernode& target, int begin, int end) {
      for (int j = begin; j < end; ++j) {
        const double* from = panel(inverse, target).col(relative[j]).data();
        double* to = &whole(width, width + j);
        for (int i = j; i < below; ++i) to[i] = from[relative[i]];
      }
    });
    if (width < narrow) {
      for (int j = width - 1; j >= 0; --j) {
        const Size count = node.height - j - 1;
        const auto column = own.col(j).tail(count);
        auto found = whole.col(j).tail(count);
        if (count > 0)
          found.noalias() = whole.bottomRightCorner(count, count).selfadjointView<Eigen::Lower>() *
                            (column * (-1 / own(j, j)));
        whole(j, j) = (1 / own(j, j) - column.dot(found)) / own(j, j);
        own.col(j).tail(count + 1) = whole.col(j).tail(count + 1);
      }
      return;
    }
    const dense::Block top = dense::block(own.topRows(width));
    dense::Block side = dense::block(own.bottomRows(below));
    dense::Block ratio = dense::block(whole.bottomLeftCorner(below, width));
    ratio = side;
    dense::divide("N", top, ratio);
    dense::negative_product(whole.bottomRightCorner(below, below), ratio, side);
    dense::invert(top);
    if (below > 0) dense::multiply("TN", -1, ratio, side, 1, top);
  }

  /// One node's part of L⁻¹x, on rows in the order of the steps.
  void forward(const Supernode& node, RowMatrix& x, Eigen::MatrixXd& room) const {
    const dense::Block own = panel(lower_, node);
    const int* rows = plan_->rows.data() + node.rows;
    const dense::Block mine = dense::block(dense::turned(x).middleCols(node.first, node.width));
    if ((mine.array() == 0).all()) return;
    if (node.width < narrow || x.cols() == 1) {
      for (int j = 0; j < node.width; ++j) {
        const double* column = own.col(j).data();
        auto done = x.row(rows[j]);
        done /= column[j];
        if (x.cols() == 1)
          for (int i = j + 1; i < node.height; ++i) x.data()[rows[i]] -= column[i] * done[0];
        else
          for (int i = j + 1; i < node.height; ++i) x.row(rows[i]) -= column[i] * done;
      }
      return;
    }
    dense::divide("T", own.topRows(node.width), mine);
    dense::multiply("NT", 1, mine, own.bottomRows(node.below()), 0,
                    dense::block(room.leftCols(node.below())));
    for (int i = 0; i < node.below(); ++i) x.row(rows[node.width + i]) -= room.col(i).transpose();
  }

  /// And of L⁻ᵀx.
  void backward(const Supernode& node, RowMatrix& x, Eigen::MatrixXd& room) const {
    const dense::Block own = panel(lower_, node);
    const int* rows = plan_->rows.data() + node.rows;
    if (node.width < narrow || x.cols() == 1) {
      for (int j = node.width - 1; j >= 0; --j) {
        const double* column = own.col(j).data();
        auto done = x.row(rows[j]);
        double sum = 0;
        if (x.cols() == 1)
          for (int i = j + 1; i < node.height; ++i) sum += column[i] * x.data()[rows[i]];
        else
          for (int i = j + 1; i < node.height; ++i) done -= column[i] * x.row(rows[i]);
        done = (done.array() - sum) / column[j];
      }
      return;
    }
    const dense::Block mine = dense::block(dense::turned(x).middleCols(node.first, node.width));
    for (int i = 0; i < node.below(); ++i) room.col(i) = x.row(rows[node.width + i]).transpose();
    if (node.below() > 0)
      dense::multiply("NN", -1, room.leftCols(node.below()), own.bottomRows(node.below()), 1, mine);
    dense::divide("N", own.topRows(node.width), mine);
  }

  void by_columns(RowMatrix& right, bool down, bool up) const {
    check_ready();
    if (right.rows() != size())
      throw std::invalid_argument("the right-hand side needs a row for each row of the matrix");
    // Narrow batches keep a large matrix's columns in the cache.
    const Size step = size() > 16'000 ? 16 : batch;
    parallel_ranges(right.cols(), step, [&](Size begin, Size end) {
      auto given = right.middleCols(begin, end - begin);
      RowMatrix x(size(), end - begin);
      Eigen::MatrixXd room(end - begin, plan_->tallest);
      for (int j = 0; j < size(); ++j) x.row(j) = given.row(plan_->order[j]);
      for (auto node = plan_->nodes.begin(); down && node != plan_->nodes.end(); ++node)
        forward(*node, x, room);
      for (auto node = plan_->nodes.rbegin(); up && node != plan_->nodes.rend(); ++node)
        backward(*node, x, room);
      for (int j = 0; j < size(); ++j) given.row(plan_->order[j]) = x.row(j);
    });
  }

  std::shared_ptr<const Elimination> plan_;
  Eigen::VectorXd lower_;
  bool ready_ = false;
};

}  // namespace spatlat::detail
