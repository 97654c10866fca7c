// The Matérn fit and its kriging, against the inverse of the whole covariance matrix.
#include <spatlat/matern.hpp>

#include "support.hpp"

namespace spatlat::test {
namespace {

/// A wave, a slope on one covariate, and noise. The last three rows are kept for kriging.
struct Samples {
  static constexpr Size n = 36, all = n + 3;
  Eigen::MatrixXd coords{all, 2}, covariates{all, 1};
  Eigen::VectorXd y{all};

  Samples() {
    Random random(3);
    for (Size i = 0; i < all; ++i) {
      const double a = random.real(0, 6), b = random.real(0, 4), x = random.real(100, 102);
      coords(i, 0) = 5000 + a;
      coords(i, 1) = b;
      covariates(i, 0) = x;
      y[i] = i < n ? 10 * std::sin(a) * std::cos(b) + 3 * x + random.real(-3, 3) : NAN;
    }
  }

  [[nodiscard]] double term(Size i, Size a) const { return a == 0 ? 1 : covariates(i, 0); }

  /// With nu = 1.5, and θ the range, sigma2 and the nugget.
  [[nodiscard]] double covariance(const Values& theta, Size i, Size j) const {
    const double x = std::hypot(coords(i, 0) - coords(j, 0), coords(i, 1) - coords(j, 1)) *
                     std::sqrt(3.0) / theta[0];
    return theta[1] * (1 + x) * std::exp(-x) + (i == j ? theta[2] : 0);
  }

  /// The inverse of [K X; X' 0], and the likelihood, plain or restricted.
  [[nodiscard]] std::pair<std::vector<Values>, double> solve(const Values& theta, bool reml) const {
    std::vector<Values> k(n, Values(n));
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j < n; ++j) k[i][j] = covariance(theta, i, j);
    std::vector<Values> whole = k, gram(2, Values(2));
    whole.resize(n + 2, Values(n + 2));
    for (Size i = 0; i < n; ++i)
      for (Size a = 0; a < 2; ++a) whole[i].push_back(whole[n + a][i] = term(i, a));
    double deviance = invert(k) + n * std::log(two_pi);
    invert(whole);
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j < n; ++j) deviance += y[i] * whole[i][j] * y[j];
    if (reml)
      deviance -= std::log(whole[n][n] * whole[n + 1][n + 1] - std::pow(whole[n][n + 1], 2));
    return {reml ? whole : k, -deviance / 2};
  }
};

TEST_CASE("the Matérn correlation and its slopes are those of the Bessel function") {
  const auto bessel_form = [](double nu, double x) {
    double k = std::exp(-x) / 2;
    for (double t = 0.0625; t < 20; t += 0.0625)
      k += std::exp(-x * std::cosh(t)) * std::cosh(nu * t);
    return 2 * std::pow(x / 2, nu) * k / 16 / std::tgamma(nu);
  };
  const double up = std::exp(1e-4);
  for (const double nu : {0.05, 0.5, 1.0, 3.7, 20.0})
    for (const double x : {1e-4, 0.3, 2.0, 25.0}) {
      const auto [value, slope, in_nu] = detail::MaternCorrelation(nu)(x);
      CHECK(value == Approx(bessel_form(nu, x)).epsilon(0).margin(1e-13));
      CHECK(error({slope, in_nu}, {(bessel_form(nu, x / up) - bessel_form(nu, x * up)) / 2e-4,
                                   (bessel_form(nu * up, x) - bessel_form(nu / up, x)) / 2e-4}) <
            1e-8);
    }
}

