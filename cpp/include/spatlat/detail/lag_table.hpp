// Autocovariances from a spectrum's values at the nodes of a rule.
#pragma once

#include <spatlat/frequencies.hpp>
#include <utility>

namespace spatlat::detail {

/// [nodes, 2 (far + 1)]: each node's weight times cos hω for h = 0 … far, and then times sin hω.
inline Eigen::MatrixXd weighted_waves(const FrequencyAxis& axis, Size far) {
  Eigen::MatrixXd waves(axis.nodes.size(), 2 * (far + 1));
  const Eigen::ArrayXd c = axis.nodes.cos(), s = axis.nodes.sin();
  for (Size h = 0; h <= far; ++h) {
    double *re = &waves(0, h), *im = &waves(0, far + 1 + h);
    for (Size j = 0, n = waves.rows(); j < n; ++j) {
      re[j] = h == 0 ? axis.weights[j] : re[j - n] * c[j] - im[j - n] * s[j];
      im[j] = h == 0 ? 0 : re[j - n] * s[j] + im[j - n] * c[j];
    }
  }
  return waves;
}

/// [lags, functions]: ⟨f exp(i h·ω)⟩ for h = −far … far in row-major order, from the values
/// [nodes, functions] of functions that are unchanged by ω → −ω.
inline Eigen::MatrixXd lag_tables(const Eigen::ArrayXXd& values, const FrequencyRule& rule,
                                  const Index& far) {
  std::vector<Eigen::MatrixXd> waves;
  waves.reserve(far.size());
  for (Size axis = 0; axis < far.size(); ++axis)
    waves.push_back(weighted_waves(rule[axis], far[axis]));
  const Size total = (2 * far + 1).prod();
  Eigen::MatrixXd tables(total, values.cols()), sums;
  for (Size f = 0; f < values.cols(); ++f) {
    // Each step sums over the slowest axis, and makes its lags the fastest. A table is its own
    // mirror image, so the first axis needs no negative lags.
    Eigen::ArrayXd re = values.col(f), im;
    for (Size axis = 0; axis < far.size(); ++axis) {
      const Size n = waves[axis].rows(), rest = re.size() / n, half = far[axis] + 1;
      const bool first = axis == 0, last = axis + 1 == far.size();
      const Size zero = first ? 0 : far[axis], lags = zero + half;
      Eigen::ArrayXd next_re = Eigen::ArrayXd::Zero(rest * lags), next_im;
      if (!last) next_im = next_re;
      const auto add = [&](const Eigen::ArrayXd& from, bool sine, double sign, Eigen::ArrayXd& to) {
        sums.noalias() = Eigen::Map<const Eigen::MatrixXd>(from.data(), rest, n) *
                         waves[axis].middleCols(sine ? half : 0, half);
        for (Size i = 0; i < rest; ++i) {
          double* centre = &to[i * lags + zero];
          for (Size h = 0; h < half; ++h) centre[h] += sign * sums(i, h);
          for (Size h = 1; h <= zero; ++h) centre[-h] += (sine ? -sign : sign) * sums(i, h);
        }
      };
      add(re, false, 1, next_re);
      if (!first) add(im, true, -1, next_re);
      if (!last) add(re, true, 1, next_im);
      if (!first && !last) add(im, false, 1, next_im);
      re = std::move(next_re);
      im = std::move(next_im);
    }
    for (Size i = 0; i <= total / 2; ++i)
      tables(i, f) = tables(total - 1 - i, f) = re[re.size() - 1 - i];
  }
  return tables;
}

}  // namespace spatlat::detail
