// From an autoregression's statistic to its estimates, their covariance and the reasons for doubt.
#pragma once

#include <spatlat/detail/newton.hpp>
#include <spatlat/detail/quadrature.hpp>
#include <spatlat/detail/reduction.hpp>
#include <spatlat/detail/thinning.hpp>
#include <string>
#include <utility>

namespace spatlat::detail {

/// The inverse of a positive matrix, in any units. A singular direction comes out huge.
inline Eigen::MatrixXd inverse(const Eigen::MatrixXd& information) {
  Eigen::LLT<Eigen::MatrixXd> system(information);
  Eigen::MatrixXd out = information;
  for (int rise = 0; rise < 30 && system.info() != Eigen::Success; ++rise) {
    out.diagonal() *= 1 + std::ldexp(1e-14, rise);
    system.compute(out);
  }
  for (Size i = 0; i < out.cols(); ++i) {
    Eigen::VectorXd column = Eigen::VectorXd::Zero(out.rows());
    column[i] = 1;
    column = system.solve(column);
    out.col(i) = column;
  }
  return out;
}

/// Maximises llf = −(nobs / 2)(⟨log S⟩ + log 2πσ² + B(φ)/σ²) when it is constructed.
class Fitter {
 public:
  Fitter(const Filter& filter, const Reduction& data)
      : phi(Eigen::VectorXd::Zero(filter.size())),
        filter_(filter),
        data_(data),
        quadrature_(filter.stencil, data.shape.size()),
        peaks_(data.shape.size(), Peak::zero),
        level_(quadrature_.first_level()) {
    descend();
    while (refine()) descend();
    sigma2 = best_scale(pull(data.statistic, phi), phi);
    llf = -data.nobs / 2 * (sums(level_).log_det.value + std::log(2 * pi * sigma2) + 1);
    find_covariance(settled_scatter());
  }

  Eigen::VectorXd phi;
  double sigma2 = 0, llf = 0;
  Eigen::MatrixXd cov;  // of φ, sigma2 and the mean
  bool converged = false;

  /// Lists the reasons for doubt, and blanks the variances that would only mislead.
  std::vector<std::string> review() {
    std::vector<std::string> doubts;
    if (at_edge())
      doubts.emplace_back(
          "The fit is at the edge of stationarity, so its standard errors, above all the mean's, "
          "cannot be trusted. Try removing a trend, or a richer stencil.");
    else if (filter_.power == -1 && edge_variance() > 0.4)
      doubts.emplace_back(
          "The correlation is so strong, for a grid this small, that the edge adds errors which "
          "the standard errors leave out.");
    bool hopeless = false;
    for (Size g = 0; g < phi.size(); ++g) {
      if (cov(g, g) <= 4) continue;
      hopeless = true;
      for (Size i = 0; i <= phi.size(); ++i) cov(g, i) = cov(i, g) = NAN;
    }
    if (hopeless)
      doubts.emplace_back(
          "The information is singular, or nearly so: the data cannot identify the coefficients "
          "whose standard errors are NaN. Use a simpler stencil.");
    if (!converged)
      doubts.emplace_back(
          "The search did not converge, so these are not the estimates. Try removing a trend, or "
          "another stencil.");
    if (data_.nobs < 10 * static_cast<double>(phi.size() + 1))
      doubts.push_back("Only " + std::to_string(std::lround(data_.nobs)) +
                       " cells were used, so the standard errors are rough.");
    return doubts;
  }

 private:
  static constexpr double clearance = 1e-11;  // so that an estimate is still valid after rounding

  void descend() {
    // A search that was stopped by the edge would stay stuck there.
    if (!converged && is_valid(filter_, 0.99 * phi, clearance)) phi *= 0.99;
    const Search found = search(filter_, data_.statistic, quadrature_.rule(level_, peaks_), phi,
                                {clearance, 60, 30});
    phi = found.phi;
    converged = data_.nobs * found.gain < 1e-3;
    known_.clear();
  }

  const SpectralSums& sums(int level) {
    auto found = known_.find(level);
    if (found == known_.end())
      found = known_.emplace(level, spectral_sums({filter_}, phi, quadrature_.rule(level, peaks_)))
                  .first;
    return found->second;
  }

  /// Centres the rules on the spectrum's peak, and says whether that moved them.
  bool follow_peaks() {
    const Peaks before = std::exchange(peaks_, peaks_of(filter_, phi));
    if (peaks_ != before) known_.clear();
    return peaks_ != before;
  }

  /// Rises to the first level that agrees with the next at φ, and says whether it rose.
  bool refine() {
    const int before = level_;
    if (level_ < quadrature_.last_level() && follow_peaks()) ++level_;
    for (; level_ < quadrature_.last_level(); ++level_) {
      const Jet &coarse = sums(level_).log_det, &fine = sums(level_ + 1).log_det;
      if (std::abs(coarse.value - fine.value) <= 1e-10 &&
          (coarse.gradient - fine.gradient).cwiseAbs().maxCoeff() <=
              1e-8 * (1 + fine.gradient.cwiseAbs().maxCoeff()))
        break;
    }
    return level_ > before;
  }

