// The sparse factorisation and the mixed-model equations, against dense algebra.
#include <spatlat/detail/laplace.hpp>
#include <spatlat/detail/mixed_equations.hpp>

#include "support.hpp"

namespace spatlat::test {
namespace {

using detail::SparseCholesky;
using Dense = std::vector<Values>;

/// Symmetric, and positive definite because its diagonal dominates.
Dense random_matrix(Random& random, Size size, double density) {
  Dense a(size, Values(size));
  for (Size i = 0; i < size; ++i) {
    a[i][i] = random.real(0.1, 1);
    for (Size j = 0; j < i; ++j) {
      a[i][j] = a[j][i] = random.chance(density) ? random.real(-1, 1) : 0;
      for (const Size k : {i, j}) a[k][k] += std::abs(a[i][j]);
    }
  }
  return a;
}

detail::Pattern pattern_of(const Dense& a) {
  detail::Pattern out;
  for (const Values& row : a) {
    for (int j = 0; j < length(row); ++j)
      if (row[j] != 0) out.indices.push_back(j);
    out.starts.push_back(static_cast<int>(out.entries()));
  }
  return out;
}

SparseCholesky analysed(const Dense& a) { return {pattern_of(a).starts, pattern_of(a).indices}; }

Eigen::VectorXd entries(const Dense& a, const Dense& pattern) {
  Values out;
  for (Size i = 0; i < length(a); ++i)
    for (Size j = 0; j < length(a); ++j)
      if (pattern[i][j] != 0) out.push_back(a[i][j]);
  return Eigen::Map<Eigen::VectorXd>(out.data(), length(out));
}

TEST_CASE("a sparse factor has the determinant, solutions and inverse of dense algebra") {
  const Size size = GENERATE(0, 1, 2, 17, 60), columns = GENERATE(1, 11);
  const double density = GENERATE(0.0, 0.04, 0.15, 1.0);
  CAPTURE(size, columns, density);
  Random random(1);
  const Dense a = random_matrix(random, size, density);
  Dense inverse = a;
  const double log_det = invert(inverse);

  SparseCholesky factor = analysed(a);
  REQUIRE(factor.factorise(entries(a, a)));
  CHECK(error({factor.log_det()}, {log_det}) < 1e-12);
  CHECK(error(values(factor.selected_inverse()), values(entries(inverse, a))) < 1e-12);
  std::vector<int> chosen;
  Values some;
  for (int i = static_cast<int>(size) - 1; i >= 0; i -= 3) chosen.push_back(i);
  for (const int i : chosen)
    for (const int j : chosen) some.push_back(inverse[i][j]);
  CHECK(error(values(factor.inverse(chosen)), some) < 1e-12);

  detail::RowMatrix right(size, columns);
  std::generate_n(right.data(), right.size(), [&] { return random.real(-1, 1); });
  Values expected(size * columns);
  for (Size i = 0; i < size; ++i)
    for (Size j = 0; j < size; ++j)
      for (Size k = 0; k < columns; ++k) expected[i * columns + k] += inverse[i][j] * right(j, k);
  CHECK(error(values(factor.solve(right)), expected) < 1e-12);
#ifdef _OPENMP
  if (size > 0) CHECK(same_on_any_threads([&] { return values(factor.solve(right)); }));
#endif
}

TEST_CASE("the mixed-model equations give the dense restricted likelihood and its score") {
  using namespace detail;
  const Size n = 24, levels = 5;
  Random random(2);
  const Dense precision = random_matrix(random, n, 0.1), kinship = random_matrix(random, levels, 1);
  Dense design(n, Values(levels + 1)), covariance = precision;
  Vector y(n);
  invert(covariance);
  for (Size i = 0; i < n; ++i) {
    design[i][i % levels] = design[i][levels] = 1;
    y[i] = random.real(-1, 1);
  }
  // −2 log-likelihood, where the precision and the kinship have those multiples.
  const auto deviance = [&](double a, double b) {
    Dense v = covariance;
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j < n; ++j) v[i][j] = v[i][j] / a + b * kinship[i % levels][j % levels];
    const double log_det = invert(v);
    double ones = 0, cross = 0, squares = 0;
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j < n; ++j) {
        ones += v[i][j];
        cross += v[i][j] * y[j];
        squares += y[i] * v[i][j] * y[j];
      }
    return log_det + std::log(ones) + squares - cross * cross / ones;
  };

