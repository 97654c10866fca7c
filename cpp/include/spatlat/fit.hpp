// Fits of simultaneous and conditional autoregressions, with standard errors.
#pragma once

#include <spatlat/detail/fitter.hpp>
#include <spatlat/detail/gap_squares.hpp>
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

/// Generalised least squares on the lagged products, by turns with the fit to what it leaves.
template <class T, int D>
Fit fit_regression(const View<T, D>& grid, const Stencil& stencil,
                   const std::vector<View<T, D>>& covariates, bool conditional) {
  std::vector<View<T>> layers{{grid.data, grid.shape, grid.strides}};
  for (const View<T, D>& x : covariates) layers.emplace_back(x.data, x.shape, x.strides);
  const Filter filter = checked_filter(stencil, grid.ndim(), conditional);
  const Reduction plain = reduce(layers[0], filter);
  const Size m = static_cast<Size>(layers.size()), p = filter.size();
  Eigen::VectorXd shifts(m), weights = Eigen::VectorXd::Zero(m + 1),
                             b = Eigen::VectorXd::Unit(p + 1, 0);
  for (Size j = 0; j < m; ++j) shifts[j] = provisional_mean(layers[j]);
  const Box sites = box_of(layers[0].shape);
  const LaggedProducts sums =
      lagged_products(layers, shifts, stencils_of(squares_of(stencil, b, conditional)), sites);
  if (sums.blind > 0 || !sums.products[0].allFinite())
    throw std::invalid_argument("a covariate is missing or infinite at an observed cell");

  Fit fit;
  Eigen::ArrayXd residuals(grid.size());
  Eigen::MatrixXd spread;
  for (int turn = 0;; ++turn) {
    const std::vector<Square> squares = squares_of(stencil, b, conditional);
    Eigen::MatrixXd form = observed_form(squares, sums.products);
    if (turn > 0 && plain.coverage < 1)
      form += gap_form(layers, shifts, squares, sites, gap_block(sites.hi));
    const Eigen::MatrixXd normal = form.bottomRightCorner(m, m);
    spread = inverse(normal);
    if (!(spread.diagonal().array() * normal.diagonal().array() < 1e12).all())
      throw std::invalid_argument("the covariates are collinear, or one is constant");
    const Eigen::VectorXd before = weights;
    weights << 1, -spread.lazyProduct(form.col(0).tail(m));
    if (turn > 0) {
      const Eigen::VectorXd move = weights - before;
      if (move.dot(form.lazyProduct(move)) < 1e-4 * fit.params[p]) break;
      if (turn == 20) {
        fit.converged = false;
        fit.warnings.emplace_back("The covariates' coefficients did not settle.");
        break;
      }
    }
    combine_layers(layers, weights.head(m), weights[m] - weights.head(m).dot(shifts),
                   residuals.data());
    const Reduction left = reduce(View<double>(residuals.data(), layers[0].shape), filter);
    if (!(left.cells.variance() > 1e-20 * plain.cells.variance()))
      throw std::invalid_argument("the covariates explain the grid exactly");
    fit = fit_reduction(filter, left);
    b.tail(p) = -fit.params.head(p);
  }
  // From the slopes and the level of the shifted variables, to the intercept and the slopes.
  Eigen::MatrixXd back = Eigen::MatrixXd::Zero(m, m);
  back.row(0) << -shifts.tail(m - 1).transpose(), 1;
  back.bottomLeftCorner(m - 1, m - 1).setIdentity();
  fit.params.conservativeResize(p + 1 + m);
  fit.params.tail(m) = -back.lazyProduct(weights.tail(m));
  fit.params[p + 1] += shifts[0];
  fit.cov.conservativeResizeLike(Eigen::MatrixXd::Zero(p + 1 + m, p + 1 + m));
  const Eigen::MatrixXd half = back.lazyProduct(spread);
  fit.cov.bottomRightCorner(m, m) = fit.params[p] * half.lazyProduct(back.transpose());
  return fit;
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

/// `fit_sar` with a mean that is linear in the covariates, which have the grid's shape and are
/// known at each observed cell. Their coefficients follow the intercept in `params`.
template <class T, int D>
Fit regress_sar(const View<T, D>& grid, const Stencil& stencil,
                const std::vector<View<T, D>>& covariates) {
  return detail::fit_regression(grid, stencil, covariates, false);
}

/// The same for `fit_car`.
template <class T, int D>
Fit regress_car(const View<T, D>& grid, const Stencil& stencil,
                const std::vector<View<T, D>>& covariates) {
  return detail::fit_regression(grid, stencil, covariates, true);
}

}  // namespace spatlat
