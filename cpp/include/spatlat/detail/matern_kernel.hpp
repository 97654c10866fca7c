// The Matérn covariance with a nugget, as a kernel of points.
#pragma once

#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/point_kernel.hpp>

namespace spatlat::detail {

/// ρ(x) = 2^(1−ν) x^ν K_ν(x) / Γ(ν) is the mean of exp(−x² / 4G) over a gamma variable G of shape
/// ν. The trapezium rule in log G takes that mean to rounding, and needs no Bessel function.
class MaternCorrelation {
 public:
  explicit MaternCorrelation(double nu) {
    if (!(nu > 0) || nu > 1e6) throw std::invalid_argument("nu must be positive, and not huge");
    const double step = 0.4 / std::sqrt(nu + 4);
    double total = 0, mean_log = 0;
    for (int k = 0;; ++k) {
      const double t = std::log(3 + 50 / nu) - k * step;  // log(G / ν)
      const double log_weight = nu * (t - std::expm1(t));
      if (t < 0 && log_weight < -40) break;
      if (t < -600) {  // the nodes from here on count only at x = 0, and fall off geometrically
        const double drop = -std::expm1(-nu * step), rest = std::exp(log_weight) / drop;
        total += rest;
        mean_log += rest * (t - step * (1 - drop) / drop);
        break;
      }
      nodes_.push_back({std::exp(-t) / (4 * nu), std::exp(log_weight), t});
      total += nodes_.back().weight;
      mean_log += nodes_.back().weight * t;
    }
    for (Node& node : nodes_) {
      node.weight /= total;
      node.score = nu * (node.score - mean_log / total);
    }
  }

  /// ρ(x), −∂ρ/∂ log x and ∂ρ/∂ log ν.
  std::array<double, 3> operator()(double x) const {
    if (x == 0) return {1, 0, 0};
    double value = 0, slope = 0, in_nu = 0;
    for (const Node& node : nodes_) {
      const double exponent = x * x * node.rate;
      if (!(exponent <= 45)) break;
      const double term = node.weight * std::exp(-exponent);
      value += term;
      slope += 2 * exponent * term;
      in_nu += node.score * term;
    }
    return {value, slope, in_nu};
  }

  /// [x, 3]
  Rows<double> operator()(const Eigen::ArrayXd& x) const {
    Rows<double> out(x.size(), 3);
    parallel_ranges(x.size(), 512, [&](Size begin, Size end) {
      for (Size i = begin; i < end; ++i) std::copy_n((*this)(x[i]).data(), 3, &out(i, 0));
    });
    return out;
  }

 private:
  struct Node {
    double rate, weight, score;  // 1 / 4G, its probability, and that one's slope in log ν
  };
  std::vector<Node> nodes_;
};

struct Matern {
  double range, nu, sigma2, nugget;

  /// Of sigma2, added at lag zero, or a smooth field would be singular to its table's accuracy.
  static constexpr double roughness = 1e-10;

  /// Which derivatives a kernel has: in log range, log nu if it is free, log sigma2 and the nugget.
  enum class Slopes : std::uint8_t { none, fixed_nu, free_nu };

  /// For distances of zero, and from `least` to `most`.
  [[nodiscard]] PointKernel kernel(double least, double most, Slopes slopes) const {
    const Size functions = slopes == Slopes::none ? 1 : slopes == Slopes::fixed_nu ? 2 : 3;
    const auto first = static_cast<int>(std::floor(2 * std::log2(0.999 * least)));
    const auto last = static_cast<int>(std::ceil(2 * std::log2(1.001 * most)));
    Rows<double> all =
        MaternCorrelation(nu)(std::sqrt(2 * nu) * RadialTable::distances(first, last) / range);
    all.col(2) -= all.col(1) / 2;  // x holds nu too
    Rows<double> values = all.leftCols(functions);
    values(0, 0) += roughness;

    Rows<double> layers = Rows<double>::Zero(functions > 1 ? functions + 2 : 1, functions + 1);
    layers(0, 0) = sigma2;
    layers(0, functions) = nugget;
    for (Size f = 1; f < functions; ++f) layers(f, f) = sigma2;
    if (functions > 1) {
      layers(functions, 0) = sigma2;
      layers(functions + 1, functions) = 1;
    }
    return {{RadialTable::through(values, first, {})}, std::move(layers), 1};
  }
};

}  // namespace spatlat::detail
