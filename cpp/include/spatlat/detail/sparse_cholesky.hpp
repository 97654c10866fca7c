// The factorisation Q = L D L' of a sparse positive definite matrix, and what follows from it.
#pragma once

#include <Eigen/SparseCholesky>
#include <limits>
#include <spatlat/detail/parallel.hpp>

namespace spatlat::detail {

/// Orders and analyses a pattern once, and then factorises any number of matrices that have it.
class SparseCholesky {
 public:
  using Rows = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  /// The compressed rows, or columns, of a symmetric pattern: both triangles and the whole
  /// diagonal, with rising indices.
  SparseCholesky(std::vector<int> starts, std::vector<int> indices)
      : starts_(std::move(starts)), indices_(std::move(indices)) {
    check_pattern();
    if (size() == 0) return;
    // The values are the entries' own numbers, so that the ordered matrix shows where each went.
    const auto count = static_cast<Size>(indices_.size());
    std::vector<double> numbers(count);
    for (Size i = 0; i < count; ++i) numbers[i] = static_cast<double>(i);
    const Sparse whole = Eigen::Map<const Sparse>(size(), size(), count, starts_.data(),
                                                  indices_.data(), numbers.data());
    Eigen::AMDOrdering<int>()(whole, order_);
    place_ = order_.inverse();
    upper_.resize(size(), size());
    upper_.selfadjointView<Eigen::Upper>() =
        whole.selfadjointView<Eigen::Lower>().twistedBy(place_);
    for (Size i = 0; i < upper_.nonZeros(); ++i)
      sources_.push_back(static_cast<int>(upper_.valuePtr()[i]));
    check_fill();
    factor_.analyse(upper_);
  }

  [[nodiscard]] int size() const { return static_cast<int>(starts_.size()) - 1; }

  /// Takes a symmetric matrix's values in the pattern's order, and says whether it is positive
  /// definite. If it is not, there is no factor until the next call.
  bool factorise(const Eigen::VectorXd& values) {
    if (values.size() != static_cast<Size>(indices_.size()))
      throw std::invalid_argument("the matrix needs one value for each entry of its pattern");
    ready_ = size() == 0;
    if (ready_ || !values.allFinite()) return ready_;
    for (Size i = 0; i < upper_.nonZeros(); ++i) upper_.valuePtr()[i] = values[sources_[i]];
    factor_.refill(upper_);
    ready_ = factor_.info() == Eigen::Success;
    for (int j = 0; ready_ && j < size(); ++j) {
      const int row = order_.indices()[j];
      // A pivot this small is what rounding has left of zero.
      ready_ = factor_.pivots()[j] > 1e-13 * std::abs(values[find(row, row)]);
    }
    return ready_;
  }

  [[nodiscard]] double log_det() const {
    check_ready();
    double total = 0;
    for (int j = 0; j < size(); ++j) total += std::log(factor_.pivots()[j]);
    return total;
  }

  /// Q⁻¹ right.
  [[nodiscard]] Rows solve(Rows right) const {
    check_ready();
    if (right.rows() != size())
      throw std::invalid_argument("the right-hand side needs a row for each row of the matrix");
    constexpr Size width = 8;
    parallel_ranges(right.cols(), width, [&](Size begin, Size end) {
      if (end - begin == 1)
        solve_columns<1>(right, begin, end);
      else
        solve_columns<width>(right, begin, end);
    });
    return right;
  }

  /// The entries of Q⁻¹ on the pattern, in its order.
  [[nodiscard]] Eigen::VectorXd selected_inverse() const {
    check_ready();
    Eigen::VectorXd out(indices_.size());
    if (size() == 0) return out;
    const Sparse& lower = factor_.lower();
    const int *starts = lower.outerIndexPtr(), *rows = lower.innerIndexPtr();
    const Inverse inverse = inverse_on_factor();
    for (int row = 0; row < size(); ++row) {
      for (int at = starts_[row]; at < starts_[row + 1]; ++at) {
        const auto [j, i] = std::minmax(place_.indices()[row], place_.indices()[indices_[at]]);
        out[at] =
            i == j
                ? inverse.diagonal[j]
                : inverse.lower[std::lower_bound(rows + starts[j], rows + starts[j + 1], i) - rows];
      }
    }
    return out;
  }

