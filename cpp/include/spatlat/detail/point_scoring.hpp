// Fisher scoring of a likelihood at points, with the mean profiled out and the parameters in a box.
#pragma once

#include <spatlat/detail/point_likelihood.hpp>
#include <spatlat/detail/root.hpp>

namespace spatlat::detail {

/// The sums of the exact likelihood. The columns of `data` after the first are a design, which
/// `reml` projects out of the information.
inline PointSums point_exact(const PointKernel& kernel, const Sites& sites,
                             const Rows<double>& data, bool reml) {
  const Size n = sites.size(), p = kernel.parameters(), c = data.cols();
  PointSums sums{Eigen::ArrayXd::Zero(1 + p), Rows<double>::Zero(1 + p, c * c),
                 Rows<double>::Zero(p, p)};
  Rows<double> covariance = point_covariances(kernel, sites, sites, 0);
  for (Size i = 0; i < n; ++i) covariance(i, i) += sites.errors[i];
  const Root root(covariance);
  if (!std::isfinite(sums.log_det[0] = root.log_det())) return sums;
  const Rows<double> white = root.whiten(data), design = white.rightCols(c - 1);
  std::copy_n(inner(white, white).data(), c * c, &sums.products(0, 0));
  const Rows<double> basis = Root(inner(design, design)).whiten(transposed(design));
  std::vector<Rows<double>> slopes;  // L⁻¹ (∂K) L⁻ᵀ
  for (Size g = 0; g < p; ++g) {
    Rows<double> slope =
        root.whiten(transposed(root.whiten(point_covariances(kernel, sites, sites, 1 + g))));
    for (Size i = 0; i < n; ++i) sums.log_det[1 + g] += slope(i, i);
    const Rows<double> form = inner(transposed(inner(white, slope)), white);
    for (Size i = 0; i < c * c; ++i) sums.products(1 + g, i) = -form.data()[i] / 2;
    for (int side = 0; reml && side < 2; ++side) {
      slope -= inner(basis, inner(transposed(basis), slope));
      slope = transposed(slope);
    }
    slopes.push_back(std::move(slope));
    for (Size h = 0; h <= g; ++h)
      sums.information(g, h) = Neighbourhood::dot(slopes[g].data(), slopes[h].data(), n * n) / 2;
  }
  return sums;
}

/// Generalised least squares at one value of the parameters. Likelihoods lack their constant.
struct Profile {
  double llf = -HUGE_VAL, height = -HUGE_VAL;  // the plain likelihood, and the one to maximise
  std::vector<double> weights, gradient;       // the data times `weights` are the residuals
  Rows<double> mean_cov, information;

  Profile(const PointSums& sums, Size columns, bool reml) : information(sums.information) {
    const Size k = columns - 1, p = information.rows();
    const auto product = [&](Size layer, Size a, Size b) {
      return sums.products(layer, a * columns + b);
    };
    Rows<double> gram(k, k);
    for (Size a = 0; a < k; ++a)
      for (Size b = 0; b < k; ++b) gram(a, b) = product(0, 1 + a, 1 + b);
    const Root root(gram);
    if (!std::isfinite(sums.log_det[0] + root.log_det())) return;
    mean_cov = root.inverse();
    weights.assign(columns, 0);
    weights[0] = 1;
    double squares = product(0, 0, 0);
    for (Size a = 0; a < k; ++a) {
      for (Size b = 0; b < k; ++b) weights[1 + a] -= mean_cov(a, b) * product(0, 0, 1 + b);
      squares += weights[1 + a] * product(0, 0, 1 + a);
    }
    llf = -(sums.log_det[0] + squares) / 2;
    height = llf - (reml ? root.log_det() / 2 : 0);
    for (Size g = 0; g < p; ++g) {
      double slope = -sums.log_det[1 + g] / 2;
      for (Size a = 0; a < columns; ++a)
        for (Size b = 0; b < columns; ++b)
          slope -= product(1 + g, a, b) * (weights[a] * weights[b] +
                                           (reml && a > 0 && b > 0 ? mean_cov(a - 1, b - 1) : 0));
      gradient.push_back(slope);
      for (Size h = 0; h < g; ++h) information(h, g) = information(g, h);
    }
  }
};

struct Interval {
  double low, high;
};

/// The best step of the quadratic model within `room`, and what it promises. There are so few
/// parameters that each is simply tried free and at either end.
inline std::pair<std::vector<double>, double> scoring_step(const Profile& here,
                                                           const std::vector<Interval>& room) {
  const auto p = static_cast<Size>(room.size());
  std::pair<std::vector<double>, double> best{std::vector<double>(p), 0};
  for (long choice = 0; choice < std::lround(std::pow(3, p)); ++choice) {
    std::vector<double> step(p);
    std::vector<Size> free;
    Rows<double> system = here.information;
    for (long g = 0, rest = choice; g < p; ++g, rest /= 3) {
      if (rest % 3 == 0) {
        free.push_back(g);
      } else {
        step[g] = rest % 3 == 1 ? room[g].low : room[g].high;
        for (Size h = 0; h < p; ++h) system(g, h) = system(h, g) = 0;
      }
    }
    const auto bend = [&](Size g) {
      return Neighbourhood::dot(here.information.data() + g * p, step.data(), p);
    };
    std::vector<double> pull(p);
    for (const Size g : free) pull[g] = here.gradient[g] - bend(g);
    const Rows<double> inverse = Root(system).inverse();
    for (const Size g : free)
      step[g] = std::clamp(Neighbourhood::dot(inverse.data() + g * p, pull.data(), p), room[g].low,
                           room[g].high);
    double gain = 0;
    for (Size g = 0; g < p; ++g) gain += step[g] * (here.gradient[g] - bend(g) / 2);
    if (gain > best.second) best = {step, gain};
  }
  return best;
}

/// Moves u, and `here` with it, up `at(u)` by steps of at most 1. Says whether it came to where
/// less than `tolerance` is left to gain.
template <class At>
bool climb(At&& at, const std::vector<Interval>& box, double tolerance, std::vector<double>& u,
           Profile& here) {
  for (int turn = 0; turn < 200; ++turn) {
    std::vector<Interval> room = box;
    for (std::size_t g = 0; g < u.size(); ++g)
      room[g] = {std::max(box[g].low - u[g], -1.0), std::min(box[g].high - u[g], 1.0)};
    const auto [step, gain] = scoring_step(here, room);
    if (gain < tolerance) return true;
    for (double length = 1;;) {
      std::vector<double> next = u;
      for (std::size_t g = 0; g < u.size(); ++g)
        next[g] = std::clamp(u[g] + length * step[g], box[g].low, box[g].high);
      Profile there = at(next);
      // A step that gains little of its promise has overshot, and would do so again.
      if (there.height - here.height > length * gain / 4) {
        u = std::move(next);
        here = std::move(there);
        break;
      }
      length /= 2;
      if (length < 1e-6 || length * gain < tolerance / 100) return gain < 1e-2;
    }
  }
  return false;
}

}  // namespace spatlat::detail
