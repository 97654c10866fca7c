#include <spatlat/fit.hpp>

#include "support.hpp"

using namespace spatlat;
using namespace spatlat::test;
using Catch::Matchers::Contains;

namespace {

/// Each value leans on the one before, and on the one `row` before.
Values correlated(Size count, Size row, double along, double across) {
  Random random(1);
  Values x(count);
  for (Size i = 0; i < count; ++i)
    x[i] =
        random.real(-1, 1) + (i > 0 ? along * x[i - 1] : 0) + (i >= row ? across * x[i - row] : 0);
  for (double& value : x) value += 7;
  return x;
}

double mean_of(const Values& x) {
  return std::accumulate(x.begin(), x.end(), 0.0) / static_cast<double>(x.size());
}

/// The average of (x[i] − mean)(x[i + lag] − mean) over begin <= i < end.
double moment(const Values& x, Size lag, Size begin, Size end) {
  const double mean = mean_of(x);
  double sum = 0;
  for (Size i = begin; i < end; ++i) sum += (x[i] - mean) * (x[i + lag] - mean);
  return sum / static_cast<double>(end - begin);
}

View<double> view(const Values& x, const Sizes& shape) { return {x.data(), to_index(shape)}; }

}  // namespace

TEST_CASE("a causal SAR on a line is least squares, with the textbook standard errors") {
  constexpr Size n = 2000;
  const Values x = correlated(n, 1, 0.6, 0);
  const double cross = moment(x, 1, 0, n - 1), phi = cross / moment(x, 0, 0, n - 1);
  const double sigma2 = moment(x, 0, 1, n) - phi * cross;
  const Fit fit = fit_sar(view(x, {n}), to_stencil({{{-1}}}));
  CHECK(error(values(fit.params), {phi, sigma2, mean_of(x)}) < 1e-8);
  CHECK(fit.bse()[0] == Approx(std::sqrt((1 - phi * phi) / (n - 1))).epsilon(1e-6));
  CHECK(fit.bse()[1] == Approx(sigma2 * std::sqrt(2.0 / (n - 1))).epsilon(1e-6));
  CHECK(fit.bse()[2] == Approx(std::sqrt(sigma2 / n) / (1 - phi)).epsilon(2e-3));  // to O(1/n)
  CHECK(fit.llf == Approx(-(n - 1) / 2.0 * (std::log(two_pi * sigma2) + 1)).epsilon(1e-9));
  CHECK(fit.nobs == n - 1);
  CHECK(fit.converged);
  CHECK(fit.warnings.empty());
}

TEST_CASE("a CAR on a line is the AR(1) with the same first two covariances") {
  constexpr Size n = 2000;
  for (const double lean : {0.7, -0.9}) {
    const Values x = correlated(n, 1, lean, 0);
    const double variance = moment(x, 0, 0, n), rho = moment(x, 1, 0, n - 1) / variance;
    const double less = 1 - rho * rho, more = 1 + rho * rho;
    const Fit fit = fit_car(view(x, {n}), rook(1));
    CHECK(error(values(fit.params), {rho / more, variance * less / more, mean_of(x)}) < 1e-8);
    CHECK(fit.bse()[0] == Approx(less / more / more * std::sqrt(less / n)).epsilon(1e-6));
  }
}

TEST_CASE("a SAR with gaps maximises the likelihood of its complete stencils") {
  constexpr Size rows = 24, cols = 30, nodes = 48;
  Values x = correlated(rows * cols, cols, 0.3, -0.2);
  for (Size i = 5; i < rows * cols; i += 37) x[i] = NAN;
  const Fit fit = fit_sar(view(x, {rows, cols}), rook(2));
  const auto llf = [&](const Values& at) {
    double squares = 0, sites = 0, log_det = 0;
    for (Size i = cols; i < (rows - 1) * cols; ++i) {
      const double noise = x[i] - at[3] - at[0] * (x[i - cols] + x[i + cols] - 2 * at[3]) -
                           at[1] * (x[i - 1] + x[i + 1] - 2 * at[3]);
      if (i % cols == 0 || i % cols == cols - 1 || std::isnan(noise)) continue;
      squares += noise * noise;
      sites += 1;
    }
    for (int j = 0; j < nodes; ++j)
      for (int k = 0; k < nodes; ++k)
        log_det += std::log(1 - 2 * at[0] * std::cos(two_pi * j / nodes) -
                            2 * at[1] * std::cos(two_pi * k / nodes));
    return sites * (log_det / nodes / nodes - std::log(two_pi * at[2]) / 2) - squares / at[2] / 2;
  };
  CHECK(fit.llf == Approx(llf(values(fit.params))).epsilon(1e-9));
  for (int i = 0; i < 3; ++i) {
    for (const double move : {-1e-5, 1e-5}) {
      Values moved = values(fit.params);
      moved[i] += move;
      CHECK(llf(moved) < llf(values(fit.params)));
    }
  }
}

