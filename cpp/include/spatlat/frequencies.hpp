// Product rules for averaging a function of frequency over [−π, π]^d.
#pragma once

#include <cmath>
#include <spatlat/lattice.hpp>
#include <vector>

namespace spatlat {

inline constexpr double pi = 3.14159265358979323846;

/// Nodes and weights along one axis; the weights add to 1.
struct FrequencyAxis {
  Eigen::ArrayXd nodes, weights;
};

using FrequencyRule = std::vector<FrequencyAxis>;

/// The n Fourier frequencies 2πj/n. With `folded`, only those in [0, π], each also standing for its
/// mirror image: enough for a function that is even along this axis.
inline FrequencyAxis fourier_axis(Size n, bool folded = false) {
  if (n < 1) throw std::invalid_argument("an axis needs at least one frequency");
  const Size count = folded ? n / 2 + 1 : n;
  FrequencyAxis axis{Eigen::ArrayXd(count), Eigen::ArrayXd(count)};
  for (Size j = 0; j < count; ++j) {
    axis.nodes[j] = 2 * pi * static_cast<double>(2 * j > n ? j - n : j) / static_cast<double>(n);
    axis.weights[j] = (folded && j > 0 && 2 * j < n ? 2.0 : 1.0) / static_cast<double>(n);
  }
  return axis;
}

/// A rule for a function with a sharp peak at `centre` (0 or π). To `uniform` evenly spread nodes
/// it adds `levels` bands, each four times narrower than the last, so that a peak of width δ costs
/// log(1/δ) nodes rather than 1/δ. It is the trapezoid rule after a smooth change of variable (the
/// node density is a sum of Poisson kernels), and keeps that rule's exponential convergence.
inline FrequencyAxis graded_axis(Size uniform, int levels, double centre, bool folded = false) {
  if (uniform < 0 || levels < 0)
    throw std::invalid_argument("the numbers of nodes and levels must not be negative");
  constexpr Size band = 8;
  const Size n = uniform + band * levels;
  FrequencyAxis axis = fourier_axis(n, folded);
  const double even = static_cast<double>(uniform) / static_cast<double>(n);
  const double banded = band / static_cast<double>(n);
  for (Size j = 0; j < axis.nodes.size() && levels > 0; ++j) {
    // The map is concave on [0, π], so Newton's method rises to the node from zero.
    const double target = std::abs(axis.nodes[j]);
    double omega = 0, slope = 1;
    for (int step = 0; step < 100; ++step) {
      const double s = std::sin(omega / 2), c = std::cos(omega / 2);
      double value = even * omega, squeeze = 1;
      slope = even;
      for (int level = 0; level < levels; ++level) {
        squeeze *= 4;
        value += banded * 2 * std::atan2(squeeze * s, c);
        slope += banded * squeeze / (c * c + squeeze * squeeze * s * s);
      }
      if (target - value <= 4e-16 * target) break;
      omega += (target - value) / slope;
    }
    axis.nodes[j] = std::copysign(omega, axis.nodes[j]);
    axis.weights[j] /= slope;
  }
  axis.nodes += centre;
  axis.weights /= axis.weights.sum();
  return axis;
}

inline Index shape_of(const FrequencyRule& rule) {
  if (rule.empty() || rule.size() > max_ndim)
    throw std::invalid_argument("a frequency rule has 1 to 8 axes");
  Index shape(rule.size());
  for (Size axis = 0; axis < shape.size(); ++axis) {
    shape[axis] = rule[axis].nodes.size();
    if (rule[axis].weights.size() != shape[axis])
      throw std::invalid_argument("an axis needs one weight for each node");
  }
  return shape;
}

}  // namespace spatlat
