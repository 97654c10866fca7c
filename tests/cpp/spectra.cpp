// Sums over frequencies and stationarity margins, against direct evaluation and closed forms.
#include <complex>
#include <spatlat/stationarity.hpp>

#include "support.hpp"

namespace spatlat::test {
namespace {

using Complex = std::complex<double>;

struct Factor {
  Groups groups;
  double sign, power;

  /// Reads one coefficient for each group.
  [[nodiscard]] Complex at(const double* theta, const Values& omega) const {
    double re = 1, im = 0;
    for (const auto& group : groups) {
      for (const Sizes& k : group) {
        double angle = 0;
        for (Size axis = 0; axis < length(k); ++axis) angle += k[axis] * omega[axis];
        re += sign * *theta * std::cos(angle);
        im += sign * *theta * std::sin(angle);
      }
      ++theta;
    }
    return {re, im};
  }
};

struct Model {
  std::vector<Factor> factors;
  Values theta;

  [[nodiscard]] Spectrum spectrum() const {
    Spectrum out;
    for (const Factor& factor : factors) {
      const Stencil stencil = to_stencil(factor.groups);
      if (factor.power == -2)
        out.push_back(Filter::sar(stencil));
      else if (factor.power == -1)
        out.push_back(Filter::car(stencil));
      else if (factor.power == 2)
        out.push_back(Filter::ma(stencil));
      else
        out.push_back({stencil, factor.sign, factor.power});
    }
    return out;
  }

  [[nodiscard]] Eigen::VectorXd coefficients() const {
    Eigen::VectorXd out(length(theta));
    std::copy(theta.begin(), theta.end(), out.data());
    return out;
  }

  [[nodiscard]] Model moved(Size parameter, double by) const {
    Model out = *this;
    out.theta[parameter] += by;
    return out;
  }

  [[nodiscard]] Complex response(const Values& omega) const {
    Complex out = 1;
    const double* next = theta.data();
    for (const Factor& factor : factors) {
      const Complex f = factor.at(next, omega);
      out *= factor.power == 2    ? f
             : factor.power == -2 ? 1.0 / f
                                  : Complex(std::pow(std::abs(f), factor.power / 2));
      next += factor.groups.size();
    }
    return out;
  }