TEST_CASE("a fit ignores a border of missing cells, and takes any view") {
  const Values x = correlated(20 * 25, 25, 0.3, 0.2);
  const std::vector<float> narrow(x.begin(), x.end());
  Values padded(23 * 27, NAN);
  for (Size i = 0; i < 20 * 25; ++i) padded[(i / 25 + 2) * 27 + i % 25 + 1] = narrow[i];
  const Fit plain = fit_car(View<float, 2>(narrow.data(), {20, 25}), rook(2));
  const View<double> turned(padded.data(), to_index({27, 23}), to_index({1, 27}));
  const Fit other = fit_car(turned, {rook(2)[1], rook(2)[0]});
  CHECK(error(values(other.params, other.cov), values(plain.params, plain.cov)) < 1e-10);
}

TEST_CASE("a fit to a trend stays stationary, and says that it is at the edge") {
  Values x = correlated(400, 20, 0, 0);
  for (Size i = 0; i < 400; ++i) x[i] += std::exp(0.02 * static_cast<double>(i));
  const Fit sar = fit_sar(view(x, {20, 20}), to_stencil({{{-1, 0}}}));
  const Fit car = fit_car(view(x, {20, 20}), rook(2));
  CHECK(sar.params[0] < 1);  // least squares gives 1.5
  CHECK(std::abs(car.params[0]) + std::abs(car.params[1]) < 0.5);
  for (const Fit& fit : {sar, car}) {
    REQUIRE_FALSE(fit.warnings.empty());
    CHECK_THAT(fit.warnings[0], Contains("edge of stationarity"));
  }
}

TEST_CASE("a grid or a stencil that cannot be used is refused, with the cause") {
  const Values good = correlated(100, 10, 0.2, 0.2);
  const auto refusal = [](const Values& x, const Sizes& shape, const Stencil& stencil, bool car) {
    try {
      (car ? fit_car<double, any_ndim> : fit_sar<double, any_ndim>)(view(x, shape), stencil);
    } catch (const std::invalid_argument& fault) {
      return std::string(fault.what());
    }
    return std::string("accepted");
  };
  Values infinite = good, huge = good, chequered = good;
  infinite[0] = HUGE_VAL;
  for (double& value : huge) value *= 1e200;
  for (Size i = 0; i < 100; ++i) chequered[i] = (i / 10 + i) % 2 == 0 ? good[i] : NAN;
  for (const bool car : {false, true}) {
    CHECK_THAT(refusal(Values(100, 0.1), {10, 10}, rook(2), car), Contains("constant"));
    CHECK_THAT(refusal(Values(100, NAN), {10, 10}, rook(2), car), Contains("empty"));
    CHECK_THAT(refusal(good, {0, 10}, rook(2), car), Contains("empty"));
    CHECK_THAT(refusal(infinite, {10, 10}, rook(2), car), Contains("infinite"));
    CHECK_THAT(refusal(huge, {10, 10}, rook(2), car), Contains("rescale"));
    CHECK_THAT(refusal(chequered, {10, 10}, rook(2), car), Contains("too many gaps"));
    CHECK_THAT(refusal(good, {2, 50}, rook(2), car), Contains("too small"));
    CHECK_THAT(refusal(good, {3, 3}, rook(2), car), Contains("too small"));
    CHECK_THAT(refusal(good, {100}, rook(2), car), Contains("dimensions"));
    CHECK_THAT(refusal(good, {100}, {}, car), Contains("no offsets"));
    CHECK_THAT(refusal(good, {100}, to_stencil({{{0}}}), car), Contains("zero offset"));
    CHECK_THAT(refusal(good, {100}, {rook(1)[0], rook(1)[0]}, car), Contains("twice"));
    CHECK_THAT(refusal(good, {100}, to_stencil({{{1}}, {{-1}}}), car),
               Contains(car ? "symmetric" : "identify"));
  }
}

