// The sparse factorisation, against dense algebra.
#include <spatlat/detail/sparse_cholesky.hpp>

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

SparseCholesky analysed(const Dense& pattern) {
  std::vector<int> starts{0}, indices;
  for (const Values& row : pattern) {
    for (int j = 0; j < length(row); ++j)
      if (row[j] != 0) indices.push_back(j);
    starts.push_back(static_cast<int>(indices.size()));
  }
  return {starts, indices};
}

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

  SparseCholesky::Rows right(size, columns);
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
