// Where an autoregression's coefficients may lie.
#pragma once

#include <spatlat/stationarity.hpp>
#include <utility>

namespace spatlat::detail {

/// A filter with a smaller modulus than the first has a zero. Estimates stay above the second, so
/// that they are still valid after rounding.
inline constexpr double zero_modulus = 1e-13, clear_modulus = 1e-11;

/// Whether the offset comes before the origin in row-major order.
inline bool is_earlier(const Index& offset) {
  for (const Size step : offset)
    if (step != 0) return step < 0;
  return false;
}

inline bool is_one_sided(const Stencil& stencil) {
  return std::all_of(stencil.begin(), stencil.end(), [](const Offsets& group) {
    return std::all_of(group.begin(), group.end(), is_earlier);
  });
}

inline Size occurrences(const Offsets& group, const Index& offset) {
  return std::count_if(group.begin(), group.end(),
                       [&](const Index& other) { return (other == offset).all(); });
}

/// Whether k and −k always share a coefficient.
inline bool is_symmetric(const Stencil& stencil) {
  for (const Offsets& group : stencil)
    for (const Index& offset : group)
      if (occurrences(group, -offset) == 0) return false;
  return true;
}

/// Whether every group is its own mirror image along the axis.
inline bool is_even(const Stencil& stencil, Size axis) {
  for (const Offsets& group : stencil) {
    for (Index offset : group) {
      offset[axis] *= -1;
      if (occurrences(group, offset) == 0) return false;
    }
  }
  return true;
}

/// Σ exp(i k·ω) over a group.
inline std::complex<double> wave(const Offsets& group, const double* omega) {
  std::complex<double> sum = 0;
  for (const Index& offset : group) {
    double phase = 0;
    for (Size i = 0; i < offset.size(); ++i) phase += static_cast<double>(offset[i]) * omega[i];
    sum += std::polar(1.0, phase);
  }
  return sum;
}

/// F(ω).
inline std::complex<double> response(const Filter& filter, const Eigen::VectorXd& phi,
                                     const double* omega) {
  std::complex<double> value = 1;
  for (Size g = 0; g < phi.size(); ++g)
    value += filter.sign * phi[g] * wave(filter.stencil[g], omega);
  return value;
}

/// A lower bound on |F|, and so a quick, sufficient test of stationarity.
inline double least_modulus(const Stencil& stencil, const Eigen::VectorXd& phi) {
  double bound = 1;
  for (Size g = 0; g < phi.size(); ++g)
    bound -= std::abs(phi[g]) * static_cast<double>(stencil[g].size());
  return bound;
}

/// A frequency that is 0 or π along every axis. There F is real, and is 1 − slopes · φ.
struct Corner {
  double value = HUGE_VAL;
  Index at;

