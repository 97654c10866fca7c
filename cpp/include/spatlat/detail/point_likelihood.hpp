// The sums that make up Gaussian likelihoods at scattered points: Vecchia's, and the exact one.
#pragma once

#include <spatlat/detail/point_neighbours.hpp>

namespace spatlat::detail {

/// With Z the whitened data and p parameters, each of the first two has 1 + p layers: the value,
/// then its derivatives.
struct PointSums {
  Eigen::ArrayXd log_det;    // NaN if a variance is lost to rounding
  Rows<double> products;     // [1 + p, columns²]: Z'Z, then (∂Z)'Z
  Rows<double> information;  // [p, p], in its lower triangle

  PointSums& operator+=(const PointSums& other) {
    log_det += other.log_det;
    products += other.products;
    information += other.information;
    return *this;
  }
};

/// `terms` come from `PointIndex::earlier`. Row t of `scores`, unless it is empty, receives the
/// gradient of term t's log-density for column 0 of the data, then its whitened value by variable.
inline PointSums point_vecchia(const PointKernel& kernel, const Sites& sites,
                               const Eigen::Ref<const Rows<Id>>& terms,
                               const Eigen::Ref<const Rows<double>>& data,
                               Eigen::Ref<Rows<double>> scores) {
  const Size p = kernel.parameters(), columns = data.cols(), grain = 128;
  kernel.check(sites);
  if (data.rows() != sites.size() || columns < 1 || terms.cols() < 1 ||
      (scores.rows() != 0 &&
       (scores.rows() != terms.rows() || scores.cols() != p + kernel.variables())))
    throw std::invalid_argument("expected data for each value, and scores for each term or none");
  const PointSums zero{Eigen::ArrayXd::Zero(1 + p), Rows<double>::Zero(1 + p, columns * columns),
                       Rows<double>::Zero(p, p)};
  const Size width = ceil_div(p + columns, max_lanes) * max_lanes;
  const Rows<double> slopes = kernel.slopes(width);
  const auto add_rows = instruction_set().add_rows;
  return parallel_sum(ceil_div(terms.rows(), grain), zero, [&](Size block) {
    PointSums sums = zero;
    Neighbourhood near(kernel, sites);
    std::vector<double> x, w, against(width);
    for (Size t = block * grain; t < std::min(terms.rows(), (block + 1) * grain); ++t) {
      near.load(terms.row(t).data(), terms.cols());
      if (!near.conditional.resolved()) sums.log_det[0] = NAN;
      for (Size own = near.given; own < near.size(); ++own) {
        // With w the own row of L⁻¹, x holds a = L⁻¹ (∂K) w for each parameter, then the whitened
        // data z. The log of the variance changes by a_own, and z_own by −a·z + ½ a_own z_own.
        x.assign((own + 1) * width, 0);
        for (Size i = 0; i <= own; ++i)
          std::copy_n(data.row(near.values[i]).data(), columns, &x[i * width + p]);
        if (p > 0) {
          near.inverse_row(own, w);
          near.add_slopes_times(w.data(), own, slopes, x.data());
        }
        near.conditional.solve_lower(x.data(), own + 1, width);
        const double *last = &x[own * width], *z = last + p;
        const auto add = [&](Size layer, const double* errors, double sign) {
          for (Size a = 0; a < columns; ++a)
            for (Size b = 0; b < columns; ++b)
              sums.products(layer, a * columns + b) += sign * errors[a] * z[b];
        };
        const double deviation = near.conditional.lower(own, own);
        sums.log_det[0] += deviation > 0 ? 2 * std::log(deviation) : NAN;
        add(0, z, 1);
        if (scores.rows() > 0) scores(t, p + sites.variables[near.values[own]]) = z[0];
        for (Size g = 0; g < p; ++g) {
          for (Size c = 0; c < width; ++c) against[c] = last[g] * last[c] / 2;
          add_rows(against.data(), &x[g], width, x.data(), own, width);
          sums.log_det[1 + g] += last[g];
          for (Size h = 0; h <= g; ++h) sums.information(g, h) += against[h];
          add(1 + g, &against[p], -1);
          if (scores.rows() > 0) scores(t, g) += against[p] * z[0] - last[g] / 2;
        }
      }
    }
    return sums;
  });
}

/// The sparse U with U'U near K⁻¹: for each of a term's own values in turn, a row of weights and
/// one of the values that they go with, or −1.
inline std::pair<Rows<double>, Rows<Id>> point_factor(const PointKernel& kernel, const Sites& sites,
                                                      const Eigen::Ref<const Rows<Id>>& terms) {
  kernel.check(sites);
  if (terms.cols() < 1) throw std::invalid_argument("a term needs a value");
  const Size m = kernel.variables(), width = terms.cols() - 1 + m;
  Rows<double> weights = Rows<double>::Zero(terms.rows() * m, width);
  Rows<Id> values = Rows<Id>::Constant(terms.rows() * m, width, -1);
  parallel_ranges(terms.rows(), 128, [&](Size begin, Size end) {
    Neighbourhood near(kernel, sites);
    std::vector<double> w;
    for (Size t = begin; t < end; ++t) {
      near.load(terms.row(t).data(), terms.cols());
      for (Size own = near.given; own < std::min(near.size(), near.given + m); ++own) {
        near.inverse_row(own, w);
        std::copy_n(w.data(), own + 1, &weights(t * m + own - near.given, 0));
        std::copy_n(near.values.data(), own + 1, &values(t * m + own - near.given, 0));
      }
    }
  });
  return {std::move(weights), std::move(values)};
}

/// The covariances between two sets of values if `layer` is 0, and else a derivative of them.
/// Known errors are left out.
inline Rows<double> point_covariances(const PointKernel& kernel, const Sites& a, const Sites& b,
                                      Size layer) {
  kernel.check(a);
  kernel.check(b);
  if (layer < 0 || layer > kernel.parameters()) throw std::out_of_range("no such parameter");
  Rows<double> out(a.size(), b.size());
  parallel_ranges(a.size(), 32, [&](Size begin, Size end) {
    std::vector<double> basis;
    for (Size i = begin; i < end; ++i) {
      if (i == begin || a.visits[i] != a.visits[i - 1] || (a.at(i) != a.at(i - 1)).any())
        kernel.basis(a, i, b, b.size(), [](Size j) { return j; }, basis);
      for (Size j = 0; j < b.size(); ++j)
        out(i, j) =
            kernel.combine(layer, a.variables[i], b.variables[j], &basis[j * kernel.functions()]);
    }
  });
  return out;
}

/// tr(W ∂K/∂θ_g) for each parameter, from the lower triangle of a symmetric W.
inline Eigen::ArrayXd point_traces(const PointKernel& kernel, const Sites& sites,
                                   const Eigen::Ref<const Rows<double>>& weights) {
  const Size n = sites.size(), m = kernel.variables(), functions = kernel.functions(), grain = 32;
  kernel.check(sites);
  if (weights.rows() != n || weights.cols() != n)
    throw std::invalid_argument("expected a weight for each pair of values");
  const Eigen::ArrayXd zero = Eigen::ArrayXd::Zero(m * m * functions);
  const Eigen::ArrayXd sums = parallel_sum(ceil_div(n, grain), zero, [&](Size block) {
    Eigen::ArrayXd part = zero;
    std::vector<double> basis;
    for (Size i = block * grain; i < std::min(n, (block + 1) * grain); ++i) {
      kernel.basis(sites, i, sites, i + 1, [](Size j) { return j; }, basis);
      for (Size j = 0; j <= i; ++j) {
        double* sum = &part[(sites.variables[i] * m + sites.variables[j]) * functions];
        const double weight = weights(i, j) * (i == j ? 1 : 2);
        for (Size b = 0; b < functions; ++b) sum[b] += weight * basis[j * functions + b];
      }
    }
    return part;
  });
  Eigen::ArrayXd traces(kernel.parameters());
  for (Size g = 0; g < traces.size(); ++g)
    traces[g] = Neighbourhood::dot(kernel.coefficients(1 + g, 0, 0), sums.data(), sums.size());
  return traces;
}

}  // namespace spatlat::detail
