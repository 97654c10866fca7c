// Frequency rules for a rational spectrum, in levels of rising accuracy.
//
// The last level resolves a peak of width 1e-3. Every rule has a node on the peak, whose term acts
// as a barrier that holds an estimate just inside the stationary region.
#pragma once

#include <map>
#include <optional>
#include <spatlat/detail/validity.hpp>

namespace spatlat::detail {

/// Where the spectrum peaks along each axis: 0, π, or empty for somewhere between.
using Peaks = std::vector<std::optional<double>>;

/// Rules for averaging over [−π, π]^d that use the symmetries of a spectrum's stencils.
class Quadrature {
 public:
  Quadrature(Spectrum filters, Size ndim)
      : spectrum(std::move(filters)), even(ndim, true), reach_(Index::Zero(ndim)), folded_(ndim) {
    for (const Filter& filter : spectrum) reach_ = reach_.max(reach(filter.stencil, ndim));
    bool spare = true;  // a spectrum is unchanged by ω → −ω, which lets one more axis fold
    for (Size axis = 0; axis < ndim; ++axis) {
      for (const Filter& filter : spectrum)
        even[axis] = even[axis] && is_even(filter.stencil, axis);
      folded_[axis] = even[axis] || spare;
      spare = spare && even[axis];
    }
    while (last_level_ < 6 && affords(last_level_ + 1, last_level_ + 1)) ++last_level_;
  }

  Spectrum spectrum;
  std::vector<bool> even;  // whether every group is its own mirror image along each axis

  [[nodiscard]] Size ndim() const { return reach_.size(); }
  [[nodiscard]] int first_level() const { return std::min(1, last_level_); }
  [[nodiscard]] int last_level() const { return last_level_; }

  /// Along each axis, the filter that comes nearest to zero decides.
  [[nodiscard]] Peaks peaks(const Eigen::VectorXd& phi) const {
    powers(spectrum, phi);
    Peaks out(ndim(), 0.0);
    constexpr double gentle = 0.5;  // a peak that needs no help
    std::vector<double> least(ndim(), gentle);
    Size first = 0;
    for (const Filter& filter : spectrum) {
      const Eigen::VectorXd own = phi.segment(first, filter.size());
      first += filter.size();
      // Positive autoregressive weights always peak at zero.
      const bool plain = (filter.sign * own).maxCoeff() <= 0;
      if (least_modulus(filter.stencil, own) > (plain ? clear_modulus : gentle)) continue;
      const auto [modulus, omega] = margin(filter, own);
      const Index far = reach(filter.stencil, ndim());
      for (Size i = 0; i < ndim(); ++i) {
        if (far[i] == 0 || !(modulus < least[i])) continue;
        least[i] = modulus;
        out[i] = std::cos(omega[i]) > 0 ? 0 : pi;
        if (std::abs(std::sin(omega[i])) > 1e-3) out[i].reset();
      }
    }
    return out;
  }

  [[nodiscard]] FrequencyRule rule(int level, const Peaks& peaks) const {
    check_axes(static_cast<Size>(peaks.size()));
    FrequencyRule out;
    for (Size i = 0; i < reach_.size(); ++i)
      out.push_back(axis(i, uniform(i, level), level, peaks[i], folded_[i]));
    return out;
  }

  /// A rule that also resolves exp(i h·ω) up to the given lags. Only its last axis folds.
  [[nodiscard]] FrequencyRule lag_rule(int level, const Peaks& peaks, const Index& lags) const {
    check_axes(lags.size());
    FrequencyRule out;
    for (Size i = 0; i < lags.size(); ++i)
      out.push_back(
          axis(i, uniform(i, level) + 2 * lags[i], level, peaks[i], i + 1 == lags.size()));
    return out;
  }

  /// A rule whose average of S is N times the variance of the mean of a grid of that shape.
  ///
  /// That variance weights lag h by Π(1 − |h|/n). The stand-in exp(−|h|/n) cos(h/n) has the same
  /// slope and area, and a transform with no ripples, so a few dozen nodes resolve it at any n.
  [[nodiscard]] FrequencyRule window_rule(int level, const Index& shape) const {
    check_axes(shape.size());
    const double needed = std::log(static_cast<double>(shape.maxCoeff())) / std::log(4.0);
    int bands = std::max(level, static_cast<int>(std::ceil(needed)));
    level = std::min(level, 3);
    while (bands > 0 && !affords(level, bands)) --bands;
    FrequencyRule out;
    for (Size i = 0; i < shape.size(); ++i) {
      FrequencyAxis& along = out.emplace_back(axis(i, uniform(i, level), bands, 0.0, folded_[i]));
      const double step = 1 / static_cast<double>(shape[i]);
      const auto kernel = [floor = std::pow(std::sinh(step / 2), 2)](double omega) {
        return 1 / (floor + std::pow(std::sin(omega / 2), 2));
      };
      for (Size j = 0; j < along.nodes.size(); ++j)
        along.weights[j] *= kernel(along.nodes[j] - step) + kernel(along.nodes[j] + step);
      along.weights /= along.weights.sum();
    }
    return out;
  }

  [[nodiscard]] FrequencyRule fourier_rule(const Index& shape) const {
    check_axes(shape.size());
    FrequencyRule out;
    for (Size i = 0; i < shape.size(); ++i) out.push_back(fourier_axis(shape[i], folded_[i]));
    return out;
  }

 private:
  void check_axes(Size count) const {
    if (count != ndim())
      throw std::invalid_argument("the spectrum and the grid differ in their number of dimensions");
  }

  [[nodiscard]] Size uniform(Size i, int level) const {
    const double half = (reach_.size() <= 4 ? 8 : 4) * std::pow(1.4, level);
    return std::max<Size>(1, 2 * std::lround(half * static_cast<double>(reach_[i])));
  }

  [[nodiscard]] bool affords(int level, Size bands) const {
    double nodes = 1;
    for (Size i = 0; i < reach_.size(); ++i) {
      const Size n = reach_[i] > 0 ? uniform(i, level) + 8 * bands : 1;
      nodes *= static_cast<double>(folded_[i] ? n / 2 + 1 : n);
    }
    return nodes <= 0x1p19;
  }

  [[nodiscard]] FrequencyAxis axis(Size i, Size uniform, int bands, std::optional<double> peak,
                                   bool folded) const {
    if (reach_[i] == 0) return fourier_axis(uniform, folded);
    if (!peak) return fourier_axis(uniform + Size{8} * bands, folded);
    // Grading an axis costs more than a fit. Each thread keeps its own, and so needs no lock.
    thread_local std::map<Size, FrequencyAxis> known;
    if (known.size() > 256) known.clear();
    FrequencyAxis& graded = known[(uniform * 64 + bands) * 2 + (folded ? 1 : 0)];
    if (graded.nodes.size() == 0) graded = graded_axis(uniform, bands, 0, folded);
    return {graded.nodes + *peak, graded.weights};
  }

  Index reach_;
  std::vector<bool> folded_;
  int last_level_ = 0;
};

/// The average of values that are given at a rule's nodes, in row-major order.
inline double average(Eigen::ArrayXd values, const FrequencyRule& rule) {
  Size count = values.size();
  for (auto axis = rule.rbegin(); axis != rule.rend(); ++axis) {
    const Size n = axis->weights.size();
    count /= n;
    for (Size i = 0; i < count; ++i) values[i] = (values.segment(i * n, n) * axis->weights).sum();
  }
  return values[0];
}

}  // namespace spatlat::detail