  [[nodiscard]] double slope(const Offsets& group) const {
    double sum = 0;
    for (const Index& offset : group) sum += (offset * at).sum() % 2 == 0 ? 1 : -1;
    return sum;
  }
};

/// The one where F is least.
inline Corner least_corner(const Stencil& stencil, const Eigen::VectorXd& phi) {
  Corner least{HUGE_VAL, Index::Zero(stencil[0][0].size())};
  box_of(least.at + 2).for_each([&](const Index& at) {
    Corner corner{1, at};
    for (Size g = 0; g < phi.size(); ++g) corner.value -= corner.slope(stencil[g]) * phi[g];
    if (corner.value < least.value) least = std::move(corner);
  });
  return least;
}

/// Whether |F| falls to `tolerance` somewhere.
inline bool has_zero(const Filter& filter, const Eigen::VectorXd& phi, double tolerance) {
  if (least_modulus(filter.stencil, phi) > clear_modulus) return false;
  return !(margin(filter, phi).modulus > tolerance);
}

/// Whether F circles zero, or meets it, as ω runs along some axis. It follows F's argument, in
/// steps over which a bound on the curvature keeps F within 0.9 |F| of where it was.
inline bool winds(const Filter& filter, const Eigen::VectorXd& phi) {
  if (least_modulus(filter.stencil, phi) > clear_modulus) return false;
  for (Size axis = 0; axis < filter.stencil[0][0].size(); ++axis) {
    std::complex<double> before = 0;
    double turned = 0;
    for (double omega = 0;;) {
      std::complex<double> value = 1, slope = 0;
      double bend = 0;
      for (Size g = 0; g < phi.size(); ++g) {
        for (const Index& offset : filter.stencil[g]) {
          const auto k = static_cast<double>(offset[axis]);
          const std::complex<double> term = filter.sign * phi[g] * std::polar(1.0, k * omega);
          value += term;
          slope += k * term;
          bend += k * k * std::abs(phi[g]);
        }
      }
      const double modulus = std::abs(value), speed = std::abs(slope);
      if (!std::isfinite(modulus) || modulus <= zero_modulus) return true;
      if (omega > 0) turned += std::arg(value / before);
      before = value;
      if (omega >= pi) break;  // the rest of the way is the mirror image
      const double step = 1.8 * modulus / (speed + std::sqrt(speed * speed + 1.8 * bend * modulus));
      omega = std::min(pi, omega + std::max(1e-15, step));
    }
    if (std::abs(turned) > pi / 2) return true;
  }
  return false;
}

/// Whether F and 1/F both involve only the cell and earlier ones.
inline bool is_causal(const Filter& filter, const Eigen::VectorXd& phi) {
  for (Size g = 0; g < phi.size(); ++g)
    if (phi[g] != 0 && !is_one_sided({filter.stencil[g]})) return false;
  return !has_zero(filter, phi, zero_modulus) && !winds(filter, phi);
}

/// A one-sided filter with no zero is causal if, for each axis, the offsets that start along it
/// make a stable recursion. Levinson's recursion, run backwards, tests that, and is quicker than
/// `winds` near a zero.
inline bool is_stable(const Stencil& stencil, const Eigen::VectorXd& phi) {
  const Index far = reach(stencil, stencil[0][0].size());
  for (Size axis = 0; axis < far.size(); ++axis) {
    std::vector<double> line(far[axis] + 1);
    for (Size g = 0; g < phi.size(); ++g)
      for (const Index& offset : stencil[g])
        if ((offset.head(axis) == 0).all()) line[-offset[axis]] -= phi[g];
    line[0] += 1;
    for (Size order = far[axis]; order > 0; --order) {
      const double reflection = line[order] / line[0];
      if (!(std::abs(reflection) < 1)) return false;
      const std::vector<double> before = line;
      for (Size i = 0; i < order; ++i) line[i] -= reflection * before[order - i];
    }
  }
  return true;
}

/// Whether |F| exceeds `clearance` everywhere, on the same side of the zeros as white noise.
inline bool is_valid(const Filter& filter, const Eigen::VectorXd& phi, double clearance) {
  if (least_modulus(filter.stencil, phi) > clearance) return true;
  return least_corner(filter.stencil, phi).value > clearance &&
         (!is_one_sided(filter.stencil) || is_stable(filter.stencil, phi)) &&
         margin(filter, phi).modulus > clearance;
}

/// How near an estimated filter comes to a zero.
struct Edge {
  double modulus;   // the least |F|, or a bound on it if it is not `close`
  bool close;       // near enough for other signs of the edge to count
  bool unresolved;  // all but zero, or close and within two standard errors of that
};

/// `cov` starts with the covariance of φ.
inline Edge edge_of(const Filter& filter, const Eigen::VectorXd& phi, const Eigen::MatrixXd& cov) {
  constexpr double close = 0.05;
  if (const double bound = least_modulus(filter.stencil, phi); bound > close)
    return {bound, false, false};
  const auto [modulus, omega] = margin(filter, phi);
  if (modulus < 1e-3 || !(modulus < close)) return {modulus, modulus < close, modulus < close};
  const std::complex<double> value = response(filter, phi, omega.data());
  std::vector<double> slope;
  for (const Offsets& group : filter.stencil)
    slope.push_back((wave(group, omega.data()) / value).real());
  double spread = 0;  // the variance of log |F|
  for (Size g = 0; g < phi.size(); ++g)
    for (Size h = 0; h < phi.size(); ++h) spread += slope[g] * cov(g, h) * slope[h];
  return {modulus, true, spread > 4};
}

}  // namespace spatlat::detail
