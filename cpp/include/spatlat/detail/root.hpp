// Dense algebra by the row kernels, which are compiled already and cost an includer nothing.
#pragma once

#include <spatlat/detail/conditioning.hpp>
#include <spatlat/detail/parallel.hpp>

namespace spatlat::detail {

inline Rows<double> transposed(const Rows<double>& a) { return a.transpose(); }

/// a'b
inline Rows<double> inner(const Rows<double>& a, const Rows<double>& b) {
  Rows<double> out = Rows<double>::Zero(a.cols(), b.cols());
  const Size left = a.cols(), right = b.cols();
  for (Size k = 0; k < a.rows(); ++k)
    for (Size i = 0; i < left; ++i) {
      const double factor = a.data()[k * left + i], *from = b.data() + k * right;
      double* to = out.data() + i * right;
      for (Size j = 0; j < right; ++j) to[j] += factor * from[j];
    }
  return out;
}

/// The Cholesky factor L of a matrix, from its lower triangle. A row that the earlier ones
/// determine is left out of every solution, and makes `log_det` infinite.
class Root {
 public:
  explicit Root(const Rows<double>& matrix) : size_(matrix.rows()) {
    // A spare last row, since a `Conditional` never leaves that one out.
    factor_.factor(size_ + 1,
                   [&](Size i, Size j) { return i < size_ ? matrix(i, j) : 1.0 * (i == j); });
  }

  [[nodiscard]] double log_det() const {
    double sum = 0;
    for (Size i = 0; i < size_; ++i) sum += 2 * std::log(factor_.lower(i, i));
    return sum;
  }

  /// L⁻¹ x
  [[nodiscard]] Rows<double> whiten(Rows<double> x) const {
    parallel_ranges(x.cols(), 64, [&](Size begin, Size end) {
      const Size count = end - begin, width = ceil_div(count, max_lanes) * max_lanes;
      std::vector<double> panel(size_ * width);
      for (Size i = 0; i < size_; ++i) std::copy_n(&x(i, begin), count, &panel[i * width]);
      factor_.solve_lower(panel.data(), size_, width);
      for (Size i = 0; i < size_; ++i) std::copy_n(&panel[i * width], count, &x(i, begin));
    });
    return x;
  }

  [[nodiscard]] Rows<double> inverse() const {
    Rows<double> half = Rows<double>::Zero(size_, size_);
    for (Size i = 0; i < size_; ++i) half(i, i) = 1;
    half = whiten(half);
    return inner(half, half);
  }

 private:
  Size size_;
  Conditional factor_;
};

}  // namespace spatlat::detail
