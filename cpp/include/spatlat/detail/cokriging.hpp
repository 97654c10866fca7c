// Prediction and simulation at scattered points, from the nearest values of each variable.
#pragma once

#include <limits>
#include <spatlat/detail/point_neighbours.hpp>

namespace spatlat::detail {

/// [targets, 1 + columns]: the variance that the neighbours explain, then the simple kriging of
/// each column of `data`. Target t ignores the values from skips(t, 0) to before skips(t, 1).
/// Adjacent targets with the same position and skips share one factorisation.
inline Rows<double> cokrige(const PointKernel& kernel, const Sites& sites, const PointIndex& index,
                            const Eigen::Ref<const Rows<double>>& data, const Sites& targets,
                            const Eigen::Ref<const Rows<Id>>& skips, Size count) {
  kernel.check(sites);
  kernel.check(targets);
  if (data.rows() != sites.size() || index.size() != sites.size() || count < 1 ||
      skips.rows() != targets.size() || skips.cols() != 2 || (skips.col(1) < skips.col(0)).any())
    throw std::invalid_argument("expected data for each value, and a range for each target");
  Rows<double> out(targets.size(), 1 + data.cols());
  parallel_ranges(targets.size(), 60 * kernel.variables(), [&](Size begin, Size end) {
    Neighbourhood near(kernel, sites);
    std::vector<double> white, cross, basis(kernel.functions());
    for (Size t = begin; t < end; ++t) {
      if (t == begin || !std::equal(targets.at(t - 1), targets.at(t), targets.at(t)) ||
          skips(t, 0) != skips(t - 1, 0) || skips(t, 1) != skips(t - 1, 1)) {
        index.nearest(targets.at(t), std::numeric_limits<Id>::max(), count,
                      {skips(t, 0), skips(t, 1)}, near.values);
        near.factor(1);
        near.whiten(data, near.size() + 1, white);
      }
      const Size n = near.size();
      cross.assign(n + 1, 0);
      for (Size i = 0; i < n; ++i) {
        kernel.basis(targets, t, sites, near.values[i], basis.data());
        cross[i] =
            kernel.combine(0, targets.variables[t], sites.variables[near.values[i]], basis.data());
      }
      near.conditional.solve_lower(cross.data());
      out(t, 0) = Neighbourhood::dot(cross.data(), cross.data(), n);
      for (Size c = 0; c < data.cols(); ++c)
        out(t, 1 + c) = Neighbourhood::dot(cross.data(), &white[c * (n + 1)], n);
    }
  });
  return out;
}

/// Draws each term's own values given its neighbours, in order. `values` is [values, draws], and
/// holds standard normal noise where a draw is to go.
inline void simulate_in_order(const PointKernel& kernel, const Sites& sites,
                              const Eigen::Ref<const Rows<Id>>& terms,
                              Eigen::Ref<Rows<double>> values) {
  kernel.check(sites);
  if (values.rows() != sites.size() || terms.cols() < 1)
    throw std::invalid_argument("expected a row for each value");
  struct Step {
    std::vector<Id> values;
    Size given = 0;
    Rows<double> weights;  // [own, values]: of the neighbours, then of the own values' noise
  };
  const Size wave = 4096;
  std::vector<Step> steps(std::min(wave, terms.rows()));
  for (Size first = 0; first < terms.rows(); first += wave) {
    const Size length = std::min(wave, terms.rows() - first);
    if (poll_interrupt) poll_interrupt();
    parallel_ranges(length, 64, [&](Size begin, Size end) {
      Neighbourhood near(kernel, sites);
      for (Size t = begin; t < end; ++t) {
        near.load(terms.row(first + t).data(), terms.cols());
        Step& step = steps[t];
        step = {near.values, near.given, Rows<double>::Zero(near.size() - near.given, near.size())};
        for (Size own = near.given; own < near.size(); ++own) {
          double* w = &step.weights(own - near.given, 0);
          for (Size j = 0; j < near.given; ++j) w[j] = near.conditional.lower(own, j);
          near.conditional.solve_upper(w);
          for (Size j = near.given; j <= own; ++j) w[j] = near.conditional.lower(own, j);
        }
      }
    });
    for (Size t = 0; t < length; ++t) {
      const Step& step = steps[t];
      for (Size own = step.weights.cols() - 1; own >= step.given; --own) {
        const double* w = &step.weights(own - step.given, 0);
        values.row(step.values[own]) *= w[own];
        for (Size j = 0; j < own; ++j)
          values.row(step.values[own]) += w[j] * values.row(step.values[j]);
      }
    }
  }
}

}  // namespace spatlat::detail
