// Eigenvalues, log-determinants and Whittle sums of a spectrum, with their derivatives.
#pragma once

#include <spatlat/detail/frequency_block.hpp>

namespace spatlat {

/// A function's value with its first and second derivatives.
struct Jet {
  double value = 0;
  Eigen::VectorXd gradient;
  Eigen::MatrixXd hessian;

  explicit Jet(Size p) : gradient(Eigen::VectorXd::Zero(p)), hessian(Eigen::MatrixXd::Zero(p, p)) {}

  Jet& operator+=(const Jet& other) {
    value += other.value;
    gradient += other.gradient;
    hessian += other.hessian;
    return *this;
  }
};

/// Averages over a frequency rule, with ∂ = ∂ log S / ∂θ.
struct SpectralSums {
  Jet log_det;              // of log S: on Fourier frequencies, a circulant's log-determinant / N
  Jet quadratic;            // of I / S, if a periodogram I was given
  Eigen::MatrixXd scatter;  // of ∂ ∂': twice the Fisher information of a cell

  explicit SpectralSums(Size p) : log_det(p), quadratic(p), scatter(Eigen::MatrixXd::Zero(p, p)) {}

  SpectralSums& operator+=(const SpectralSums& other) {
    log_det += other.log_det;
    quadratic += other.quadratic;
    scatter += other.scatter;
    return *this;
  }
};

namespace detail {

inline constexpr Size nodes_per_task = 16 * FrequencyBlock::capacity;

inline Eigen::VectorXd powers(const Spectrum& spectrum, const Eigen::VectorXd& theta) {
  if (theta.size() != parameter_count(spectrum))
    throw std::invalid_argument("the spectrum needs one coefficient for each group");
  Eigen::VectorXd out(theta.size());
  Size first = 0;
  for (const Filter& filter : spectrum) {
    out.segment(first, filter.size()).setConstant(filter.power);
    first += filter.size();
  }
  return out;
}

/// Weighted sums of ∂, ∂ ∂' and ∂² log S over a block.
struct DerivativeSums {
  Eigen::VectorXd first;
  Eigen::MatrixXd outer, second;

