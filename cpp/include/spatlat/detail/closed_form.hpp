// The log-determinant of a filter of nearest neighbours, integrated exactly along the last axis.
//
// There F = A + B cos ω, and ⟨log F⟩ = log((A + R) / 2) with R² = A² − B².
#pragma once

#include <optional>
#include <spatlat/detail/validity.hpp>

namespace spatlat::detail {

/// Whether the stencil reaches one step at most, and is even along every axis.
inline bool is_cosine_product(const Stencil& stencil, Size ndim) {
  if ((reach(stencil, ndim) > 1).any()) return false;
  for (Size axis = 0; axis < ndim; ++axis)
    if (!is_even(stencil, axis)) return false;
  return true;
}

/// ⟨log F⟩ of such a filter. The rule's first row holds the peak, whose node is a barrier to the
/// search, so that row is still summed node by node.
class ClosedForm {
 public:
  ClosedForm(const Filter& filter, const FrequencyRule& rule) {
    const Index shape = shape_of(rule);
    const Size last = shape.size() - 1, p = filter.size(), rows = shape.prod() / shape[last];
    if (!is_cosine_product(filter.stencil, last + 1)) return;
    std::vector<Eigen::ArrayXd> cosines;
    cosines.reserve(rule.size());
    for (Size axis = 0; axis <= last; ++axis) {
      const Eigen::ArrayXd& nodes = rule[axis].nodes;
      const bool same =
          axis > 0 && shape[axis - 1] == shape[axis] && (rule[axis - 1].nodes == nodes).all();
      cosines.emplace_back(same ? cosines.back() : Eigen::ArrayXd(nodes.cos()));
    }
    // Multiplies each row by its node's factor along an axis.
    const auto scale = [&](Eigen::VectorXd& terms, Size axis, const Eigen::ArrayXd& factors) {
      const Size inner = shape.segment(axis + 1, last - axis - 1).prod();
      for (Size row = 0; row < rows;)
        for (Size j = 0; j < shape[axis]; ++j)
          for (Size i = 0; i < inner; ++i) terms[row++] *= factors[j];
    };
    weights_.setOnes(rows);
    for (Size axis = 0; axis < last; ++axis) scale(weights_, axis, rule[axis].weights);
    a_.setZero(p, rows);
    b_.setZero(p, rows);
    Eigen::VectorXd terms(rows);
    for (Size g = 0; g < p; ++g) {
      for (const Index& offset : filter.stencil[g]) {
        terms.setConstant(filter.sign);
        for (Size axis = 0; axis < last; ++axis)
          if (offset[axis] != 0) scale(terms, axis, cosines[axis]);
        (offset[last] == 0 ? a_ : b_).row(g) += terms.transpose();
      }
    }
    along_ = {std::move(cosines[last]), rule[last].weights};
  }

  /// Nothing, unless F is such a filter and is positive.
  std::optional<Jet> operator()(const Eigen::VectorXd& theta) const {
    if (weights_.size() == 0) return {};
    const Size p = a_.rows();
    Jet out(p);
    for (Size row = 0; row < weights_.size(); ++row) {
      const double *a = &a_(0, row), *b = &b_(0, row), weight = weights_[row];
      double level = 1, swing = 0;  // A and B
      for (Size g = 0; g < p; ++g) {
        level += theta[g] * a[g];
        swing += theta[g] * b[g];
      }
      if (!(level > std::abs(swing))) return {};
      const Line x = row == 0 ? by_nodes(level, swing) : exactly(level, swing);
      out.value += weight * x.log;
      for (Size g = 0; g < p; ++g) {
        out.gradient[g] += weight * (x.a * a[g] + x.b * b[g]);
        const double by_a = weight * (x.aa * a[g] + x.ab * b[g]);
        const double by_b = weight * (x.ab * a[g] + x.bb * b[g]);
        for (Size h = 0; h <= g; ++h) out.hessian(g, h) -= by_a * a[h] + by_b * b[h];
      }
    }
    for (Size g = 0; g < p; ++g)
      for (Size h = 0; h < g; ++h) out.hessian(h, g) = out.hessian(g, h);
    return out;
  }

  /// 1 / F at the rule's nodes, in row-major order; empty unless F is such a filter.
  [[nodiscard]] Eigen::ArrayXd reciprocals(const Eigen::VectorXd& theta) const {
    const Size n = along_.nodes.size();
    Eigen::ArrayXd out(weights_.size() * n);
    for (Size row = 0; row < weights_.size(); ++row)
      out.segment(row * n, n) =
          (1 + theta.dot(a_.col(row)) + theta.dot(b_.col(row)) * along_.nodes).inverse();
    return out;
  }

 private:
  /// The averages of log F; of 1 and cos ω over F; and of 1, cos ω and cos² ω over F².
  struct Line {
    double log, a, b, aa, ab, bb;
  };

  static Line exactly(double level, double swing) {
    const double root = std::sqrt((level - swing) * (level + swing)), sum = level + root;
    const double once = 1 / root, thrice = once * once * once, share = 1 / sum;
    const double ratio = swing * share;
    return {std::log(sum / 2), once,
            -once * ratio,     thrice * level,
            -thrice * swing,   once * share + thrice * ratio * ratio * (sum + root)};
  }

  [[nodiscard]] Line by_nodes(double level, double swing) const {
    Line x{};
    for (Size j = 0; j < along_.nodes.size(); ++j) {
      const double c = along_.nodes[j], w = along_.weights[j], value = level + swing * c;
      const double inverse = 1 / value, once = w * inverse, twice = once * inverse;
      x = {x.log + w * std::log(value), x.a + once, x.b + once * c, x.aa + twice, x.ab + twice * c,
           x.bb + twice * c * c};
    }
    return x;
  }

  Eigen::MatrixXd a_, b_;  // [coefficients, rows]: the slopes of A and B
  Eigen::VectorXd weights_;
  FrequencyAxis along_;  // with the cosines of its nodes
};

/// `spectral_sums` on a rule that stands for the integral over frequency.
inline SpectralSums integrated_sums(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                                    const FrequencyRule& rule) {
  const bool single = spectrum.size() == 1 && theta.size() == spectrum[0].size();
  const std::optional<Jet> jet = single ? ClosedForm(spectrum[0], rule)(theta) : std::nullopt;
  if (!jet) return spectral_sums(spectrum, theta, rule);
  const double power = spectrum[0].power;
  SpectralSums sums(theta.size());
  sums.log_det.value = power * jet->value;
  sums.log_det.gradient = power * jet->gradient;
  sums.log_det.hessian = power * jet->hessian;
  sums.scatter = -power * sums.log_det.hessian;
  return sums;
}

}  // namespace spatlat::detail
