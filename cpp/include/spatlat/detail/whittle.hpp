// Whittle's sums for a spectrum that is given by its values.
#pragma once

#include <spatlat/spectrum.hpp>

namespace spatlat::detail {

using Columns2d = Eigen::Ref<const Eigen::ArrayXXd>;
using Column = Eigen::Ref<const Eigen::ArrayXd>;

/// `values` is [nodes, 1 + parameters]: S, then ∂S/∂θ. Second derivatives of S are not needed: the
/// log-determinant's Hessian is left zero, and the quadratic's is Σ w (I/S) ∂∂'. The two errors
/// cancel in expectation.
inline SpectralSums whittle_sums(const Columns2d& values, const Column& weights,
                                 const Column& periodogram) {
  const Size nodes = values.rows(), p = values.cols() - 1;
  if (p < 0 || weights.size() != nodes || periodogram.size() != nodes)
    throw std::invalid_argument("the spectrum, weights and periodogram differ in length");
  constexpr Size grain = 4096;
  return parallel_sum(ceil_div(nodes, grain), SpectralSums(p), [&](Size block) {
    const Size begin = block * grain, n = std::min(grain, nodes - begin);
    const auto weight = weights.segment(begin, n);
    const Eigen::ArrayXd density = values.col(0).segment(begin, n);
    const Eigen::ArrayXd ratio = weight * periodogram.segment(begin, n) / density;
    const Eigen::ArrayXXd slope = values.block(begin, 1, n, p).colwise() * density.inverse().eval();
    SpectralSums sums(p);
    sums.log_det.value = (weight * density.log()).sum();
    sums.quadratic.value = ratio.sum();
    for (Size g = 0; g < p; ++g) {
      sums.log_det.gradient[g] = (weight * slope.col(g)).sum();
      sums.quadratic.gradient[g] = -(ratio * slope.col(g)).sum();
      for (Size h = 0; h <= g; ++h) {
        sums.scatter(g, h) = sums.scatter(h, g) = (weight * slope.col(g) * slope.col(h)).sum();
        sums.quadratic.hessian(g, h) = sums.quadratic.hessian(h, g) =
            (ratio * slope.col(g) * slope.col(h)).sum();
      }
    }
    return sums;
  });
}

}  // namespace spatlat::detail
