// Averages over frequency of a rational spectrum at unit scale, and what follows from them.
#pragma once

#include <spatlat/detail/closed_form.hpp>
#include <spatlat/detail/lag_table.hpp>
#include <spatlat/detail/quadrature.hpp>
#include <spatlat/moments.hpp>
#include <utility>

namespace spatlat::detail {

/// It starts at white noise. The const members are for use after `settle`.
class Averages {
 public:
  explicit Averages(Quadrature rules)
      : quadrature(std::move(rules)),
        peaks(quadrature.ndim(), 0.0),
        phi_(Eigen::VectorXd::Zero(parameter_count(quadrature.spectrum))) {}

  Quadrature quadrature;
  Peaks peaks;

  void move_to(const Eigen::VectorXd& phi) {
    phi_ = phi;
    known_.clear();
  }

  /// Centres the rules on the spectrum's peak, and says whether that moved them.
  bool follow_peaks() {
    const Peaks before = std::exchange(peaks, quadrature.peaks(phi_));
    if (peaks != before) known_.clear();
    return peaks != before;
  }

  const SpectralSums& sums(int level) {
    auto found = known_.find(level);
    if (found == known_.end()) {
      const FrequencyRule rule = quadrature.rule(level, peaks);
      found = known_.emplace(level, integrated_sums(quadrature.spectrum, phi_, rule)).first;
    }
    return found->second;
  }

  /// Climbs the levels until the scatters of two agree.
  void settle() {
    follow_peaks();
    for (level_ = quadrature.first_level(); level_ < quadrature.last_level(); ++level_) {
      const Eigen::MatrixXd& fine = sums(level_ + 1).scatter;
      if ((fine - sums(level_).scatter).cwiseAbs().maxCoeff() < 1e-6 * fine.maxCoeff()) return;
    }
    sums(level_);
  }

  /// ⟨log S⟩.
  [[nodiscard]] double log_spectrum() const { return finest().log_det.value; }

  /// ⟨∂ ∂'⟩, where ∂ is the slope of log S in φ and then in sigma2.
  [[nodiscard]] Eigen::MatrixXd scatter(double sigma2) const {
    const Size p = phi_.size();
    Eigen::MatrixXd out(p + 1, p + 1);
    for (Size g = 0; g < p; ++g) {
      out(g, p) = out(p, g) = finest().log_det.gradient[g] / sigma2;
      for (Size h = 0; h < p; ++h) out(g, h) = finest().scatter(g, h);
    }
    out(p, p) = 1 / (sigma2 * sigma2);
    return out;
  }

  /// The rule that gives autocovariances up to these lags.
  [[nodiscard]] FrequencyRule lag_rule(const Index& far) const {
    return quadrature.lag_rule(level_, peaks, far);
  }

  /// N times the variance of the mean of a complete grid.
  [[nodiscard]] double window_variance(const Index& shape) const {
    const FrequencyRule rule = quadrature.window_rule(level_, shape);
    return average(spectrum(rule), rule);
  }

  /// About how much variance the edge adds to an untapered estimate, as a share of the rest.
  ///
  /// Cells at the edge leak power between frequencies, which matters as the square of the
  /// spectrum's unevenness. The constant agrees with simulations of rook autoregressions.
  [[nodiscard]] double edge_variance(const Index& shape) const {
    const FrequencyRule rule = quadrature.rule(level_, peaks);
    const Eigen::ArrayXd values = spectrum(rule);
    const double unevenness = average(values, rule) * average(values.inverse(), rule) - 1;
    double rim = 0;
    for (const Size n : shape) rim += n > 1 ? 0.5 / static_cast<double>(n) : 0;
    return unevenness * unevenness * rim;
  }

  /// Whether the data vary more than the model can explain, as they do around a trend.
  [[nodiscard]] bool misses_variance(double sigma2, const Moments& cells) const {
    const FrequencyRule rule = quadrature.rule(level_, peaks);
    const Eigen::ArrayXd values = spectrum(rule);
    const double variance = average(values, rule);
    const double spread = std::sqrt(2 * average(values.square(), rule) / cells.count);
    return cells.variance() > sigma2 * std::max(1.25 * variance, variance + 3 * spread);
  }

  /// S at a rule's nodes.
  [[nodiscard]] Eigen::ArrayXd spectrum(const FrequencyRule& rule) const {
    const Spectrum& filters = quadrature.spectrum;
    if (filters.size() == 1 && (filters[0].power == -1 || filters[0].power == -2)) {
      Eigen::ArrayXd values = ClosedForm(filters[0], rule).reciprocals(phi_).abs();
      if (filters[0].power == -2) values *= values;
      if (values.size() > 0) return values;
    }
    return spectrum_values(filters, phi_, rule).col(0);
  }

 private:
  [[nodiscard]] const SpectralSums& finest() const {
    return known_.at(std::min(level_ + 1, quadrature.last_level()));
  }

  Eigen::VectorXd phi_;
  int level_ = 0;                      // the first that agrees with the next
  std::map<int, SpectralSums> known_;  // at φ and `peaks`, by level
};

}  // namespace spatlat::detail