  DerivativeSums(const Spectrum& spectrum, const FrequencyBlock& block,
                 const Eigen::VectorXd& power, const Eigen::ArrayXd& weight)
      : first(power.size()),
        outer(power.size(), power.size()),
        second(Eigen::MatrixXd::Zero(power.size(), power.size())) {
    Eigen::ArrayXd re, im;
    Size start = 0;
    for (const Filter& filter : spectrum) {
      for (Size g = start; g < start + filter.size(); ++g) {
        re = weight * block.re.col(g);
        im = weight * block.im.col(g);
        first[g] = power[g] * re.sum();
        for (Size h = 0; h <= g; ++h) {
          const double real = (re * block.re.col(h)).sum();
          outer(g, h) = outer(h, g) = power[g] * power[h] * real;
          if (h >= start)
            second(g, h) = second(h, g) = power[g] * ((im * block.im.col(h)).sum() - real);
        }
      }
      start += filter.size();
    }
  }
};

/// Calls visit(block, first node) for each block of one task's nodes.
template <class Visit>
void visit_blocks(FrequencyBlock block, const Eigen::VectorXd& theta, Size task, Size nodes,
                  Visit&& visit) {
  const Size end = std::min(nodes, (task + 1) * nodes_per_task);
  for (Size begin = task * nodes_per_task; begin < end; begin += FrequencyBlock::capacity) {
    block.evaluate(theta, begin, std::min(end, begin + FrequencyBlock::capacity));
    visit(block, begin);
  }
}

template <class Visit>
void for_each_block(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                    const FrequencyRule& rule, Visit&& visit) {
  const Size nodes = shape_of(rule).prod();
  const PhaseTables tables(spectrum, rule);
  parallel_for(ceil_div(nodes, nodes_per_task), [&](Size task) {
    visit_blocks({spectrum, rule, tables}, theta, task, nodes, visit);
  });
}

inline SpectralSums node_sums(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                              const FrequencyRule& rule, const double* periodogram) {
  const Eigen::VectorXd power = powers(spectrum, theta);
  const Size nodes = shape_of(rule).prod();
  const PhaseTables tables(spectrum, rule);
  const auto part = [&](Size task) {
    SpectralSums sums(theta.size());
    visit_blocks({spectrum, rule, tables}, theta, task, nodes,
                 [&](const FrequencyBlock& block, Size begin) {
                   const DerivativeSums plain(spectrum, block, power, block.weight);
                   sums.log_det.value += (block.weight * block.density.log()).sum();
                   sums.log_det.gradient += plain.first;
                   sums.log_det.hessian += plain.second;
                   sums.scatter += plain.outer;
                   if (periodogram == nullptr) return;
                   const Eigen::ArrayXd ratio =
                       block.weight / block.density *
                       Eigen::Map<const Eigen::ArrayXd>(periodogram + begin, block.weight.size());
                   const DerivativeSums tilted(spectrum, block, power, ratio);
                   sums.quadratic.value += ratio.sum();
                   sums.quadratic.gradient -= tilted.first;
                   sums.quadratic.hessian += tilted.outer - tilted.second;
                 });
    return sums;
  };
  const Size tasks = ceil_div(nodes, nodes_per_task);
  return tasks == 1 ? part(0) : parallel_sum(tasks, SpectralSums(theta.size()), part);
}

/// The rule with a single node along each axis on which the filter is constant.
inline FrequencyRule own_rule(const Filter& filter, FrequencyRule rule) {
  const Index far = reach(filter.stencil, static_cast<Size>(rule.size()));
  for (Size axis = 0; axis < far.size(); ++axis)
    if (far[axis] == 0) rule[axis] = fourier_axis(1);
  return rule;
}

/// Whether there are several filters, no two along one axis, and each axis's weights add up to 1.
inline bool is_separable(const Spectrum& spectrum, const FrequencyRule& rule) {
  if (spectrum.size() < 2) return false;
  Index users = Index::Zero(shape_of(rule).size());
  for (const Filter& filter : spectrum) users += reach(filter.stencil, users.size()).min(Size{1});
  const auto is_whole = [](const auto& axis) { return std::abs(axis.weights.sum() - 1) < 1e-13; };
  return (users <= 1).all() && std::all_of(rule.begin(), rule.end(), is_whole);
}

/// Each filter is averaged over its own axes, and the average of a product of two is then the
/// product of their averages.
inline SpectralSums separated_sums(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                                   const FrequencyRule& rule) {
  SpectralSums sums(powers(spectrum, theta).size());
  Eigen::VectorXd& slope = sums.log_det.gradient;
  Size first = 0;
  for (const Filter& filter : spectrum) {
    const Size p = filter.size();
    const SpectralSums own =
        node_sums({filter}, theta.segment(first, p), own_rule(filter, rule), nullptr);
    sums.log_det.value += own.log_det.value;
    slope.segment(first, p) = own.log_det.gradient;
    sums.log_det.hessian.block(first, first, p, p) = own.log_det.hessian;
    sums.scatter.block(first, first, p, p) = own.scatter;
    for (Size g = first; g < first + p; ++g)
      for (Size h = 0; h < first; ++h)
        sums.scatter(g, h) = sums.scatter(h, g) = slope[g] * slope[h];
    first += p;
  }
  return sums;
}

}  // namespace detail

/// `periodogram`, if not null, holds a value for each node of the rule in row-major order.
inline SpectralSums spectral_sums(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                                  const FrequencyRule& rule, const double* periodogram = nullptr) {
  if (periodogram == nullptr && detail::is_separable(spectrum, rule))
    return detail::separated_sums(spectrum, theta, rule);
  return detail::node_sums(spectrum, theta, rule, periodogram);
}

/// [nodes, 1]: S at each node; on Fourier frequencies, the eigenvalues of the circulant covariance.
/// With `gradient`, [nodes, 1 + parameters]: ∂S/∂θ follows.
inline Eigen::ArrayXXd spectrum_values(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                                       const FrequencyRule& rule, bool gradient = false) {
  const Eigen::VectorXd power = detail::powers(spectrum, theta);
  Eigen::ArrayXXd out(shape_of(rule).prod(), gradient ? 1 + theta.size() : 1);
  detail::for_each_block(spectrum, theta, rule, [&](const auto& block, Size begin) {
    auto rows = out.middleRows(begin, block.weight.size());
    rows.col(0) = block.density;
    for (Size g = 0; g + 1 < out.cols(); ++g)
      rows.col(g + 1) = power[g] * block.re.col(g) * block.density;
    // Where a moving average vanishes, S is at a minimum though log S has no derivative.
    for (Size i = 0; gradient && i < rows.rows(); ++i)
      if (block.density[i] == 0) rows.row(i).setZero();
  });
  return out;
}

/// [nodes]: the response H of a filter that turns white noise into the field, |H|² = S. It is Π F
/// over moving averages and Π 1/F over autoregressions; other powers get a response with no phase.
inline Eigen::ArrayXcd transfer_function(const Spectrum& spectrum, const Eigen::VectorXd& theta,
                                         const FrequencyRule& rule) {
  detail::powers(spectrum, theta);
  Eigen::ArrayXcd out(shape_of(rule).prod());
  detail::for_each_block(spectrum, theta, rule, [&](const auto& block, Size begin) {
    for (Size i = 0; i < block.weight.size(); ++i) {
      std::complex<double> phase = 1;
      for (Size f = 0; f < block.filter_re.cols(); ++f)
        if (std::abs(spectrum[f].power) == 2)
          phase *= std::complex<double>(block.filter_re(i, f),
                                        block.filter_im(i, f) * spectrum[f].power / 2);
      const double norm = std::norm(phase);
      out[begin + i] = norm > 0 ? phase * std::sqrt(block.density[i] / norm) : 0;
    }
  });
  return out;
}

}  // namespace spatlat
