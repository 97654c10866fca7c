// The search for an autoregression's coefficients, where it is simple: one filter, nothing fixed.
#pragma once

#include <optional>
#include <spatlat/stationarity.hpp>

namespace spatlat::detail {

/// ⟨log S⟩ + log B with b = (1, −φ): B = b'Gb for a square statistic (SAR), and b'c for a single
/// column (CAR). Empty where the model is not clearly stationary or B is not positive.
inline std::optional<Jet> profile(const Filter& filter, const Eigen::MatrixXd& statistic,
                                  const FrequencyRule& rule, const Eigen::VectorXd& phi) {
  constexpr double clearance = 1e-6;
  const Size p = filter.size();
  double bound = 0;
  for (Size g = 0; g < p; ++g)
    bound += std::abs(phi[g]) * static_cast<double>(filter.stencil[g].size());
  if (!(bound < 1 - clearance) && !(margin(filter, phi).modulus > clearance)) return {};

  const bool square = statistic.cols() > 1;
  Eigen::VectorXd pull = statistic.col(0);
  if (square) pull -= statistic.rightCols(p).lazyProduct(phi);
  const double quadratic = pull[0] - phi.dot(pull.tail(p));
  if (!(quadratic > 1e-10 * statistic(0, 0))) return {};
  const Eigen::VectorXd slope = (square ? -2 : -1) / quadratic * pull.tail(p);

  Jet jet = spectral_sums({filter}, phi, rule).log_det;
  jet.value += std::log(quadratic / statistic(0, 0));
  jet.gradient += slope;
  jet.hessian -= slope.lazyProduct(slope.transpose());
  if (square) jet.hessian += 2 / quadratic * statistic.bottomRightCorner(p, p);
  return jet;
}

/// Damped Newton steps on `profile`. It gives up, where it stands, when the going is
/// hard.
inline Eigen::VectorXd newton(const Filter& filter, const Eigen::MatrixXd& statistic,
                              const FrequencyRule& rule, Eigen::VectorXd phi) {
  const Size p = filter.size();
  if (phi.size() != p || statistic.rows() != p + 1 ||
      (statistic.cols() != 1 && statistic.cols() != p + 1))
    throw std::invalid_argument("the statistic needs a row for the cell and one for each group");
  std::optional<Jet> here = profile(filter, statistic, rule, phi);
  for (int step = 0; here && step < 30; ++step) {
    Eigen::LLT<Eigen::MatrixXd> system(here->hessian);
    for (int rise = 0; rise < 30 && system.info() != Eigen::Success; ++rise)
      system.compute(here->hessian + std::ldexp(0.1, rise) * Eigen::MatrixXd::Identity(p, p));
    Eigen::VectorXd move = system.solve(here->gradient);
    if (system.info() != Eigen::Success || !move.allFinite()) break;
    // A gain this small cannot be checked against rounding, and this near needs no check.
    if (move.dot(here->gradient) < 1e-13 && move.norm() < 1e-6) return phi - move;
    move /= std::max(1.0, 4 * move.norm());
    std::optional<Jet> there = profile(filter, statistic, rule, phi - move);
    for (int halving = 0; !there || there->value >= here->value; ++halving) {
      if (halving == 8) return phi;
      move /= 2;
      there = profile(filter, statistic, rule, phi - move);
    }
    phi -= move;
    here = std::move(there);
  }
  return phi;
}

}  // namespace spatlat::detail
