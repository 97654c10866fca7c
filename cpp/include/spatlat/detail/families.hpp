// The log-density of one value, and its derivatives in the linear predictor η.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace spatlat::detail {

enum class Family : std::uint8_t { gaussian, poisson, negative_binomial, binomial };

struct Density {
  double value, slope, weight, skew;  // the weight is minus the second derivative
};

/// log(1 + exp x)
inline double softplus(double x) { return std::max(x, 0.0) + std::log1p(std::exp(-std::abs(x))); }

/// Less the terms that are free of η. `size` is the exposure, the trials or a Gaussian's case
/// weight; `spread` is a Gaussian's variance, or the α in a negative binomial's μ + αμ².
inline Density density(Family family, double y, double size, double spread, double eta) {
  if (family == Family::gaussian) {
    const double weight = size / spread, miss = y - eta;
    return {-weight * miss * miss / 2, weight * miss, weight, 0};
  }
  if (family == Family::poisson) {
    const double mean = size * std::exp(eta);
    return {y * eta - mean, y - mean, mean, -mean};
  }
  // A negative binomial is a binomial with y + 1 / α trials and odds αμ.
  const bool negative = family == Family::negative_binomial;
  const double trials = negative ? y + 1 / spread : size;
  const double odds = negative ? eta + std::log(spread * size) : eta;
  const double chance = 1 / (1 + std::exp(-odds)), against = 1 / (1 + std::exp(odds));
  const double weight = trials * chance * against;
  return {y * eta - trials * softplus(odds), y - trials * chance, weight,
          weight * (chance - against)};
}

}  // namespace spatlat::detail