TEST_CASE("a Matérn fit is at the maximum, with the errors and kriging of dense algebra") {
  const Samples data;
  const Size n = Samples::n;
  // With every earlier value as a neighbour, Vecchia's likelihood is exact too.
  const bool reml = GENERATE(true, false);
  MaternOptions options{1.5, reml, false, {}};
  if (!reml) options.neighbors = n;
  const MaternFit fit = fit_matern(data.coords, data.y, data.covariates, options);
  REQUIRE((fit.converged && fit.warnings.empty() && fit.nobs == n && fit.params.size() == 5));
  const Values theta(fit.params.data(), fit.params.data() + 3);
  CHECK(fit.llf == Approx(data.solve(theta, false).second).epsilon(1e-8));

  const std::vector<Values> precision = data.solve(theta, reml).first;
  std::vector<std::vector<Values>> turned(3, std::vector<Values>(n, Values(n)));
  for (Size g = 0; g < 3; ++g) {
    Values up = theta, down = theta;
    up[g] *= 1.0001;
    down[g] *= 0.9999;
    const double step = up[g] - down[g];
    const double slope = (data.solve(up, reml).second - data.solve(down, reml).second) / step;
    CHECK(std::abs(slope) * std::sqrt(fit.cov(g, g)) < 0.01);
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j < n; ++j) {
        const double change = (data.covariance(up, i, j) - data.covariance(down, i, j)) / step;
        for (Size l = 0; l < n; ++l) turned[g][i][l] += change * precision[j][l];
      }
  }
  std::vector<Values> cov(3, Values(3));
  for (Size g = 0; g < 9; ++g)
    for (Size i = 0; i < n * n; ++i)
      cov[g / 3][g % 3] += turned[g / 3][i / n][i % n] * turned[g % 3][i % n][i / n] / 2;
  invert(cov);
  for (Size g = 0; g < 9; ++g) CHECK(fit.cov(g / 3, g % 3) == Approx(cov[g / 3][g % 3]));

  const std::vector<Values> whole = data.solve(theta, true).first;
  for (Size a = 0; a < 2; ++a) {
    const double beta = std::inner_product(data.y.data(), &data.y[n], whole[n + a].begin(), 0.0);
    CHECK(fit.params[3 + a] == Approx(beta).epsilon(1e-7));
    CHECK(fit.cov(3 + a, 4) == Approx(-whole[n + a][n + 1]).epsilon(1e-7));
  }
  const Prediction kriged = fit.krige(data.coords, data.covariates, {!reml, {}});
  for (Size t = n; t < Samples::all; ++t) {
    Values right;
    for (Size i = 0; i < n + 2; ++i)
      right.push_back(i < n ? data.covariance(theta, t, i) : data.term(t, i - n));
    double mean = 0, variance = theta[1] + (reml ? theta[2] : 0);
    for (Size i = 0; i < n + 2; ++i) {
      const double weight = std::inner_product(right.begin(), right.end(), whole[i].begin(), 0.0);
      mean += i < n ? weight * data.y[i] : 0;
      variance -= weight * right[i];
    }
    CHECK(kriged.mean[t] == Approx(mean).epsilon(1e-8));
    CHECK(kriged.std[t] == Approx(std::sqrt(variance)).epsilon(1e-7));
  }
  CHECK_THROWS_WITH(fit.krige(data.coords), Catch::Contains("covariates needs as many columns"));
  CHECK_THROWS_WITH(fit.krige(data.covariates), Catch::Contains("coords needs as many columns"));
}

TEST_CASE("a Matérn fit names the input that it cannot use") {
  const Samples good;
  const auto refuses = [](const Samples& data, const char* cause, const MaternOptions& options) {
    std::string said;
    try {
      fit_matern(data.coords, data.y, data.covariates, options);
    } catch (const std::invalid_argument& problem) {
      said = problem.what();
    }
    CHECK_THAT(said, Catch::Contains(cause));
  };
  const auto spoilt = [&](const char* cause, void (*spoil)(Samples&)) {
    Samples data = good;
    spoil(data);
    refuses(data, cause, {});
  };
  refuses(good, "nu must be", {-1, true, false, {}});
  refuses(good, "neighbors must be", {{}, true, false, 0});
  spoilt("a row for each value", [](Samples& data) { data.y.resize(5); });
  spoilt("row 2 has a coordinate", [](Samples& data) { data.coords(2, 1) = NAN; });
  spoilt("value 4 is infinite", [](Samples& data) { data.y[4] = HUGE_VAL; });
  spoilt("not finite in row 1", [](Samples& data) { data.covariates(1, 0) = NAN; });
  spoilt("covariate 0 is constant", [](Samples& data) { data.covariates.setConstant(7); });
  spoilt("values are constant", [](Samples& data) { data.y.setConstant(0.1); });
  spoilt("too few points", [](Samples& data) { std::fill_n(data.y.data(), 30, NAN); });
  spoilt("fewer than three places", [](Samples& data) { data.coords.setConstant(1); });
}

}  // namespace
}  // namespace spatlat::test