  const Vector given = entries(precision, precision), related = entries(kinship, kinship);
  const auto field =
      std::make_shared<SparseNoise>(std::make_shared<Elimination>(pattern_of(precision)), given);
  const auto unit =
      std::make_shared<DenseNoise>(std::make_shared<Pattern>(pattern_of(kinship)),
                                   Eigen::Map<const RowMatrix>(related.data(), levels, levels));
  const auto system = std::make_shared<MixedSystem>(
      SparseRows{pattern_of(design), Values(2 * n, 1)}, levels + 1,
      std::vector<MixedTerm>{{field->pattern, 0, true}, {unit->pattern, 0, false}}, 0);
  const MixedEquations equations(system, {field, std::make_shared<ScaledNoise>(unit, 0.7)}, y);
  CHECK(equations.log_det + equations.squares == Approx(deviance(1, 0.7)).epsilon(1e-12));

  const double one = 1, step = 1e-5;
  const MixedEquations::Slopes slopes{{given.data(), 1, given.size()}, {&one, 1, 1}};
  const Vector slope =
      2 * step * (equations.traces(slopes) - equations.average_information(slopes).first);
  CHECK(slope[0] == Approx(deviance(1 + step, 0.7) - deviance(1 - step, 0.7)).epsilon(1e-6));
  CHECK(slope[1] == Approx(deviance(1, 0.7 + step) - deviance(1, 0.7 - step)).epsilon(1e-6));
}

TEST_CASE("a matrix that is not positive definite leaves no factor, until the next one") {
  const Dense good{{2, 1}, {1, 2}};
  SparseCholesky factor = analysed(good);
  CHECK_THROWS_AS(factor.log_det(), std::logic_error);
  for (const double link : {2.0, 3.0, HUGE_VAL, std::nan("")}) {
    CHECK_FALSE(factor.factorise(entries({{2, link}, {link, 2}}, good)));
    CHECK_THROWS_AS(factor.selected_inverse(), std::logic_error);
    REQUIRE(factor.factorise(entries(good, good)));
    CHECK(factor.log_det() == Approx(std::log(3)));
  }
}

TEST_CASE("a malformed pattern is refused") {
  using Pattern = std::pair<std::vector<int>, std::vector<int>>;
  for (const Pattern& bad : std::vector<Pattern>{{{}, {}},
                                                 {{1, 1}, {0}},
                                                 {{0, 2}, {0}},
                                                 {{0, 3, 2}, {0, 1}},
                                                 {{0, 1}, {1}},
                                                 {{0, 2}, {0, 0}},
                                                 {{0, 2, 4}, {1, 0, 0, 1}},
                                                 {{0, 1, 2}, {1, 0}},
                                                 {{0, 2, 3}, {0, 1, 1}}})
    CHECK_THROWS_AS(SparseCholesky(bad.first, bad.second), std::invalid_argument);
}

}  // namespace
}  // namespace spatlat::test

TEST_CASE("Laplace's mode of two linked counts that sum to zero solves its equations") {
  using spatlat::detail::Laplace;
  const Eigen::Vector2d y(3, 12), ones(1, 1);
  Laplace laplace({{0, 2, 4}, {0, 1, 0, 1}},
                  {spatlat::detail::Family::poisson, y, ones, 0 * ones, ones, {0, 1}, {0, 0}});
  const Eigen::Vector4d precision(2, -2, -2, 2);
  REQUIRE(laplace.climb(precision, 0, 0, 1e-10).found);
  // The weights are the means, and the field is half the difference of their logarithms.
  const Eigen::VectorXd means = laplace.posterior(true).weights;
  CHECK(std::abs(means.sum() - 15) < 1e-8);
  CHECK(std::abs(12 - means[1] - 2 * std::log(means[1] / means[0])) < 1e-8);
  CHECK_THROWS_AS(laplace.climb(ones, 0, 0, 1e-10), std::invalid_argument);
}