 private:
  using Sparse = Eigen::SparseMatrix<double>;

  /// Eigen's factorisation of a matrix that is already in order, with no copy made of anything.
  struct Factor : Eigen::SimplicialLDLT<Sparse, Eigen::Upper> {
    void analyse(const Sparse& upper) { analyzePattern_preordered(upper, true); }
    void refill(const Sparse& upper) { factorize_preordered<true>(upper); }
    /// L without its unit diagonal. The rows of each column rise.
    [[nodiscard]] const Sparse& lower() const { return m_matrix; }
    [[nodiscard]] const Eigen::VectorXd& pivots() const { return m_diag; }
  };

  struct Inverse {
    Eigen::VectorXd diagonal, lower;  // `lower` is laid out as L is
  };

  /// Where an entry stands in the pattern, or −1.
  [[nodiscard]] Size find(int row, int column) const {
    const int *first = indices_.data() + starts_[row], *last = indices_.data() + starts_[row + 1];
    const int* found = std::lower_bound(first, last, column);
    return found != last && *found == column ? found - indices_.data() : -1;
  }

  void check_pattern() const {
    if (starts_.empty() || starts_.front() != 0 ||
        starts_.back() != static_cast<Size>(indices_.size()) ||
        !std::is_sorted(starts_.begin(), starts_.end()))
      throw std::invalid_argument("the rows' starts must rise from 0 to the number of indices");
    for (int row = 0; row < size(); ++row)
      for (int at = starts_[row], before = -1; at < starts_[row + 1]; before = indices_[at++])
        if (indices_[at] <= before || indices_[at] >= size())
          throw std::invalid_argument("a row's indices must rise, and lie inside the matrix");
    for (int row = 0; row < size(); ++row) {
      if (find(row, row) < 0) throw std::invalid_argument("the pattern needs its whole diagonal");
      for (int at = starts_[row]; at < starts_[row + 1]; ++at)
        if (find(indices_[at], row) < 0)
          throw std::invalid_argument("the pattern must be symmetric");
    }
  }

  /// Counts the factor's entries along the elimination tree, since Eigen's count could overflow.
  void check_fill() const {
    std::vector<int> parent(size(), -1), seen(size(), -1);
    Size count = 0;
    for (int j = 0; j < size(); ++j) {
      seen[j] = j;
      for (Sparse::InnerIterator entry(upper_, j); entry; ++entry) {
        for (int i = entry.index(); seen[i] != j; i = parent[i], ++count) {
          if (parent[i] < 0) parent[i] = j;
          seen[i] = j;
        }
      }
      if (count > std::numeric_limits<int>::max())
        throw std::length_error("the matrix's factor would have over two billion entries");
    }
  }

  void check_ready() const {
    if (!ready_) throw std::logic_error("no positive definite matrix has been factorised");
  }

  /// Solves for up to `Width` columns in place, with one pass over the factor in each direction.
  template <int Width>
  void solve_columns(Rows& right, Size begin, Size end) const {
    using Row = Eigen::Array<double, Width, 1>;
    std::vector<Row> x(size(), Row::Zero());
    for (int j = 0; j < size(); ++j)
      std::copy_n(&right(order_.indices()[j], begin), end - begin, x[j].data());
    for (int j = 0; j < size(); ++j) {
      const Row own = x[j];
      for (Sparse::InnerIterator entry(factor_.lower(), j); entry; ++entry)
        x[entry.index()] -= entry.value() * own;
    }
    for (int j = size() - 1; j >= 0; --j) {
      Row own = x[j] / factor_.pivots()[j];
      for (Sparse::InnerIterator entry(factor_.lower(), j); entry; ++entry)
        own -= entry.value() * x[entry.index()];
      x[j] = own;
      std::copy_n(own.data(), end - begin, &right(order_.indices()[j], begin));
    }
  }

