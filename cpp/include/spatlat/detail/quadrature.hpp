// Frequency rules for one filter, in levels of rising accuracy. They are those of the Python
// package (grids/quadrature.py), so that both end at the same point on the edge of stationarity.
#pragma once

#include <map>
#include <spatlat/detail/validity.hpp>

namespace spatlat::detail {

/// Where the spectrum peaks along an axis.
enum class Peak : char { zero, half_turn, between };
using Peaks = std::vector<Peak>;

inline Peaks peaks_of(const Filter& filter, const Eigen::VectorXd& phi) {
  Peaks peaks(filter.stencil[0][0].size(), Peak::zero);
  // Positive weights always peak at zero, and a gentle peak needs no help.
  if (least_modulus(filter.stencil, phi) > (phi.minCoeff() < 0 ? 0.5 : 0)) return peaks;
  const Margin least = margin(filter, phi);
  const Index far = reach(filter.stencil, least.omega.size());
  for (Size axis = 0; axis < far.size() && least.modulus < 0.5; ++axis) {
    if (far[axis] == 0) continue;
    if (std::abs(std::sin(least.omega[axis])) > 1e-3)
      peaks[axis] = Peak::between;
    else if (std::cos(least.omega[axis]) < 0)
      peaks[axis] = Peak::half_turn;
  }
  return peaks;
}

class Quadrature {
 public:
  Quadrature(const Stencil& stencil, Size ndim) : reach_(reach(stencil, ndim)), folded_(ndim) {
    bool spare = true;  // a spectrum is unchanged by ω → −ω, which lets one more axis fold
    for (Size axis = 0; axis < ndim; ++axis) {
      bool even = true;
      for (const Offsets& group : stencil) {
        for (Index offset : group) {
          offset[axis] *= -1;
          even = even && occurrences(group, offset) > 0;
        }
      }
      folded_[axis] = even || spare;
      spare = spare && even;
    }
    while (last_level_ < 6 && affords(last_level_ + 1, last_level_ + 1)) ++last_level_;
  }

  [[nodiscard]] int first_level() const { return std::min(1, last_level_); }
  [[nodiscard]] int last_level() const { return last_level_; }

  [[nodiscard]] FrequencyRule rule(int level, const Peaks& peaks) const {
    FrequencyRule out;
    for (Size i = 0; i < reach_.size(); ++i)
      out.push_back(axis(i, uniform(i, level), level, peaks[i], folded_[i]));
    return out;
  }

  /// A rule that also resolves exp(i h·ω) up to the given lags. Only its last axis folds.
  [[nodiscard]] FrequencyRule lag_rule(int level, const Peaks& peaks, const Index& lags) const {
    FrequencyRule out;
    for (Size i = 0; i < lags.size(); ++i)
      out.push_back(
          axis(i, uniform(i, level) + 2 * lags[i], level, peaks[i], i + 1 == lags.size()));
    return out;
  }

  /// A rule whose average of S is N times the variance of the mean of a grid of that shape.
  [[nodiscard]] FrequencyRule window_rule(int level, const Index& shape) const {
    const double needed = std::log(static_cast<double>(shape.maxCoeff())) / std::log(4.0);
    int bands = std::max(level, static_cast<int>(std::ceil(needed)));
    level = std::min(level, 3);
    while (bands > 0 && !affords(level, bands)) --bands;
    FrequencyRule out;
    for (Size i = 0; i < shape.size(); ++i) {
      FrequencyAxis& along =
          out.emplace_back(axis(i, uniform(i, level), bands, Peak::zero, folded_[i]));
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

 private:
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

  [[nodiscard]] FrequencyAxis axis(Size i, Size uniform, int bands, Peak peak, bool folded) const {
    if (reach_[i] == 0) return fourier_axis(uniform, folded);
    if (peak == Peak::between) return fourier_axis(uniform + Size{8} * bands, folded);
    // Grading an axis costs more than a fit. Each thread keeps its own, and so needs no lock.
    thread_local std::map<Size, FrequencyAxis> known;
    FrequencyAxis& graded = known[(uniform * 64 + bands) * 2 + (folded ? 1 : 0)];
    if (graded.nodes.size() == 0) graded = graded_axis(uniform, bands, 0, folded);
    return {graded.nodes + (peak == Peak::zero ? 0 : pi), graded.weights};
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

/// The autocovariances at lags −far … far, in row-major order, from S at the nodes of a lag rule.
inline Eigen::ArrayXd lag_table(Eigen::ArrayXd re, const FrequencyRule& rule, const Index& far) {
  Eigen::ArrayXd im = Eigen::ArrayXd::Zero(re.size());
  Size done = 1;  // the values are [lags of the axes done, this axis's nodes, the other nodes]
  for (Size axis = 0; axis < far.size(); ++axis) {
    const Size n = rule[axis].nodes.size(), rest = re.size() / done / n, lags = 2 * far[axis] + 1;
    Eigen::ArrayXd next_re = Eigen::ArrayXd::Zero(done * lags * rest), next_im = next_re;
    for (Size j = 0; j < n; ++j) {
      const double omega = rule[axis].nodes[j];
      const std::complex<double> turn = std::polar(1.0, omega);
      auto wave = std::polar(rule[axis].weights[j], -static_cast<double>(far[axis]) * omega);
      for (Size h = 0; h < lags; ++h, wave *= turn) {
        for (Size i = 0; i < done; ++i) {
          const Size from = (i * n + j) * rest, to = (i * lags + h) * rest;
          for (Size k = 0; k < rest; ++k) {
            next_re[to + k] += wave.real() * re[from + k] - wave.imag() * im[from + k];
            next_im[to + k] += wave.real() * im[from + k] + wave.imag() * re[from + k];
          }
        }
      }
    }
    re.swap(next_re);
    im.swap(next_im);
    done *= lags;
  }
  return re;
}

}  // namespace spatlat::detail
