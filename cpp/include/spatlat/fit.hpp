// Fits of simultaneous and conditional autoregressions, with standard errors.
#pragma once

#include <spatlat/detail/fitter.hpp>
#include <string>
#include <vector>

namespace spatlat {

struct Fit {
  Eigen::VectorXd params;  // a coefficient for each group of the stencil, sigma2, the mean
  Eigen::MatrixXd cov;     // of `params`
  double llf = 0;          // the log-likelihood
  Size nobs = 0;           // the cells that it is taken over
  bool converged = false;
  std::vector<std::string> warnings;  // reasons to doubt the fit, if there are any

  /// The standard errors of `params`.
  [[nodiscard]] Eigen::VectorXd bse() const { return cov.diagonal().cwiseSqrt(); }
};

namespace detail {

inline Fit fit_reduction(const Filter& filter, const Reduction& data) {
  Fitter fitter(filter, data);
  std::vector<std::string> warnings = fitter.review();
  const Size p = filter.size();
  Eigen::VectorXd params(p + 2);
  std::copy_n(fitter.phi.data(), p, params.data());
  params[p] = fitter.sigma2;
  params[p + 1] = data.cells.mean();
  return {params,           fitter.cov,         fitter.llf, std::lround(data.nobs),
          fitter.converged, std::move(warnings)};
}

template <class T>
Fit fit_grid(const View<T>& grid, const Stencil& stencil, bool conditional) {
  const Filter filter = checked_filter(stencil, grid.ndim(), conditional);
  return fit_reduction(filter, reduce(grid, filter));
}

}  // namespace detail

/// Fits x_v = Σ φ_k x_{v+k} + ε_v about a constant mean, by the likelihood of the sites whose whole
/// stencil is observed: Python's method="interior". Either k and −k share a group, or every offset
/// comes earlier in row-major order. The estimate is always stationary.
///
/// Throws std::invalid_argument, naming the cause, if the grid or the stencil cannot be used.
template <class T, int D>
Fit fit_sar(const View<T, D>& grid, const Stencil& stencil) {
  return detail::fit_grid<T>({grid.data, grid.shape, grid.strides}, stencil, false);
}

/// Fits E[x_v | the rest] = Σ φ_k x_{v+k} about a constant mean, by Whittle's likelihood on
/// unbiased covariances: Python's method="guyon". k and −k must share a group. Otherwise as
/// `fit_sar`.
template <class T, int D>
Fit fit_car(const View<T, D>& grid, const Stencil& stencil) {
  return detail::fit_grid<T>({grid.data, grid.shape, grid.strides}, stencil, true);
}

}  // namespace spatlat
