// How near a filter comes to a zero on the torus.
#pragma once

#include <Eigen/Cholesky>
#include <algorithm>
#include <spatlat/spectrum.hpp>

namespace spatlat {

struct Margin {
  double modulus;         // the least |F(ω)|; a SAR or CAR is stationary when it is positive
  Eigen::VectorXd omega;  // [d] where it is reached
};

namespace detail {

/// |F|² at one frequency, with derivatives in ω.
inline Jet squared_modulus(const Filter& filter, const Eigen::VectorXd& theta,
                           const Eigen::VectorXd& omega) {
  const Size d = omega.size();
  std::complex<double> value = 1;
  Eigen::VectorXcd slope = Eigen::VectorXcd::Zero(d);
  Eigen::MatrixXcd curve = Eigen::MatrixXcd::Zero(d, d);
  for (Size g = 0; g < filter.size(); ++g) {
    for (const Index& offset : filter.stencil[g]) {
      const auto k = offset.cast<double>().matrix();
      const std::complex<double> z = filter.sign * theta[g] * std::polar(1.0, k.dot(omega));
      value += z;
      slope += std::complex<double>(0, 1) * z * k;
      curve -= z * k.lazyProduct(k.transpose());
    }
  }
  Jet out(d);
  out.value = std::norm(value);
  out.gradient = 2 * (std::conj(value) * slope).real();
  out.hessian = 2 * (slope.lazyProduct(slope.adjoint()) + std::conj(value) * curve).real();
  return out;
}

/// Damped Newton descent on |F|².
inline Margin descend(const Filter& filter, const Eigen::VectorXd& theta, Eigen::VectorXd omega) {
  const auto identity = Eigen::MatrixXd::Identity(omega.size(), omega.size());
  Jet here = squared_modulus(filter, theta, omega);
  double damping = 1e-6;
  for (int step = 0; step < 80 && here.value > 1e-30 && damping < 1e6; ++step) {
    const Eigen::LLT<Eigen::MatrixXd> system(here.hessian +
                                             damping * here.hessian.norm() * identity);
    if (system.info() != Eigen::Success) {
      damping *= 10;
      continue;
    }
    const Eigen::VectorXd move = system.solve(here.gradient);
    if (move.dot(here.gradient) <= 1e-12 * here.value) break;
    Jet there = squared_modulus(filter, theta, omega - move);
    const bool better = there.value < here.value;
    damping = better ? std::max(damping / 10, 1e-12) : damping * 10;
    if (better) {
      omega -= move;
      here = std::move(there);
    }
  }
  return {std::sqrt(here.value), omega};
}

}  // namespace detail

/// Scans eight frequencies to the shortest period of the filter, then descends from the lowest
/// local minima of the scan. The modulus is NaN if a coefficient is not finite.
inline Margin margin(const Filter& filter, const Eigen::VectorXd& theta) {
  if (filter.stencil.empty() || filter.stencil[0].empty())
    throw std::invalid_argument("the filter has no offsets");
  const Size d = filter.stencil[0][0].size();
  const Index shape = ((d <= 4 ? 8 : 4) * reach(filter.stencil, d)).max(Size{1});
  // Weights that all pull one way come nearest to cancelling the cell at frequency zero.
  double at_zero = theta.size() == filter.size() ? 1 : 0;
  for (Size g = 0; g < theta.size() && at_zero > 0; ++g) {
    const double pull = filter.sign * theta[g] * static_cast<double>(filter.stencil[g].size());
    at_zero = pull <= 0 ? at_zero + pull : 0;
  }
  if (at_zero > 0) return {at_zero, Eigen::VectorXd::Zero(d)};
  FrequencyRule rule;
  for (Size axis = 0; axis < d; ++axis) rule.push_back(fourier_axis(shape[axis]));
  const Eigen::ArrayXd scan = spectrum_values({{filter.stencil, filter.sign, 2}}, theta, rule);
  if (!theta.allFinite()) return {NAN, Eigen::VectorXd::Zero(d)};

  const Index strides = row_major_strides(shape);
  std::vector<Size> dips;
  Size node = 0;
  box_of(shape).for_each([&](const Index& at) {
    bool lowest = true;
    for (Size axis = 0; axis < d && lowest; ++axis) {
      for (const Size move : {Size{1}, shape[axis] - 1}) {
        const Size next = node + ((at[axis] + move) % shape[axis] - at[axis]) * strides[axis];
        lowest = lowest && !(scan[next] < scan[node]);
      }
    }
    if (lowest) dips.push_back(node);
    ++node;
  });
  std::stable_sort(dips.begin(), dips.end(), [&](Size a, Size b) { return scan[a] < scan[b]; });
  dips.resize(std::min<std::size_t>(dips.size(), 8));

  Margin best{HUGE_VAL, Eigen::VectorXd::Zero(d)};
  for (const Size dip : dips) {
    const Index at = unravel(dip, shape);
    // 0 and π are always critical points, so a second descent starts a little off the node.
    for (const double nudge : {0.0, 0.5}) {
      Eigen::VectorXd omega(d);
      for (Size axis = 0; axis < d; ++axis)
        omega[axis] = rule[axis].nodes[at[axis]] + nudge *
                                                       (2 + std::sin(static_cast<double>(axis))) /
                                                       static_cast<double>(shape[axis]);
      const Margin found = detail::descend(filter, theta, omega);
      if (found.modulus < best.modulus * (1 - 1e-6)) best = found;
    }
  }
  return best;
}

}  // namespace spatlat
