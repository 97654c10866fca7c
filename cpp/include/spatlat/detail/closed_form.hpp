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

/// ⟨log F⟩, or nothing unless F is such a filter and is positive. The rule's first row holds the
/// peak, whose node is a barrier to the search, so that row is still summed node by node.
inline std::optional<Jet> closed_log_filter(const Filter& filter, const Eigen::VectorXd& theta,
                                            const FrequencyRule& rule) {
  const Index shape = shape_of(rule);
  const Size last = shape.size() - 1, p = filter.size(), n = shape[last], rows = shape.prod() / n;
  if (!is_cosine_product(filter.stencil, last + 1)) return {};
  std::vector<Eigen::ArrayXd> cosines;
  cosines.reserve(rule.size());
  for (const FrequencyAxis& axis : rule) cosines.emplace_back(axis.nodes.cos());

  Jet out(p);
  std::vector<double> a(p), b(p);  // the slopes of A and B
  Index at = Index::Zero(shape.size());
  for (Size row = 0; row < rows; ++row) {
    double weight = 1, level = 1, swing = 0;  // A and B
    for (Size axis = 0; axis < last; ++axis) weight *= rule[axis].weights[at[axis]];
    for (Size g = 0; g < p; ++g) {
      a[g] = b[g] = 0;
      for (const Index& offset : filter.stencil[g]) {
        double term = filter.sign;
        for (Size axis = 0; axis < last; ++axis)
          if (offset[axis] != 0) term *= cosines[axis][at[axis]];
        (offset[last] == 0 ? a : b)[g] += term;
      }
      level += theta[g] * a[g];
      swing += theta[g] * b[g];
    }
    if (!(level > std::abs(swing))) return {};

    // The arguments are the averages of log F; of 1 and cos ω over F; and of 1, cos ω and cos² ω
    // over F².
    const auto add = [&](double value, double by_a, double by_b, double aa, double ab, double bb) {
      out.value += value;
      for (Size g = 0; g < p; ++g) {
        out.gradient[g] += by_a * a[g] + by_b * b[g];
        for (Size h = 0; h <= g; ++h)
          out.hessian(g, h) -= a[g] * (aa * a[h] + ab * b[h]) + b[g] * (ab * a[h] + bb * b[h]);
      }
    };
    for (Size j = 0; j < n && row == 0; ++j) {
      const double c = cosines[last][j], w = weight * rule[last].weights[j];
      const double value = level + swing * c, once = w / value, twice = once / value;
      add(w * std::log(value), once, once * c, twice, twice * c, twice * c * c);
    }
    if (row > 0) {
      const double root = std::sqrt((level - swing) * (level + swing)), sum = level + root;
      const double once = weight / root, thrice = once / (root * root), ratio = swing / sum;
      add(weight * std::log(sum / 2), once, -once * ratio, thrice * level, -thrice * swing,
          once / sum + thrice * ratio * ratio * (sum + root));
    }
    for (Size axis = last - 1; axis >= 0 && ++at[axis] == shape[axis]; --axis) at[axis] = 0;
  }
  for (Size g = 0; g < p; ++g)
    for (Size h = 0; h < g; ++h) out.hessian(h, g) = out.hessian(g, h);
  return out;
}

/// `spectral_sums` on a rule that stands for the integral over frequency.
inline SpectralSums integrated_sums(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                                    const FrequencyRule& rule) {
  const bool single = spectrum.size() == 1 && theta.size() == spectrum[0].size();
  const std::optional<Jet> jet =
      single ? closed_log_filter(spectrum[0], theta, rule) : std::nullopt;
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
