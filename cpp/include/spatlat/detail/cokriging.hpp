// Prediction and simulation at scattered points, from some of the values.
#pragma once

#include <spatlat/detail/point_index.hpp>
#include <spatlat/detail/point_neighbours.hpp>

namespace spatlat::detail {

/// Target t is kriged from the values around row t of `centres`, less those from skips(t, 0) to
/// before skips(t, 1). Adjacent targets that agree in both share one factorisation.
struct LocalKriging {
  const PointKernel& kernel;
  const Sites& sites;
  const PointIndex& index;
  const Sites& targets;
  PointIndex::Points centres;
  Eigen::Ref<const Rows<Id>> skips;
  Reach reach;

  /// [targets, 1 + columns]: the variance that is explained, then the simple kriging of each
  /// column.
  [[nodiscard]] Rows<double> predict(const Eigen::Ref<const Rows<double>>& data) const {
    if (data.rows() != sites.size()) throw std::invalid_argument("expected data for each value");
    Rows<double> out(targets.size(), 1 + data.cols());
    const auto add_rows = instruction_set().add_rows;
    for_groups(groups(), [&](Size, Size begin, Size end, Neighbourhood& near) {
      thread_local std::vector<double> white, cross, sums;
      const Size n = near.size();
      near.whiten(data, n + 1, white);
      for (Size first = begin; first < end; first += batch) {
        const Size count = std::min(batch, end - first),
                   width = ceil_div(count, max_lanes) * max_lanes;
        cross.assign((n + 1) * width, 0);
        for (Size t = 0; t < count; ++t) near.cross(targets, first + t, &cross[t], width);
        near.conditional.solve_lower(cross.data(), n, width);
        for (Size c = 0; c <= data.cols(); ++c) {
          sums.assign(width, 0);
          if (c > 0) add_rows(sums.data(), &white[(c - 1) * (n + 1)], 1, cross.data(), n, width);
          for (Size i = 0; i < n && c == 0; ++i)
            for (Size t = 0; t < width; ++t) sums[t] += cross[i * width + t] * cross[i * width + t];
          for (Size t = 0; t < count; ++t) out(first + t, c) = sums[t];
        }
      }
    });
    return out;
  }

  /// The weight of each value in the sum of the predictions, times their `shares`.
  [[nodiscard]] Eigen::ArrayXd weights(const Eigen::ArrayXd& shares) const {
    if (shares.size() != targets.size()) throw std::invalid_argument("each target needs a share");
    const std::vector<Size> starts = groups();
    std::vector<std::pair<std::vector<Id>, Eigen::ArrayXd>> parts(starts.size() - 1);
    for_groups(starts, [&](Size group, Size begin, Size end, Neighbourhood& near) {
      Eigen::ArrayXd total = Eigen::ArrayXd::Zero(near.size() + 1), one = total;
      for (Size t = begin; t < end; ++t) {
        near.cross(targets, t, one.data(), 1);
        total += shares[t] * one;
      }
      near.conditional.solve_lower(total.data());
      near.conditional.solve_upper(total.data());
      parts[group] = {near.values, total.head(near.size())};
    });
    Eigen::ArrayXd out = Eigen::ArrayXd::Zero(sites.size());
    for (const auto& [values, own] : parts) out(values) += own;
    return out;
  }

 private:
  static constexpr Size batch = 32, largest = 4096;  // targets: in one solve, and in one group

  /// Where each begins, and then the end.
  [[nodiscard]] std::vector<Size> groups() const {
    kernel.check(sites);
    kernel.check(targets);
    if (index.size() != sites.size() || reach.nearest < 1 || centres.rows() != targets.size() ||
        centres.cols() != index.ndim() || skips.rows() != targets.size() || skips.cols() != 2 ||
        (skips.col(1) < skips.col(0)).any())
      throw std::invalid_argument("expected a centre and a range for each target");
    std::vector<Size> starts;
    for (Size t = 0; t < targets.size(); ++t)
      if (t == 0 || t - starts.back() == largest || (centres.row(t) != centres.row(t - 1)).any() ||
          (skips.row(t) != skips.row(t - 1)).any())
        starts.push_back(t);
    starts.push_back(targets.size());
    return starts;
  }

  template <class Work>
  void for_groups(const std::vector<Size>& starts, Work&& work) const {
    // A task has many small groups, or a single large one.
    const Size count = static_cast<Size>(starts.size()) - 1;
    std::vector<Size> tasks{0};
    for (Size end = 1; end <= count; ++end)
      if (end == count || end - tasks.back() == 16 || starts[end] - starts[tasks.back()] >= 512)
        tasks.push_back(end);
    parallel_for(static_cast<Size>(tasks.size()) - 1, [&](Size task) {
      Neighbourhood near(kernel, sites);
      for (Size group = tasks[task]; group < tasks[task + 1]; ++group) {
        const Size t = starts[group];
        index.around(centres.row(t).data(), reach, {skips(t, 0), skips(t, 1)}, near.values);
        near.factor(1);
        work(group, t, starts[group + 1], near);
      }
    });
  }
};

/// The variance of a weighted sum of values, without their known errors.
inline double sum_variance(const PointKernel& kernel, const Sites& sites,
                           const Eigen::ArrayXd& weights) {
  kernel.check(sites);
  if (weights.size() != sites.size()) throw std::invalid_argument("each value needs a weight");
  const Size grain = 32;
  return parallel_sum(ceil_div(sites.size(), grain), 0.0, [&](Size block) {
    std::vector<double> basis;
    double total = 0;
    for (Size i = block * grain; i < std::min(sites.size(), (block + 1) * grain); ++i) {
      kernel.basis(sites, i, sites, i + 1, [](Size j) { return j; }, basis);
      double row = 0;
      for (Size j = 0; j <= i; ++j)
        row += (j < i ? 2 : 1) * weights[j] *
               kernel.combine(0, sites.variables[i], sites.variables[j],
                              &basis[j * kernel.functions()]);
      total += weights[i] * row;
    }
    return total;
  });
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
