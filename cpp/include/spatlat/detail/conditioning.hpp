// The distribution of one value given a few others.
#pragma once

#include <cmath>
#include <spatlat/detail/neighbours.hpp>
#include <spatlat/detail/row_kernels.hpp>

namespace spatlat::detail {

/// A Cholesky factor, grown a row at a time. The last row is the value to be predicted.
class Conditional {
 public:
  /// Factors the matrix whose entries, for j <= i < size, are covariance(i, j).
  template <class Covariance>
  void factor(Size size, Covariance&& covariance) {
    size_ = size;
    lower_.resize(size * size);
    inverse_.resize(size);
    for (Size j = 0; j < size; ++j) {
      double* own = column(j);
      for (Size i = j; i < size; ++i) own[i] = covariance(i, j);
      const double floor = 1e-14 * own[j];
      Size k = 0;
      for (; k + 4 <= j; k += 4) {
        const double *a = column(k), *b = column(k + 1), *c = column(k + 2), *d = column(k + 3);
        const double p = a[j], q = b[j], r = c[j], s = d[j];
#pragma omp simd
        for (Size i = j; i < size; ++i) own[i] -= (p * a[i] + q * b[i]) + (r * c[i] + s * d[i]);
      }
      for (; k < j; ++k) {
        const double *a = column(k), p = a[j];
#pragma omp simd
        for (Size i = j; i < size; ++i) own[i] -= p * a[i];
      }
      // A neighbour that the earlier ones already determine is dropped.
      resolved_ = own[j] > floor;
      variance_ = resolved_ ? own[j] : floor;
      inverse_[j] = resolved_ || j + 1 == size ? 1 / std::sqrt(variance_) : 0;
      for (Size i = j; i < size; ++i) own[i] *= inverse_[j];
    }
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
  [[nodiscard]] double lower(Size i, Size j) const { return lower_[j * size_ + i]; }

  /// x ← L⁻¹ x
  void solve_lower(double* x) const {
    for (Size j = 0; j < size_; ++j) {
      const double *own = &lower_[j * size_], value = x[j] *= inverse_[j];
#pragma omp simd
      for (Size i = j + 1; i < size_; ++i) x[i] -= value * own[i];
    }
  }

  /// X ← L⁻¹ X, in the first `rows` rows of a matrix whose width is a multiple of max_lanes.
  void solve_lower(double* x, Size rows, Size width) const {
    const auto add_rows = instruction_set().add_rows;
    for (Size i = 0; i < rows; ++i) {
      double* row = x + i * width;
      for (Size c = 0; c < width; ++c) row[c] = -row[c];
      add_rows(row, &lower_[i], size_, x, i, width);
      for (Size c = 0; c < width; ++c) row[c] *= -inverse_[i];
    }
  }

  /// x ← L'⁻¹ x
  void solve_upper(double* x) const {
    for (Size j = size_ - 1; j >= 0; --j) {
      const double* own = &lower_[j * size_];
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (Size i = j + 1; i < size_; ++i) sum += own[i] * x[i];
      x[j] = (x[j] - sum) * inverse_[j];
    }
  }

 private:
  double* column(Size j) { return &lower_[j * size_]; }

  Size size_ = 0;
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
