// The distribution of one value given a few others.
#pragma once

#include <cmath>
#include <spatlat/detail/neighbours.hpp>
#include <spatlat/detail/row_kernels.hpp>

namespace spatlat::detail {

/// A Cholesky factor. The last row is the value to be predicted.
class Conditional {
 public:
  /// Factors the matrix whose entries, for j <= i < size, are covariance(i, j), asked by rows.
  template <class Covariance>
  void factor(Size size, Covariance&& covariance) {
    size_ = size;
    pitch_ = (size + max_lanes - 1) / max_lanes * max_lanes;
    lower_.assign(size * pitch_, 0);
    inverse_.resize(size);
    for (Size i = 0; i < size; ++i)
      for (Size j = 0; j <= i; ++j) lower_[j * pitch_ + i] = covariance(i, j);
    // A neighbour that the earlier ones already determine is dropped.
    const double pivot = instruction_set().cholesky(lower_.data(), size, pitch_, inverse_.data());
    resolved_ = pivot > 0;
    variance_ = std::abs(pivot);
    weights_.assign(size, 0);
    weights_.back() = 1;
    solve_upper(weights_.data());
  }

  /// The conditional variance of the last value, and whether rounding has left it any digits.
  [[nodiscard]] double variance() const { return variance_; }
  [[nodiscard]] bool resolved() const { return resolved_; }

  /// w such that w · (neighbours, value) is the prediction error, scaled to variance 1.
  [[nodiscard]] const std::vector<double>& weights() const { return weights_; }

  /// L[i, j], for j <= i. The column of a dropped neighbour is zero.
  [[nodiscard]] double lower(Size i, Size j) const { return lower_[j * pitch_ + i]; }

  /// x ← L⁻¹ x
  void solve_lower(double* x) const {
    for (Size j = 0; j < size_; ++j) {
      const double *own = &lower_[j * pitch_], value = x[j] *= inverse_[j];
#pragma omp simd
      for (Size i = j + 1; i < size_; ++i) x[i] -= value * own[i];
    }
  }

  /// X ← L⁻¹ X, in the first `rows` rows of a matrix whose width is a multiple of max_lanes.
  void solve_lower(double* x, Size rows, Size width) const {
    instruction_set().solve_rows(lower_.data(), pitch_, inverse_.data(), x, rows, width);
  }

  /// x ← L'⁻¹ x
  void solve_upper(double* x) const {
    for (Size j = size_ - 1; j >= 0; --j) {
      const double* own = &lower_[j * pitch_];
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (Size i = j + 1; i < size_; ++i) sum += own[i] * x[i];
      x[j] = (x[j] - sum) * inverse_[j];
    }
  }

 private:
  Size size_ = 0, pitch_ = 0;
  std::vector<double> lower_, inverse_, weights_;
  double variance_ = 0;
  bool resolved_ = false;
};

/// Cells of a lattice, placed so that the difference of two places indexes a table of lags.
struct Lattice {
  Eigen::Ref<const Eigen::Array<std::int64_t, Eigen::Dynamic, 1>> places;

  /// Where the lag between two places stands in the half of the table that starts at lag zero.
  static Size lag(std::int64_t a, std::int64_t b) { return std::abs(a - b); }

  [[nodiscard]] Size longest_lag() const {
    return places.size() == 0 ? 0 : places.maxCoeff() - places.minCoeff();
  }
};

}  // namespace spatlat::detail
