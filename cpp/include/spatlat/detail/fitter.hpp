// From an autoregression's statistic to its estimates, their covariance and the reasons for doubt.
#pragma once

#include <spatlat/detail/averages.hpp>
#include <spatlat/detail/newton.hpp>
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
        averages_(Quadrature({filter}, data.shape.size())),
        level_(averages_.quadrature.first_level()) {
    descend();
    while (refine()) descend();
    sigma2 = best_scale(pull(data.statistic, phi), phi);
    llf = -data.nobs / 2 * (averages_.sums(level_).log_det.value + std::log(2 * pi * sigma2) + 1);
    averages_.settle();
    find_covariance();
  }

  Eigen::VectorXd phi;
  double sigma2 = 0, llf = 0;
  Eigen::MatrixXd cov;  // of φ, sigma2 and the mean
  bool converged = false;

  /// Lists the reasons for doubt, and blanks the variances that would only mislead.
  std::vector<std::string> review() {
    std::vector<std::string> doubts;
    const Edge edge = edge_of(filter_, phi, cov);
    if (edge.unresolved || (edge.close && averages_.misses_variance(sigma2, data_.cells)))
      doubts.emplace_back(
          "The fit is at the edge of stationarity, so its standard errors, above all the mean's, "
          "cannot be trusted. Try removing a trend, or a richer stencil.");
    else if (filter_.power == -1 && averages_.edge_variance(data_.shape) > 0.4)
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
  void descend() {
    // A search that was stopped by the edge would stay stuck there.
    if (!converged && is_valid(filter_, 0.99 * phi, clear_modulus)) phi *= 0.99;
    const FrequencyRule rule = averages_.quadrature.rule(level_, averages_.peaks);
    const Search found = search(filter_, data_.statistic, rule, phi, {clear_modulus, 60, 30});
    phi = found.phi;
    converged = data_.nobs * found.gain < 1e-3;
    averages_.move_to(phi);
  }

  /// Rises to the first level that agrees with the next at φ, and says whether it rose.
  bool refine() {
    const int before = level_, last = averages_.quadrature.last_level();
    if (level_ < last && averages_.follow_peaks()) ++level_;
    for (; level_ < last; ++level_) {
      const Jet &coarse = averages_.sums(level_).log_det,
                &fine = averages_.sums(level_ + 1).log_det;
      if (std::abs(coarse.value - fine.value) <= 1e-10 &&
          (coarse.gradient - fine.gradient).cwiseAbs().maxCoeff() <=
              1e-8 * (1 + fine.gradient.cwiseAbs().maxCoeff()))
        break;
    }
    return level_ > before;
  }

  /// Works at sigma2 = 1, and then puts the units back.
  void find_covariance() {
    const Size p = phi.size();
    Eigen::MatrixXd unit = inverse(averages_.scatter(1) / 2);
    double of_mean = averages_.window_variance(data_.shape);

    if (const double q = data_.coverage; q < 1) {
      const bool conditional = filter_.power == -1;
      double variance = 0;
      const auto covariances = [&](const Index& far) {
        const FrequencyRule rule = averages_.lag_rule(far);
        Eigen::VectorXd table = lag_tables(averages_.spectrum(rule), rule, far);
        variance = table[table.size() / 2];
        return table;
      };
      const Expansion expansion({filter_.stencil}, data_.shape.size());
      const Thinning gaps = thinning(expansion, phi, conditional, conditional, q, covariances);
      const Eigen::MatrixXd half = gaps.added.lazyProduct(unit), whole = unit.lazyProduct(half);
      unit = gaps.share * (unit + whole);
      // The observed cells are taken as a random share q of a solid region.
      of_mean = q * of_mean + (1 - q) * variance;
    }
    cov.setZero(p + 2, p + 2);
    for (Size g = 0; g <= p; ++g)
      for (Size h = 0; h <= g; ++h)
        cov(g, h) = cov(h, g) =
            unit(g, h) / data_.nobs * (g == p ? sigma2 : 1) * (h == p ? sigma2 : 1);
    cov(p + 1, p + 1) = sigma2 * of_mean / data_.cells.count;
  }

  const Filter& filter_;
  const Reduction& data_;
  Averages averages_;
  int level_;
};

}  // namespace spatlat::detail
