// Gaussian vectors, of which a mixed model is a sum.
#pragma once

#include <spatlat/detail/sparse_cholesky.hpp>

namespace spatlat::detail {

using Vector = Eigen::VectorXd;
using Slope = Eigen::Ref<const Eigen::RowVectorXd>;

/// The matrix with these values on that pattern, times columns.
inline RowMatrix sparse_product(const Pattern& pattern, const double* values,
                                const RowMatrix& right) {
  RowMatrix out = RowMatrix::Zero(pattern.rows(), right.cols());
  for (int i = 0; i < pattern.rows(); ++i) {
    const int *at = pattern.indices.data(), begin = pattern.starts[i], end = pattern.starts[i + 1];
    if (right.cols() == 1)
      for (int k = begin; k < end; ++k) out(i, 0) += values[k] * right(at[k], 0);
    else
      for (int k = begin; k < end; ++k) out.row(i) += values[k] * right.row(at[k]);
  }
  return out;
}

/// A covariance Σ, with the precision Q. It is given by some numbers, and a *slope* holds their
/// derivatives in one parameter. Constructors throw std::domain_error unless Σ is positive
/// definite.
class Noise {
 public:
  virtual ~Noise() = default;

  /// How many numbers give it.
  [[nodiscard]] virtual Size numbers() const = 0;
  /// Q right.
  [[nodiscard]] virtual RowMatrix solve(const RowMatrix& right) const {
    return sparse_product(*pattern, precision.data(), right);
  }
  /// Σ right.
  [[nodiscard]] virtual RowMatrix times(const RowMatrix& right) const = 0;
  /// Σ̇ right.
  [[nodiscard]] virtual RowMatrix moved(const Slope& slope, const RowMatrix& right) const = 0;
  /// What slopes multiply to give tr(Σ̇(Q − QHQ)), from H on the pattern.
  [[nodiscard]] virtual Vector gradient(const Vector& leverages) const = 0;
  /// Draws, from white noise.
  [[nodiscard]] virtual RowMatrix coloured(const RowMatrix& white) const = 0;

  [[nodiscard]] int size() const { return pattern->rows(); }

  std::shared_ptr<const Pattern> pattern;
  Vector precision;    // on the pattern
  double log_det = 0;  // of Σ
};

/// Given by the entries of a sparse precision.
class SparseNoise : public Noise {
 public:
  SparseNoise(const std::shared_ptr<const Elimination>& plan, Vector values) : factor_(plan) {
    if (!factor_.factorise(values)) throw std::domain_error("the precision is singular");
    pattern = {plan, &plan->pattern};
    precision = std::move(values);
    log_det = -factor_.log_det();
  }

  [[nodiscard]] Size numbers() const override { return precision.size(); }
  [[nodiscard]] RowMatrix times(const RowMatrix& right) const override {
    return factor_.solve(right);
  }
  [[nodiscard]] RowMatrix moved(const Slope& slope, const RowMatrix& right) const override {
    return -times(sparse_product(*pattern, slope.data(), times(right)));
  }
  [[nodiscard]] Vector gradient(const Vector& leverages) const override {
    return leverages - factor_.selected_inverse();
  }
  [[nodiscard]] RowMatrix coloured(const RowMatrix& white) const override {
    return factor_.coloured(white);
  }

 private:
  SparseCholesky factor_;
};

/// Given by all the entries of its covariance.
class DenseNoise : public Noise {
 public:
  DenseNoise(std::shared_ptr<const Pattern> full, const RowMatrix& covariance)
      : lower_(covariance.transpose()) {
    pattern = std::move(full);
    if (covariance.rows() != size() || covariance.cols() != size() ||
        pattern->entries() != covariance.size())
      throw std::invalid_argument("a dense covariance needs the full pattern of its size");
    if (!covariance.allFinite() || !dense::factorise(dense::block(lower_)))
      throw std::domain_error("the covariance is singular");
    lower_.triangularView<Eigen::StrictlyUpper>().setZero();
    log_det = 2 * lower_.diagonal().array().log().sum();
    precision = Eigen::Map<Vector>(lower_.data(), lower_.size());
    dense::Block inverse = dense::block(precision.data(), size(), size(), size());
    dense::invert(inverse);
    inverse.triangularView<Eigen::StrictlyUpper>() = inverse.transpose();
  }

  [[nodiscard]] Size numbers() const override { return precision.size(); }
  [[nodiscard]] RowMatrix solve(const RowMatrix& right) const override {
    return product("NN", precision.data(), right);
  }
  [[nodiscard]] RowMatrix times(const RowMatrix& right) const override {
    return coloured(product("NN", lower_.data(), right));
  }
  [[nodiscard]] RowMatrix moved(const Slope& slope, const RowMatrix& right) const override {
    return product("NN", slope.data(), right);
  }
  [[nodiscard]] Vector gradient(const Vector& leverages) const override {
    const RowMatrix half =
        solve(Eigen::Map<const RowMatrix>(leverages.data(), size(), size())).transpose();
    return precision - Eigen::Map<const Vector>(solve(half).data(), numbers());
  }
  [[nodiscard]] RowMatrix coloured(const RowMatrix& white) const override {
    return product("NT", lower_.data(), white);
  }

 private:
  /// The matrix stored by columns there, or with "NN" its transpose, times `right`.
  [[nodiscard]] RowMatrix product(const char* form, const double* matrix,
                                  const RowMatrix& right) const {
    RowMatrix out(size(), right.cols());
    dense::multiply(form, 1, right.transpose(),
                    Eigen::Map<const Eigen::MatrixXd>(matrix, size(), size()), 0,
                    dense::turned(out));
    return out;
  }

  Eigen::MatrixXd lower_;
};

/// Given by one number, the multiple of another's covariance.
class ScaledNoise : public Noise {
 public:
  ScaledNoise(std::shared_ptr<const Noise> unit, double variance)
      : unit_(std::move(unit)), variance_(variance) {
    if (!(variance > 0)) throw std::domain_error("a variance must be positive");
    pattern = unit_->pattern;
    precision = unit_->precision / variance;
    log_det = unit_->log_det + size() * std::log(variance);
  }

  [[nodiscard]] Size numbers() const override { return 1; }
  [[nodiscard]] RowMatrix solve(const RowMatrix& right) const override {
    return unit_->solve(right) / variance_;
  }
  [[nodiscard]] RowMatrix times(const RowMatrix& right) const override {
    return variance_ * unit_->times(right);
  }
  [[nodiscard]] RowMatrix moved(const Slope& slope, const RowMatrix& right) const override {
    return slope[0] * unit_->times(right);
  }
  [[nodiscard]] Vector gradient(const Vector& leverages) const override {
    return Vector::Constant(1, (size() - precision.dot(leverages)) / variance_);
  }
  [[nodiscard]] RowMatrix coloured(const RowMatrix& white) const override {
    return std::sqrt(variance_) * unit_->coloured(white);
  }

 private:
  std::shared_ptr<const Noise> unit_;
  double variance_;
};

}  // namespace spatlat::detail
