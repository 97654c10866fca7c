// A Matérn field with a nugget at scattered points: its fit, and kriging.
#pragma once

#include <memory>
#include <spatlat/detail/cokriging.hpp>
#include <spatlat/detail/matern_fitter.hpp>

namespace spatlat {

struct MaternOptions {
  /// The smoothness, from 0.05 to 50; 0.5 gives exp(−r / range). If empty, it is estimated.
  std::optional<double> nu;
  /// Whether to maximise the restricted likelihood, which allows for the estimated mean.
  bool reml = true;
  /// Whether the coordinates are longitude and latitude in degrees. Distances are then in km.
  bool lonlat = false;
  /// Vecchia's likelihood, with so many. If empty: the exact one up to 1,000 values, and then 30.
  std::optional<Size> neighbors;
};

struct KrigingOptions {
  /// Whether `std` is for the field alone, and not for a new measurement with its nugget.
  bool signal = false;
  /// So many of the nearest values. If empty: all of up to 2,000, and then the 64 nearest with some
  /// that reach across gaps.
  std::optional<Size> neighbors;
};

struct Prediction {
  Eigen::VectorXd mean, std;  // at each place
};

/// `params` holds the range, nu if it was estimated, sigma2, the nugget, the constant, and a
/// coefficient for each covariate. `llf` is the plain likelihood, even under REML. It keeps a copy
/// of the data.
class MaternFit : public Fit {
 public:
  /// Universal kriging at the rows of `coords`, which need the covariates that the fit had. The
  /// standard deviations allow for the estimated mean, and take the other parameters as known. A
  /// covariate that is NaN makes its row's results NaN.
  [[nodiscard]] Prediction krige(const Eigen::MatrixXd& coords,
                                 const Eigen::MatrixXd& covariates = {},
                                 const KrigingOptions& options = {}) const;

 private:
  MaternFit(Fit fit, std::shared_ptr<const detail::MaternField> field)
      : Fit(std::move(fit)), field_(std::move(field)) {}
  friend MaternFit fit_matern(const Eigen::MatrixXd& coords, const Eigen::VectorXd& values,
                              const Eigen::MatrixXd& covariates, const MaternOptions& options);

  std::shared_ptr<const detail::MaternField> field_;
};

/// Fits values = constant + covariates β + field + noise: Python's `Matern() + Nugget()`. The
/// field's correlation is a function of sqrt(2 nu) r / range. `coords` has a row for each value and
/// 1 to 3 columns; `covariates` has a row for each value, or is empty. A NaN value is left out.
///
/// This and `krige` throw std::invalid_argument, naming the cause, if the input cannot be used.
inline MaternFit fit_matern(const Eigen::MatrixXd& coords, const Eigen::VectorXd& values,
                            const Eigen::MatrixXd& covariates = {},
                            const MaternOptions& options = {}) {
  using namespace detail;
  require(!options.nu || (*options.nu >= 0.05 && *options.nu <= 50), "nu must be from 0.05 to 50");
  require(options.neighbors.value_or(1) >= 1, "neighbors must be at least 1");
  auto field = std::make_shared<MaternField>(MaternField{
      Survey(coords, values, covariates, options.lonlat, options.nu ? 3 : 4), {}, {}, {}});
  std::optional<Size> neighbours = options.neighbors;
  if (!neighbours && field->survey.size() > 1000) neighbours = 30;
  Fit fit = MaternFitter(*field, options.nu, options.reml, neighbours).fit();
  return {std::move(fit), std::move(field)};
}

inline Prediction MaternFit::krige(const Eigen::MatrixXd& coords, const Eigen::MatrixXd& covariates,
                                   const KrigingOptions& options) const {
  using namespace detail;
  const auto& [survey, model, weights, mean_cov] = *field_;
  const Size count = coords.rows(), k = survey.terms();
  require(coords.cols() == survey.ndim,
          "coords needs as many columns as in the fit: " + std::to_string(survey.ndim));
  require(covariates.cols() == k - 1,
          "covariates needs as many columns as in the fit: " + std::to_string(k - 1));
  require(k == 1 || covariates.rows() == count, "covariates needs a row for each place");
  require(options.neighbors.value_or(1) >= 1, "neighbors must be at least 1");

  const Rows<double> at = survey.placed(coords);
  double farthest = 0;
  for (Size i = 0; i < at.size(); ++i) farthest = std::max(farthest, std::abs(at.data()[i]));
  Rows<float> centres = Survey::single(at);
  Reach reach = Reach::usual(survey.ndim);
  if (options.neighbors || survey.size() <= 2000)
    reach = {std::min(options.neighbors.value_or(survey.size()), survey.size()), 0, 0};
  if (reach.nearest == survey.size()) centres.setZero();  // so that they share a factorisation
  // No range is over ten diameters, so the correlation has died out long before the table's end.
  const PointKernel kernel =
      model.kernel(1e-10, std::min(2 + 2 * farthest, 1e6), Matern::Slopes::none);
  const Sites targets = lone_sites(at, false);
  const Rows<Id> skips = Rows<Id>::Zero(count, 2);
  const Rows<double> found =
      LocalKriging{kernel, *survey.sites, *survey.index, targets, centres, skips, reach}.predict(
          survey.columns);

  const double sill = model.sigma2 * (1 + Matern::roughness) + (options.signal ? 0 : model.nugget);
  Prediction out{Eigen::VectorXd(count), Eigen::VectorXd(count)};
  std::vector<double> lever(k);  // the part of the design that the weights fail to carry over
  for (Size t = 0; t < count; ++t) {
    double mean = survey.spread * found(t, 1), variance = std::max(sill - found(t, 0), 0.0);
    for (Size a = 0; a < k; ++a) {
      double term = survey.mixing(0, a);
      for (Size b = 1; b <= a; ++b) term += covariates(t, b - 1) * survey.mixing(b, a);
      lever[a] = term - found(t, 2 + a);
      mean += term * survey.fitted[a] - survey.spread * lever[a] * weights[1 + a];
      for (Size b = 0; b <= a; ++b)
        variance += (b < a ? 2 : 1) * lever[a] * lever[b] * mean_cov(a, b);
    }
    if (std::isinf(mean)) require(false, "row " + std::to_string(t) + " has an infinite covariate");
    out.mean[t] = mean;
    out.std[t] = survey.spread * std::sqrt(variance);
  }
  return out;
}

}  // namespace spatlat