  [[nodiscard]] SpectralSums sums(const FrequencyRule& rule, const double* data = nullptr) const {
    return spectral_sums(spectrum(), coefficients(), rule, data);
  }
};

/// The powers of the factors: SAR, CAR, MA, their products, and a fractional power.
const std::vector<Values> families{{-2}, {-1}, {2}, {-2, 2}, {-1, -2}, {2, -1, -2}, {-0.7, 2}};

/// The coefficients are small enough to keep every filter away from zero.
Model random_model(Random& random, Size ndim, const Values& powers) {
  Model model;
  for (const double power : powers) {
    Groups groups(random.integer(1, powers.size() > 1 ? 2 : 3));
    for (auto& group : groups) {
      for (Size n = random.integer(1, 2); n > 0; --n) {
        Sizes offset = random.integers(ndim, -2, 2);
        group.push_back(offset);
        for (Size& step : offset) step = -step;
        if (power == -1) group.push_back(offset);  // a CAR is symmetric
      }
      model.theta.push_back(random.real(-0.8, 0.8) / (length(groups) * length(group)));
    }
    model.factors.push_back({groups, power > 0 ? 1.0 : -1.0, power});
  }
  return model;
}

Sizes random_torus(Random& random, Size ndim) {
  return random.integers(ndim, 1, Sizes{30, 7, 4, 3}[ndim - 1]);
}

FrequencyRule fourier_rule(const Sizes& shape) {
  FrequencyRule rule;
  for (const Size n : shape) rule.push_back(fourier_axis(n));
  return rule;
}

/// Nodes and weights with no symmetry, which could hide a wrong sign or order.
FrequencyRule random_rule(Random& random, const Sizes& shape) {
  FrequencyRule rule = fourier_rule(shape);
  for (FrequencyAxis& axis : rule) {
    for (Size j = 0; j < axis.nodes.size(); ++j) {
      axis.nodes[j] = random.real(-pi, pi);
      axis.weights[j] *= random.real(0.5, 1.5);
    }
  }
  return rule;
}

Values random_periodogram(Random& random, const Sizes& shape) {
  Values out(product(shape));
  for (double& value : out) value = random.real(0, 3);
  return out;
}

Values everything(const SpectralSums& sums) {
  Values out = values(sums.log_det.gradient, sums.log_det.hessian, sums.quadratic.gradient,
                      sums.quadratic.hessian, sums.scatter);
  out.insert(out.end(), {sums.log_det.value, sums.quadratic.value});
  return out;
}

Values parts(const Eigen::ArrayXcd& numbers) {
  const auto* first = reinterpret_cast<const double*>(numbers.data());
  return {first, first + 2 * numbers.size()};
}

/// log |det| of the matrix that applies a filter on a torus, by Gaussian elimination.
double dense_log_det(const Factor& factor, const double* theta, const Sizes& shape) {
  const Size n = product(shape);
  std::vector<Values> rows(n, Values(n));
  Sizes site(shape.size());
  for (Size i = 0; i < n; ++i, advance(site, shape)) {
    rows[i][i] = 1;
    for (Size g = 0; g < length(factor.groups); ++g) {
      for (const Sizes& k : factor.groups[g]) {
        Size j = 0;
        for (Size axis = 0; axis < length(k); ++axis)
          j = j * shape[axis] + (site[axis] + k[axis] + 2 * shape[axis]) % shape[axis];
        rows[i][j] += factor.sign * theta[g];
      }
    }
  }
  double out = 0;
  for (Size i = 0; i < n; ++i) {  // the diagonal dominates, so no pivoting is needed
    out += std::log(std::abs(rows[i][i]));
    for (Size r = i + 1; r < n; ++r) {
      const double multiple = rows[r][i] / rows[i][i];
      for (Size c = i; c < n; ++c) rows[r][c] -= multiple * rows[i][c];
    }
  }
  return out;
}

constexpr double step = 1e-6;  // of central differences

void check_against_direct_sums(Random& random, const Model& model, const Sizes& shape) {
  CAPTURE(shape, model.theta);
  const FrequencyRule rule = random_rule(random, shape);
  const Values periodogram = random_periodogram(random, shape);
  const Size n = product(shape), p = length(model.theta);
  std::vector<Model> up, down;
  for (Size g = 0; g < p; ++g) {
    up.push_back(model.moved(g, step));
    down.push_back(model.moved(g, -step));
  }
  double log_det = 0, quadratic = 0;
  Values density(n), table(n * (1 + p)), response, scatter(p * p), slope(p), omega(shape.size());
  Sizes node(shape.size());
  for (Size i = 0; i < n; ++i, advance(node, shape)) {
    double weight = 1;
    for (Size axis = 0; axis < length(shape); ++axis) {
      omega[axis] = rule[axis].nodes[node[axis]];
      weight *= rule[axis].weights[node[axis]];
    }
    const Complex h = model.response(omega);
    response.insert(response.end(), {h.real(), h.imag()});
    table[i] = density[i] = std::norm(h);
    log_det += weight * std::log(density[i]);
    quadratic += weight * periodogram[i] / density[i];
    for (Size g = 0; g < p; ++g) {
      slope[g] = std::log(std::abs(up[g].response(omega) / down[g].response(omega))) / step;
      table[(1 + g) * n + i] = slope[g] * density[i];
    }
    for (Size j = 0; j < p * p; ++j) scatter[j] += weight * slope[j / p] * slope[j % p];
  }

  const SpectralSums sums = model.sums(rule, periodogram.data());
  CHECK(error({sums.log_det.value}, {log_det}) < 1e-12);
  CHECK(error({sums.quadratic.value}, {quadratic}) < 1e-12);
  CHECK(error(values(sums.scatter), scatter) < 1e-7);
  const Spectrum spectrum = model.spectrum();
  const Eigen::VectorXd theta = model.coefficients();
  CHECK(error(values(spectrum_values(spectrum, theta, rule)), density) < 1e-12);
  CHECK(error(values(spectrum_values(spectrum, theta, rule, true)), table) < 1e-7);
  CHECK(error(parts(transfer_function(spectrum, theta, rule)), response) < 1e-12);
}

/// The margin of a one-factor model, after checking that |F| takes that value where it is said to.
double checked_margin(const Model& model) {
  const Margin found = margin(model.spectrum()[0], model.coefficients());
  const Complex there = model.factors[0].at(model.theta.data(), values(found.omega));
  CHECK(std::abs(std::abs(there) - found.modulus) < 1e-12);
  return found.modulus;
}

Model sar(const Groups& groups, const Values& theta) { return {{{groups, -1, -2}}, theta}; }

const Groups plane_rook{{{1, 0}, {-1, 0}}, {{0, 1}, {0, -1}}};

}  // namespace

TEST_CASE("log_det equals the determinant of a dense circulant") {
  Random random(11);
  for (const Values& powers : families) {
    for (Size ndim = 1; ndim <= 4; ++ndim) {
      const Model model = random_model(random, ndim, powers);
      const Sizes shape = random_torus(random, ndim);
      CAPTURE(powers, shape);
      double expected = 0;
      const double* theta = model.theta.data();
      for (const Factor& factor : model.factors) {
        expected += factor.power * dense_log_det(factor, theta, shape);
        theta += factor.groups.size();
      }
      const SpectralSums sums = model.sums(fourier_rule(shape));
      CHECK(error({sums.log_det.value * product(shape)}, {expected}) < 1e-12);
      CHECK(sums.quadratic.value == 0);
    }
  }
}

TEST_CASE("sums, values and responses equal direct evaluation") {
  Random random(12);
  for (const Values& powers : families) {
    CAPTURE(powers);
    for (Size ndim = 1; ndim <= 4; ++ndim) {
      const Model model = random_model(random, ndim, powers);
      check_against_direct_sums(random, model, random_torus(random, ndim));
    }
  }
  // Blocks of 512 nodes and tasks of 8192 start in the middle of rows.
  check_against_direct_sums(random, sar({{{1, -2}, {0, 1}}}, {0.3}), {13, 700});
  check_against_direct_sums(random, random_model(random, 3, {-2, 2}), {9, 10, 7});
  check_against_direct_sums(random, {}, {3, 4});  // white noise
}

TEST_CASE("gradients and Hessians equal finite differences") {
  Random random(13);
  for (const Values& powers : families) {
    for (Size ndim = 1; ndim <= 4; ++ndim) {
      const Model model = random_model(random, ndim, powers);
      const Sizes shape = ndim == 2 ? Sizes{23, 25} : random_torus(random, ndim);
      CAPTURE(powers, shape);
      const FrequencyRule rule = random_rule(random, shape);
      const Values periodogram = random_periodogram(random, shape);
      const SpectralSums here = model.sums(rule, periodogram.data());
      const Size p = length(model.theta);
      for (Size g = 0; g < p; ++g) {
        const SpectralSums up = model.moved(g, step).sums(rule, periodogram.data());
        const SpectralSums down = model.moved(g, -step).sums(rule, periodogram.data());
        for (const auto jet : {&SpectralSums::log_det, &SpectralSums::quadratic}) {
          Values got{(here.*jet).gradient[g]};
          Values expected{((up.*jet).value - (down.*jet).value) / (2 * step)};
          for (Size h = 0; h < p; ++h) {
            got.push_back((here.*jet).hessian(g, h));
            expected.push_back(((up.*jet).gradient[h] - (down.*jet).gradient[h]) / (2 * step));
          }
          CHECK(error(got, expected) < 1e-7);
        }
      }
    }
  }
}

TEST_CASE("a moving average may vanish at a node") {
  // S = 1 + 2θ cos ω + θ², at ω = 0 and π.
  const Model model{{{{{{1}}}, 1, 2}}, {-1}};
  const FrequencyRule rule = fourier_rule({2});
  const Eigen::VectorXd theta = model.coefficients();
  CHECK(error(values(spectrum_values(model.spectrum(), theta, rule, true)), {0, 4, 0, -4}) < 1e-14);
  CHECK(error(parts(transfer_function(model.spectrum(), theta, rule)), {0, 0, 2, 0}) < 1e-14);
}

TEST_CASE("a folded rule gives the sums of the whole one") {
  const Model model{{{plane_rook, -1, -2}, {plane_rook, 1, 2}}, {0.3, -0.15, 0.1, 0.2}};
  for (const Size n : {1, 2, 7, 12}) {
    CAPTURE(n);
    const auto sums = [&](bool folded) {
      return everything(model.sums({fourier_axis(n, folded), graded_axis(n, 2, pi, folded)}));
    };
    CHECK(fourier_axis(n, true).nodes.size() == n / 2 + 1);
    CHECK(error(sums(true), sums(false)) < 1e-12);
  }
}

TEST_CASE("a graded rule is accurate near the edge of stationarity") {
  // With r = √(1 − 4θ²), the mean of log(1 − 2θ cos ω) is log((1 + r) / 2).
  for (const int levels : {2, 4, 6, 8}) {
    for (const double sign : {1.0, -1.0}) {
      for (const bool folded : {false, true}) {
        CAPTURE(levels, sign, folded);
        const double theta = sign * 0.5 * (1 - std::pow(16.0, -levels));
        const double r = std::sqrt((1 - 2 * theta) * (1 + 2 * theta));
        const Values expected{-2 * std::log((1 + r) / 2), 8 * theta / (r * (1 + r))};
        const Model model = sar({{{1}, {-1}}}, {theta});
        const FrequencyAxis axis = graded_axis(32, levels, sign > 0 ? 0 : pi, folded);
        const Jet graded = model.sums({axis}).log_det;
        CHECK(error({graded.value}, {expected[0]}) < 1e-7);
        CHECK(error({graded.gradient[0]}, {expected[1]}) < 1e-5);
        const Jet even = model.sums({fourier_axis(32 + 8 * levels)}).log_det;
        CHECK(error({even.value}, {expected[0]}) > 1e-4);
      }
    }
  }
  const FrequencyAxis plain = graded_axis(9, 0, 0), fourier = fourier_axis(9);
  CHECK(error(values(plain.nodes, plain.weights), values(fourier.nodes, fourier.weights)) < 1e-15);
}

TEST_CASE("margins equal closed forms") {
  const Groups quadrant{{{1, 0}}, {{0, 1}}};
  CHECK(checked_margin(sar(plane_rook, {0, 0})) == 1);
  CHECK(checked_margin(sar(plane_rook, {0.3, -0.15})) == Approx(0.1));
  CHECK(checked_margin(sar(plane_rook, {0.25, 0.25 - 1e-7})) == Approx(2e-7));
  CHECK(checked_margin(sar(plane_rook, {0.3, -0.27})) < 1e-9);
  CHECK(checked_margin(sar({{{0, 3, 0}}}, {-0.6})) == Approx(0.4));
  CHECK(checked_margin(sar({{{1, 0, 0, 0, 0}}, {{0, 1, 1, 1, -1}}}, {0.3, -0.4})) == Approx(0.3));
  // 1 − a z − b w has a zero just when 1, |a| and |b| make a triangle.
  CHECK(checked_margin(sar(quadrant, {0.5, -0.4})) == Approx(0.1));
  CHECK(checked_margin(sar(quadrant, {1.7, 0.4})) == Approx(0.3));
  CHECK(checked_margin(sar(quadrant, {0.7, -0.6})) < 1e-9);
  CHECK(checked_margin(sar(quadrant, {0.5, 0.5001})) < 1e-9);
  // An AR(2) with roots ρ exp(±iφ) is least between the nodes, at (1 − ρ²) sin φ.
  for (const double rho : {0.9, 0.9999}) {
    for (const double phi : {0.2, 1.0, 2.5}) {
      const Model model = sar({{{1}}, {{2}}}, {2 * rho * std::cos(phi), -rho * rho});
      CHECK(checked_margin(model) == Approx((1 - rho * rho) * std::sin(phi)));
    }
  }
}

TEST_CASE("no frequency of a fine scan lies below the margin") {
  Random random(14);
  int zeros = 0, positive = 0;
  for (int trial = 0; trial < 60; ++trial) {
    const Size ndim = trial < 30 ? 1 : trial < 54 ? 2 : 3;
    Model model = random_model(random, ndim, families[trial % 3]);
    const double boost = random.real(1, 4);
    for (double& theta : model.theta) theta *= boost;
    CAPTURE(trial, model.factors[0].groups, model.theta);
    const Sizes shape(ndim, Sizes{1000, 70, 22}[ndim - 1]);
    Sizes node(ndim);
    Values omega(ndim);
    double least = HUGE_VAL;
    for (Size n = product(shape) / 2 + product(shape) / shape[0]; n > 0; --n) {  // |F| is even
      for (Size axis = 0; axis < ndim; ++axis) omega[axis] = two_pi * node[axis] / shape[axis];
      least = std::min(least, std::abs(model.factors[0].at(model.theta.data(), omega)));
      advance(node, shape);
    }
    const double found = checked_margin(model);
    CHECK(found <= least * (1 + 2e-6) + 1e-12);
    ++(found < 1e-9 ? zeros : positive);
  }
  CHECK(zeros >= 10);
  CHECK(positive >= 10);
}

#ifdef _OPENMP
TEST_CASE("sums over frequencies do not depend on the number of threads") {
  Random random(15);
  const Model model = sar({{{1, 0}}, {{-1, 2}}}, {0.4, -0.3});
  const Sizes shape{45, 1000};  // six tasks
  const FrequencyRule rule = random_rule(random, shape);
  const Values periodogram = random_periodogram(random, shape);
  CHECK(same_on_any_threads([&] { return everything(model.sums(rule, periodogram.data())); }));
  CHECK(same_on_any_threads(
      [&] { return values(spectrum_values(model.spectrum(), model.coefficients(), rule)); }));
}
#endif

TEST_CASE("invalid spectra and rules throw") {
  using Invalid = std::invalid_argument;
  const Model model = sar(plane_rook, {0.1, 0.2});
  const Spectrum spectrum = model.spectrum();
  const FrequencyRule rule = fourier_rule({3, 4});
  const Eigen::VectorXd one = Eigen::VectorXd::Zero(1);
  CHECK_THROWS_AS(fourier_axis(0), Invalid);
  CHECK_THROWS_AS(graded_axis(0, 0, 0), Invalid);
  CHECK_THROWS_AS(graded_axis(-4, 2, 0), Invalid);
  CHECK_THROWS_AS(graded_axis(32, -1, 0), Invalid);
  CHECK_THROWS_AS(model.sums({}), Invalid);
  CHECK_THROWS_AS(model.sums(fourier_rule({3})), Invalid);
  CHECK_THROWS_AS(model.sums(fourier_rule(Sizes(9, 1))), Invalid);
  CHECK_THROWS_AS(model.sums({rule[0], {rule[1].nodes, rule[0].weights}}), Invalid);
  CHECK_THROWS_AS(sar(Groups(1), {0.1}).sums(rule), Invalid);
  CHECK_THROWS_AS(spectral_sums(spectrum, one, rule), Invalid);
  CHECK_THROWS_AS(spectrum_values(spectrum, one, rule), Invalid);
  CHECK_THROWS_AS(transfer_function(spectrum, one, rule), Invalid);
  CHECK_THROWS_AS(margin(spectrum[0], one), Invalid);
  CHECK_THROWS_AS(margin(Filter::sar({}), one), Invalid);
  CHECK_THROWS_AS(margin(Filter::sar(to_stencil({{{1, 0}, {1}}})), one), Invalid);
}

TEST_CASE("coefficients that are not finite have no positive margin") {
  for (const double theta : Values{NAN, HUGE_VAL}) {
    const Model model = sar(plane_rook, {0.1, theta});
    CHECK_FALSE(margin(model.spectrum()[0], model.coefficients()).modulus > 0);
  }
}

}  // namespace spatlat::test
