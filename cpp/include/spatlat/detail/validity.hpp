// Where an autoregression's coefficients may lie.
#pragma once

#include <spatlat/stationarity.hpp>

namespace spatlat::detail {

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

/// A lower bound on |F|, and so a quick, sufficient test of stationarity.
inline double least_modulus(const Stencil& stencil, const Eigen::VectorXd& phi) {
  double bound = 1;
  for (Size g = 0; g < phi.size(); ++g)
    bound -= std::abs(phi[g]) * static_cast<double>(stencil[g].size());
  return bound;
}

/// The least value of F where every frequency is 0 or π. There it is real.
inline double least_corner(const Stencil& stencil, const Eigen::VectorXd& phi) {
  double least = HUGE_VAL;
  box_of(Index::Constant(stencil[0][0].size(), 2)).for_each([&](const Index& corner) {
    double value = 1;
    for (Size g = 0; g < phi.size(); ++g)
      for (const Index& offset : stencil[g])
        value -= (offset * corner).sum() % 2 == 0 ? phi[g] : -phi[g];
    least = std::min(least, value);
  });
  return least;
}

/// A one-sided filter with no zero is causal if, for each axis, the offsets that start along it
/// make a stable recursion. Levinson's recursion, run backwards, tests that.
inline bool is_causal(const Stencil& stencil, const Eigen::VectorXd& phi) {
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
  return least_corner(filter.stencil, phi) > clearance &&
         (!is_one_sided(filter.stencil) || is_causal(filter.stencil, phi)) &&
         margin(filter, phi).modulus > clearance;
}

}  // namespace spatlat::detail