  /// Whether column j of L has row j + 1, and below it just the rows of column j + 1.
  [[nodiscard]] bool nests(int j) const {
    const int* starts = factor_.lower().outerIndexPtr();
    return starts[j + 1] - starts[j] == starts[j + 2] - starts[j + 1] + 1 &&
           factor_.lower().innerIndexPtr()[starts[j]] == j + 1;
  }

  /// Takahashi's recursion, from the last column back: with l the column of L and Z the inverse on
  /// l's rows, the inverse's column is −Z l. A run of nested columns shares one dense copy of Z.
  [[nodiscard]] Inverse inverse_on_factor() const {
    const Sparse& lower = factor_.lower();
    const int* starts = lower.outerIndexPtr();
    Inverse inverse{Eigen::VectorXd(size()), Eigen::VectorXd(lower.nonZeros())};
    std::vector<int> run_ends(size());
    int longest = 0;
    for (int j = size() - 1; j >= 0; --j) {
      run_ends[j] = j + 1 < size() && nests(j) ? run_ends[j + 1] : j;
      longest = std::max(longest, starts[j + 1] - starts[j] + 1);
    }
    Eigen::VectorXd room(Size{longest} * longest);
    for (int last = size() - 1, first = last; last >= 0; last = --first) {
      while (first > 0 && run_ends[first - 1] == last) --first;
      const Size height = starts[first + 1] - starts[first] + 1;
      Eigen::Map<Eigen::MatrixXd> dense(room.data(), height, height);
      gather(inverse, run_ends, last, dense);
      for (int j = last; j >= first; --j) {
        const Size count = starts[j + 1] - starts[j], own = j - first;
        const Eigen::Map<const Eigen::VectorXd> column(lower.valuePtr() + starts[j], count);
        auto found = inverse.lower.segment(starts[j], count);
        if (count > 0)
          found.noalias() =
              dense.bottomRightCorner(count, count).selfadjointView<Eigen::Lower>() * -column;
        dense.col(own).tail(count) = found;
        dense(own, own) = inverse.diagonal[j] = 1 / factor_.pivots()[j] - column.dot(found);
      }
    }
    return inverse;
  }

  /// Copies the inverse on the rows of a column of L to the lower right corner of `dense`.
  void gather(const Inverse& inverse, const std::vector<int>& run_ends, int column,
              Eigen::Map<Eigen::MatrixXd>& dense) const {
    const int *starts = factor_.lower().outerIndexPtr(), *rows = factor_.lower().innerIndexPtr();
    const int* wanted = rows + starts[column];
    const Size count = starts[column + 1] - starts[column], corner = dense.rows() - count;
    std::vector<Size> from_end(count);  // of each wanted row; the same in all the columns of a run
    for (Size a = 0; a < count; ++a) {
      const int k = wanted[a];
      if (a == 0 || run_ends[k] != run_ends[wanted[a - 1]]) {
        const int *at = rows + starts[k], *end = rows + starts[k + 1];
        for (Size b = a + 1; b < count; ++b, ++at) {
          if (*at != wanted[b]) at = std::lower_bound(at, end, wanted[b]);
          from_end[b] = end - at;
        }
      }
      dense(corner + a, corner + a) = inverse.diagonal[k];
      for (Size b = a + 1; b < count; ++b)
        dense(corner + b, corner + a) = inverse.lower[starts[k + 1] - from_end[b]];
    }
  }

  std::vector<int> starts_, indices_;
  Eigen::PermutationMatrix<Eigen::Dynamic> order_, place_;  // the row at each step; its inverse
  Sparse upper_;                                            // of the ordered matrix
  std::vector<int> sources_;                                // of its values, in the pattern
  Factor factor_;
  bool ready_ = false;
};

}  // namespace spatlat::detail
