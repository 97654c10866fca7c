// Likelihood sums and cokriging at points, against Gaussian elimination on the whole matrix.
#include <spatlat/detail/cokriging.hpp>
#include <spatlat/detail/point_likelihood.hpp>

#include "support.hpp"

namespace spatlat::test {
namespace {

using namespace detail;

constexpr Size visits = 40, count = 70;  // the first thirty visits have both variables

/// (1 − s / 8)⁵ of the squared distance s, which the table's polynomials hold exactly.
double profile(double s) { return std::pow(1 - s / 8, 5); }

RadialTable table() {
  constexpr int octave = -30, pieces = 32 * 8;
  Rows<double> rows(1 + 6 * pieces, 1);
  rows(0, 0) = 1;
  for (int piece = 0; piece < pieces; ++piece) {
    const double half = std::ldexp(1.0 / 16, octave + piece / 8);
    const double level = 1 - half * (17 + 2 * (piece % 8)) / 8;
    double binomial = 1;
    for (int k = 0; k < 6; binomial *= (5.0 - k) / (k + 1), ++k)
      rows(1 + 6 * piece + k, 0) = binomial * std::pow(-half / 8, 5 - k) * std::pow(level, k);
  }
  return {rows, octave, Rows<double>(0, 0)};
}

/// The one parameter multiplies the smooth part.
PointKernel kernel(double scale) {
  Rows<double> coefficients(8, 2);
  coefficients << scale, 1, scale / 2, 0.3, scale / 2, 0.3, 2 * scale, 1, 1, 0, 0.5, 0, 0.5, 0, 2,
      0;
  return {{table()}, coefficients, 2};
}

Sites sites() {
  std::mt19937 random(1);
  std::uniform_real_distribution<double> uniform;
  Rows<double> at = Rows<double>::Zero(count, 3);
  Ids variable(count), visit(count);
  for (Id i = 0; i < count; ++i) {
    variable[i] = i % 2;
    visit[i] = i < 60 ? i / 2 : i - 30;
    for (Size a = 0; a < 2; ++a) at(i, a) = i < 60 && i % 2 == 1 ? at(i - 1, a) : uniform(random);
  }
  return {at, variable, visit, Eigen::ArrayXd::LinSpaced(count, 0, 0.5)};
}

/// Each value's variance, and its error of prediction, given all those before it.
std::pair<Values, Values> eliminate(const Sites& at, double scale, Values errors) {
  std::vector<Values> k(count, Values(count));
  for (Size i = 0; i < count; ++i)
    for (Size j = 0; j < count; ++j) {
      const double x = at.at(i)[0] - at.at(j)[0], y = at.at(i)[1] - at.at(j)[1];
      const bool same = i % 2 == j % 2;
      k[i][j] = scale * (same ? 1.0 + at.variables[i] : 0.5) * profile(x * x + y * y);
      if (at.visits[i] == at.visits[j]) k[i][j] += same ? 1 : 0.3;
      if (i == j) k[i][j] += at.errors[i];
    }
  Values variances;
  for (Size j = 0; j < count; ++j) {
    variances.push_back(k[j][j]);
    for (Size i = j + 1; i < count; ++i) {
      const double weight = k[i][j] / k[j][j];
      errors[i] -= weight * errors[j];
      for (Size l = j; l < count; ++l) k[i][l] -= weight * k[j][l];
    }
  }
  return {variances, errors};
}

TEST_CASE("with every earlier value as a neighbour, the sums at points are exact") {
  const Sites at = sites();
  const Rows<float> points = at.positions.cast<float>();
  const PointIndex index(at, points, at.visits);
  Ids firsts(visits);
  for (Id v = 0; v < visits; ++v) firsts[v] = v < 30 ? 2 * v : v + 30;
  const Rows<Id> terms = index.earlier(firsts, count);
  Rows<double> data(count, 1), scores = Rows<double>::Zero(visits, 3);
  Values y;
  for (Size i = 0; i < count; ++i) y.push_back(data(i, 0) = std::sin(static_cast<double>(i * i)));
  const auto deviance = [&](double scale) {
    const auto [variances, errors] = eliminate(at, scale, y);
    double sum = 0;
    for (Size i = 0; i < count; ++i)
      sum += std::log(variances[i]) + errors[i] * errors[i] / variances[i];
    return sum;
  };
  const PointSums sums = point_vecchia(kernel(0.7), at, terms, data, scores);
  const double slope = (deviance(0.70001) - deviance(0.69999)) / 2e-5;
  CHECK(sums.log_det[0] + sums.products(0, 0) == Approx(deviance(0.7)).epsilon(1e-10));
  CHECK(sums.log_det[1] + 2 * sums.products(1, 0) == Approx(slope).epsilon(1e-6));
  CHECK(-2 * scores.col(0).sum() == Approx(slope).epsilon(1e-6));

  const auto [variances, errors] = eliminate(at, 0.7, y);
  const Sites last(at.positions.bottomRows(1), at.variables.tail(1), at.visits.tail(1),
                   at.errors.tail(1));
  Rows<Id> skip(1, 2);
  skip << count - 1, count;
  const PointKernel fitted = kernel(0.7);
  const LocalKriging local{fitted, at, index, last, points.bottomRows(1), skip, {count, 4, 4}};
  const Rows<double> kriged = local.predict(data);
  Eigen::ArrayXd weights = local.weights(Eigen::ArrayXd::Ones(1));
  CHECK((weights * data.col(0)).sum() == Approx(kriged(0, 1)).epsilon(1e-9));
  weights[count - 1] = -1;
  CHECK(sum_variance(fitted, at, weights) + (weights.square() * at.errors).sum() ==
        Approx(variances.back()).epsilon(1e-9));
  CHECK(2.9 - kriged(0, 0) == Approx(variances.back()).epsilon(1e-9));
  CHECK(y.back() - kriged(0, 1) == Approx(errors.back()).epsilon(1e-9));

  Rows<double> drawn(count, 1);
  for (Size i = 0; i < count; ++i) drawn(i, 0) = errors[i] / std::sqrt(variances[i]);
  simulate_in_order(kernel(0.7), at, terms, drawn);
  CHECK((drawn - data).abs().maxCoeff() < 1e-9);
}

TEST_CASE("each point that is spread out is the farthest from those before it") {
  const Rows<float> points = sites().positions.cast<float>();
  const Ids order = NeighbourTree(points, Ids::Zero(count)).spread_out(5);
  Eigen::ArrayXf apart = Eigen::ArrayXf::Constant(count, HUGE_VALF);
  CHECK(order[0] == 5);
  for (const Id next : order) {
    CHECK(apart[next] >= apart.maxCoeff() * 0.99999F);
    apart = apart.min((points.rowwise() - points.row(next)).square().rowwise().sum());
    apart[next] = -1;
  }
  CHECK(apart.maxCoeff() == -1);
}

}  // namespace
}  // namespace spatlat::test
