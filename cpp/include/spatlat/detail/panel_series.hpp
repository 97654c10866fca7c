// Sums over the times of a panel that touch few pairs of its sites.
#pragma once

#include <spatlat/detail/dense.hpp>
#include <spatlat/detail/elimination.hpp>
#include <spatlat/detail/parallel.hpp>

namespace spatlat::detail {

using Series = Eigen::Ref<const RowMatrix>;  // [sites, times]

/// The rows of y_t = (x_t, …, x_{t−p}) over the last `length` times of a series; p times remain.
class Lagged {
 public:
  Lagged(const Series& series, Size length) {
    if (length < 0 || length > series.cols())
      throw std::invalid_argument("the series is too short");
    for (Size first = series.cols() - length; first >= 0; --first)
      for (Size site = 0; site < series.rows(); ++site)
        rows_.push_back(series.data() + site * series.outerStride() + first);
  }

  [[nodiscard]] int size() const { return static_cast<int>(rows_.size()); }

  [[nodiscard]] double at(Size row, Size time) const { return rows_[row][time]; }

  [[nodiscard]] Eigen::Map<const Eigen::RowVectorXd> part(Size row, Size first, Size count) const {
    return {rows_[row] + first, count};
  }

  /// So many times of a thousand sites stay in the cache.
  static constexpr Size piece = 256;

 private:
  std::vector<const double*> rows_;
};

/// [stretches, pairs]: Σ_t y_t[rows] z_t[cols] from each of `ends` to the next. These rise from 0.
inline RowMatrix paired_sums(const Series& left, const Series& right, const Eigen::VectorXi& rows,
                             const Eigen::VectorXi& cols, const std::vector<Size>& ends) {
  if (ends.empty() || ends.front() != 0 || !std::is_sorted(ends.begin(), ends.end()))
    throw std::invalid_argument("the ends must rise from 0");
  const Lagged y(left, ends.back()), z(right, ends.back());
  const auto within = [](const Eigen::VectorXi& chosen, const Lagged& all) {
    return (chosen.array() >= 0 && chosen.array() < all.size()).all();
  };
  if (rows.size() != cols.size() || !within(rows, y) || !within(cols, z))
    throw std::invalid_argument("each pair needs a row of either series");
  RowMatrix out = RowMatrix::Zero(static_cast<Size>(ends.size()) - 1, rows.size());
  for (Size s = 0; s < out.rows(); ++s)
    for (Size first = ends[s]; first < ends[s + 1]; first += Lagged::piece) {
      const Size count = std::min(Lagged::piece, ends[s + 1] - first);
      parallel_ranges(rows.size(), 1024, [&](Size begin, Size end) {
        for (Size i = begin; i < end; ++i)
          out(s, i) += y.part(rows[i], first, count).dot(z.part(cols[i], first, count));
      });
    }
  return out;
}

/// Column t of `out` becomes M y_t, for the M that has `values` on the pattern.
inline void filter_series(const Pattern& pattern, const Eigen::VectorXd& values,
                          const Series& series, Eigen::Ref<RowMatrix> out) {
  const Lagged y(series, out.cols());
  pattern.check(y.size());
  if (values.size() != pattern.entries() || out.rows() != pattern.rows())
    throw std::invalid_argument("the matrix does not fit its pattern or the result");
  parallel_ranges(out.cols(), Lagged::piece, [&](Size begin, Size end) {
    for (int row = 0; row < pattern.rows(); ++row) {
      const auto term = [&](int at) {
        return values[at] * y.part(pattern.indices[at], begin, end - begin);
      };
      auto sum = out.row(row).segment(begin, end - begin).setZero();
      int at = pattern.starts[row];
      for (; at + 3 <= pattern.starts[row + 1]; at += 3)
        sum += term(at) + term(at + 1) + term(at + 2);
      for (; at < pattern.starts[row + 1]; ++at) sum += term(at);
    }
  });
}

}  // namespace spatlat::detail