  /// The sums whose scatter is accurate. From here on, `level_` is the one that suffices for that.
  const SpectralSums& settled_scatter() {
    follow_peaks();
    for (level_ = quadrature_.first_level(); level_ < quadrature_.last_level(); ++level_) {
      const SpectralSums& fine = sums(level_ + 1);
      if ((fine.scatter - sums(level_).scatter).cwiseAbs().maxCoeff() <
          1e-6 * fine.scatter.maxCoeff())
        return fine;
    }
    return sums(level_);
  }

  /// S / sigma2 at the nodes.
  [[nodiscard]] Eigen::ArrayXd spectrum(const FrequencyRule& rule) const {
    return spectrum_values({filter_}, phi, rule).col(0);
  }

  /// Works at sigma2 = 1, and then puts the units back.
  void find_covariance(const SpectralSums& averages) {
    const Size p = phi.size();
    Eigen::MatrixXd information = Eigen::MatrixXd::Ones(p + 1, p + 1);  // of one cell
    for (Size g = 0; g < p; ++g) {
      information(g, p) = information(p, g) = averages.log_det.gradient[g];
      for (Size h = 0; h < p; ++h) information(g, h) = averages.scatter(g, h);
    }
    information /= 2;
    Eigen::MatrixXd unit = inverse(information);
    const FrequencyRule window = quadrature_.window_rule(level_, data_.shape);
    double of_mean = average(spectrum(window), window);

    if (const double q = data_.coverage; q < 1) {
      const bool conditional = filter_.power == -1;
      const Box box = bounds(filter_.stencil, data_.shape.size());
      const Index far = 2 * (box.hi - box.lo - 1);
      const FrequencyRule rule = quadrature_.lag_rule(level_, peaks_, far);
      const Eigen::ArrayXd table = lag_table(spectrum(rule), rule, far);
      const double* lag_zero = table.data() + table.size() / 2;
      const auto terms = score_terms(filter_, phi, row_major_strides(2 * far + 1));
      const Eigen::MatrixXd added = thinning_variance(terms, lag_zero, q);
      const Eigen::MatrixXd half = added.lazyProduct(unit), whole = unit.lazyProduct(half);
      unit += whole / 4;
      unit *= conditional ? q : std::pow(q, terms[0].cells.size());
      // The observed cells are taken as a random share q of a solid region.
      of_mean = q * of_mean + (1 - q) * *lag_zero;
    }
    cov.setZero(p + 2, p + 2);
    for (Size g = 0; g <= p; ++g)
      for (Size h = 0; h <= g; ++h)
        cov(g, h) = cov(h, g) =
            unit(g, h) / data_.nobs * (g == p ? sigma2 : 1) * (h == p ? sigma2 : 1);
    cov(p + 1, p + 1) = sigma2 * of_mean / data_.cells.count;
  }

  /// Whether the filter is all but zero somewhere, or within two standard errors of that.
  [[nodiscard]] bool at_edge() const {
    if (least_modulus(filter_.stencil, phi) > 0.05) return false;
    const auto [modulus, omega] = margin(filter_, phi);
    if (modulus < 1e-3 || modulus >= 0.05) return modulus < 1e-3;
    std::vector<std::complex<double>> waves(phi.size());
    std::complex<double> value = 1;
    for (Size g = 0; g < phi.size(); ++g) {
      for (const Index& offset : filter_.stencil[g])
        waves[g] += std::polar(1.0, offset.cast<double>().matrix().dot(omega));
      value -= phi[g] * waves[g];
    }
    double spread = 0;  // the variance of log |F|
    for (Size g = 0; g < phi.size(); ++g)
      for (Size h = 0; h < phi.size(); ++h)
        spread += (waves[g] / value).real() * cov(g, h) * (waves[h] / value).real();
    return spread > 4 || misses_variance();
  }

  /// Whether the data vary more than the model can explain, as they do around a trend.
  [[nodiscard]] bool misses_variance() const {
    const FrequencyRule rule = quadrature_.rule(level_, peaks_);
    const Eigen::ArrayXd values = spectrum(rule);
    const double variance = average(values, rule);
    const double spread = std::sqrt(2 * average(values.square(), rule) / data_.cells.count);
    return data_.cells.variance() > sigma2 * std::max(1.25 * variance, variance + 3 * spread);
  }

  /// About how much variance the grid's edge adds to a CAR's estimate, as a share of the rest.
  [[nodiscard]] double edge_variance() const {
    const FrequencyRule rule = quadrature_.rule(level_, peaks_);
    const double unevenness = average(spectrum(rule), rule) - 1;  // ⟨1/S⟩ is 1
    double rim = 0;
    for (const Size n : data_.shape) rim += n > 1 ? 0.5 / static_cast<double>(n) : 0;
    return unevenness * unevenness * rim;
  }

  const Filter& filter_;
  const Reduction& data_;
  Quadrature quadrature_;
  Peaks peaks_;
  int level_;
  std::map<int, SpectralSums> known_;  // at φ and `peaks_`, by level
};

}  // namespace spatlat::detail