TEST_CASE("a one-sided filter with no zero is valid only if it is causal") {
  const Filter filter = Filter::sar(to_stencil({{{-1}}, {{-2}}}));
  CHECK(detail::is_valid(filter, Eigen::Vector2d(1.0, -0.9), 1e-6));
  CHECK_FALSE(detail::is_valid(filter, Eigen::Vector2d(1.0, -1.1), 1e-6));
}

TEST_CASE("a causal SAR with a covariate is least squares on the filtered series") {
  constexpr Size n = 1500;
  Values y = correlated(n, 1, 0.6, 0), x(n);
  Random random(2);
  for (Size i = 0; i < n; ++i) y[i] += 2 * (x[i] = 100 + random.real(-1, 1));
  const Fit fit = regress_sar(view(y, {n}), {{make_index({-1})}}, {view(x, {n})});
  const double phi = fit.params[0], count = n - 1;
  double sx = 0, sy = 0, sxx = 0, sxy = 0;
  for (Size i = 1; i < n; ++i) {
    const double a = x[i] - phi * x[i - 1], b = y[i] - phi * y[i - 1];
    sx += a, sy += b, sxx += a * a, sxy += a * b;
  }
  const double spread = sxx - sx * sx / count, slope = (sxy - sx * sy / count) / spread;
  CHECK(std::abs(phi - 0.6) < 3 * fit.bse()[0]);
  CHECK(fit.params[3] == Approx(slope).epsilon(1e-8));
  CHECK(fit.params[2] == Approx((sy - slope * sx) / count / (1 - phi)).epsilon(1e-6));
  CHECK(fit.cov(3, 3) == Approx(fit.params[1] / spread).epsilon(1e-6));
  const Fit car = regress_car(view(y, {n}), rook(1), {view(x, {n})});
  CHECK(std::abs(car.params[3] - slope) < 0.1 * fit.bse()[3]);
  CHECK(car.bse()[3] == Approx(fit.bse()[3]).epsilon(0.02));
  x[5] = NAN;
  CHECK_THROWS_WITH(regress_car(view(y, {n}), rook(1), {view(x, {n})}), Contains("missing"));
}

TEST_CASE("gaps in a series are integrated out of a regression") {
  constexpr Size n = 1500;
  Values y = correlated(n, 1, 0.6, 0), x(n);
  Random random(3);
  for (Size i = 0; i < n; ++i) y[i] += 2 * (x[i] = random.real(-1, 1));
  for (Size i = 5; i < n - 5; i += 7) y[i] = y[i + i % 2] = NAN;
  const Fit sar = regress_sar(view(y, {n}), {{make_index({-1})}}, {view(x, {n})});
  // An AR(1) seen every h steps is one with coefficient φ^h.
  const double phi = sar.params[0];
  Eigen::Matrix3d sums = Eigen::Matrix3d::Zero();
  for (Size i = 1, before = 0; i < n; ++i) {
    if (std::isnan(y[i])) continue;
    const double r = std::pow(phi, static_cast<double>(i - before));
    const Eigen::Vector3d z(1 - r, x[i] - r * x[before], y[i] - r * y[before]);
    sums += z.lazyProduct(z.transpose()) * (1 - phi * phi) / (1 - r * r);
    before = i;
  }
  const double det = sums(0, 0) * sums(1, 1) - sums(0, 1) * sums(0, 1);
  const double slope = (sums(0, 0) * sums(1, 2) - sums(0, 1) * sums(0, 2)) / det;
  CHECK(sar.params[3] == Approx(slope).epsilon(1e-8));
  CHECK(sar.cov(3, 3) == Approx(sar.params[1] * sums(0, 0) / det).epsilon(1e-6));
  const Fit car = regress_car(view(y, {n}), rook(1), {view(x, {n})});
  CHECK(std::abs(car.params[3] - slope) < 0.1 * sar.bse()[3]);
  CHECK(car.bse()[3] == Approx(sar.bse()[3]).epsilon(0.03));
}
