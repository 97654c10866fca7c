// The search for an autoregression's coefficients, where it is simple: nothing is fixed.
#pragma once

#include <optional>
#include <spatlat/detail/closed_form.hpp>
#include <spatlat/detail/expansion.hpp>

namespace spatlat::detail {

/// How near a zero of the filter a search may go, and how long it keeps trying.
struct Effort {
  double clearance;
  int steps, halvings;
  bool integral = true;  // whether the rule stands for an integral, or for its own nodes
};

struct Search {
  Eigen::VectorXd phi;
  double gain = HUGE_VAL;  // what one more step would take off the profile
};

/// With b = (1, −φ), Gb for a square statistic G (SAR), and c for a single column c (CAR).
inline Eigen::VectorXd pull(const Eigen::MatrixXd& statistic, const Eigen::VectorXd& phi) {
  Eigen::VectorXd out = statistic.col(0);
  if (statistic.cols() > 1) out -= statistic.rightCols(phi.size()).lazyProduct(phi);
  return out;
}

/// B = b'Gb or b'c: the best sigma2 at φ.
inline double best_scale(const Eigen::VectorXd& pulled, const Eigen::VectorXd& phi) {
  return pulled[0] - phi.dot(pulled.tail(phi.size()));
}

/// ⟨log S⟩ + log B. Empty where the model is not clearly stationary or B is not positive.
inline std::optional<Jet> profile(const Filter& filter, const Eigen::MatrixXd& statistic,
                                  const FrequencyRule& rule, const Eigen::VectorXd& phi,
                                  const Effort& effort, const std::optional<ClosedForm>& closed) {
  const Size p = filter.size();
  const Eigen::VectorXd pulled = pull(statistic, phi);
  const double quadratic = best_scale(pulled, phi);
  if (!(quadratic > 1e-10 * statistic(0, 0)) || !is_valid(filter, phi, effort.clearance)) return {};
  const bool square = statistic.cols() > 1;
  const Eigen::VectorXd slope = (square ? -2 : -1) / quadratic * pulled.tail(p);

  std::optional<Jet> quick = closed ? (*closed)(phi) : std::nullopt;
  Jet jet = quick ? std::move(*quick) : spectral_sums({filter}, phi, rule).log_det;
  if (quick) {
    jet.value *= filter.power;
    jet.gradient *= filter.power;
    jet.hessian *= filter.power;
  }
  jet.value += std::log(quadratic / statistic(0, 0));
  jet.gradient += slope;
  jet.hessian -= slope.lazyProduct(slope.transpose());
  if (square) jet.hessian += 2 / quadratic * statistic.bottomRightCorner(p, p);
  return jet;
}

/// Shortens the part of a move that runs at the edge of stationarity, and keeps the part along it.
///
/// Near the edge the profile is like sF − w log F, where F is the filter at its least corner. If
/// Newton's step would lower F by d, the minimum of that is at F² / (F + d).
inline void keep_off_edge(const Filter& filter, const Eigen::VectorXd& phi,
                          const Eigen::LLT<Eigen::MatrixXd>& system, double clearance,
                          Eigen::VectorXd& move) {
  constexpr double close = 0.05;
  const Corner corner = least_corner(filter.stencil, phi);
  if (corner.value > close) return;
  Eigen::VectorXd normal(phi.size());
  for (Size g = 0; g < phi.size(); ++g) normal[g] = corner.slope(filter.stencil[g]);
  const double drop = -normal.dot(move), room = corner.value - 1.01 * clearance;
  if (drop <= std::min(room, corner.value / 4)) return;
  // On the limit itself, rounding must not pass for room.
  const double allowed =
      room < 1e-3 * clearance ? 0 : std::min(room, corner.value * drop / (corner.value + drop));
  const Eigen::VectorXd turn = system.solve(normal);
  move += (drop - allowed) / normal.dot(turn) * turn;
}

/// Damped Newton steps on `profile`. From a valid start, every point that it visits is valid.
inline Search search(const Filter& filter, const Eigen::MatrixXd& statistic,
                     const FrequencyRule& rule, Eigen::VectorXd phi, const Effort& effort) {
  const Size p = filter.size();
  std::optional<ClosedForm> closed;
  if (effort.integral) closed.emplace(filter, rule);
  const auto at = [&](const Eigen::VectorXd& point) {
    return profile(filter, statistic, rule, point, effort, closed);
  };
  std::optional<Jet> here = at(phi);
  for (int step = 0; here && step < effort.steps; ++step) {
    Eigen::LLT<Eigen::MatrixXd> system(here->hessian);
    for (int rise = 0; rise < 30 && system.info() != Eigen::Success; ++rise)
      system.compute(here->hessian + std::ldexp(0.1, rise) * Eigen::MatrixXd::Identity(p, p));
    Eigen::VectorXd move = system.solve(here->gradient);
    if (system.info() != Eigen::Success || !move.allFinite()) break;
    keep_off_edge(filter, phi, system, effort.clearance, move);
    const double gain = move.dot(here->gradient) / 2;
    // A gain this small cannot be checked against rounding, and this near needs no check.
    if (gain < 5e-14 && move.norm() < 1e-6) {
      if (is_valid(filter, phi - move, effort.clearance)) phi -= move;
      return {phi, gain};
    }
    move /= std::max(1.0, 4 * move.norm());
    std::optional<Jet> there = at(phi - move);
    for (int halving = 0; !there || there->value >= here->value; ++halving) {
      if (halving == effort.halvings || (there && gain < 1e-12)) return {phi, gain};
      move /= 2;
      there = at(phi - move);
    }
    phi -= move;
    here = std::move(there);
  }
  return {phi};
}

/// Plain Newton steps in all the factors at once. They reach a minimum that is close by, and
/// otherwise leave the gain infinite.
inline Search polished(const Expansion& expansion, bool conditional,
                       const Eigen::MatrixXd& statistic, const FrequencyRule& rule,
                       Eigen::VectorXd phi, bool integral) {
  Spectrum spectrum;
  for (const Stencil& stencil : expansion.factors)
    spectrum.push_back(conditional ? Filter::car(stencil) : Filter::sar(stencil));
  double before = HUGE_VAL;
  for (int step = 0; step < 8; ++step) {
    const Jet scale = expansion.quadratic(statistic, phi);
    Size first = 0;
    for (const Filter& filter : spectrum) {
      if (!is_valid(filter, phi.segment(first, filter.size()), clear_modulus)) return {phi};
      first += filter.size();
    }
    Jet jet = integral ? integrated_sums(spectrum, phi, rule).log_det
                       : spectral_sums(spectrum, phi, rule).log_det;
    const Eigen::VectorXd slope = scale.gradient / scale.value;
    jet.value += std::log(scale.value / statistic(0, 0));
    jet.gradient += slope;
    jet.hessian += scale.hessian / scale.value;
    jet.hessian -= slope.lazyProduct(slope.transpose());
    const Eigen::LLT<Eigen::MatrixXd> system(jet.hessian);
    if (!(jet.value < before + 1e-14) || system.info() != Eigen::Success) break;
    const Eigen::VectorXd move = system.solve(jet.gradient);
    if (const double gain = move.dot(jet.gradient) / 2; gain < 1e-15) return {phi, gain};
    if (!(move.norm() < 0.1)) break;
    phi -= move;
    before = jet.value;
  }
  return {phi};
}

/// A start for a more general search. It gives up, where it stands, when the going is hard.
///
/// The factors of a product take turns: with the others held, the statistic of one is small. They
/// stop once the minimum is close by.
inline Eigen::VectorXd newton(const Expansion& expansion, bool conditional,
                              const Eigen::MatrixXd& statistic, const FrequencyRule& rule,
                              Eigen::VectorXd phi, bool integral) {
  for (int turn = 0; turn < 4; ++turn) {
    Size first = 0;
    for (const Stencil& stencil : expansion.factors) {
      const Filter filter = conditional ? Filter::car(stencil) : Filter::sar(stencil);
      const Size p = filter.size();
      const Eigen::MatrixXd slopes = expansion.with_slopes(phi);
      Eigen::VectorXd start = phi.segment(first, p);
      Eigen::MatrixXd basis = slopes.middleCols(first, p + 1);
      basis.col(0) = slopes.col(0);
      for (Size g = 0; g < p; ++g) {
        basis.col(g + 1) *= -1;
        basis.col(0) += start[g] * basis.col(g + 1);
      }
      const Eigen::MatrixXd own = expansion.project(statistic, basis);
      // So that an untied start leans towards the canonical maximum.
      if (turn == 0 && own.col(0).tail(p).sum() < 0) start *= -1;
      const FrequencyRule used = own_rule(filter, rule);
      phi.segment(first, p) = search(filter, own, used, start, {1e-6, 30, 8, integral}).phi;
      first += p;
    }
    if (expansion.factors.size() == 1) break;
    const Search joint = polished(expansion, conditional, statistic, rule, phi, integral);
    if (std::isfinite(joint.gain)) return joint.phi;
  }
  return phi;
}

}  // namespace spatlat::detail
