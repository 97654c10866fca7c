// The sums behind a sample variogram, over pairs of scattered points.
#pragma once

#include <cmath>
#include <spatlat/detail/parallel.hpp>
#include <stdexcept>

namespace spatlat::detail {

/// Sorts pairs of points into classes of direction and distance.
struct PairClasses {
  using Table = Eigen::Array<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  /// A row for each point. The first `measured` columns give distances. A pair counts only if it
  /// lies within `band` in the others.
  Table places;
  Size measured;
  double band;
  /// Increasing. Class k holds the distances above edges[k − 1], up to and with edges[k].
  Eigen::ArrayXd edges;
  /// Rows of unit vectors in the plane of the first two columns; a pair goes with the nearest.
  Table directions;
  /// The places lie on a sphere, and directions are east and north at the middle of a pair.
  bool globe;

  Size size() const { return directions.rows() * edges.size(); }

  /// The class of a pair, or −1 if it has none.
  Size find(Size i, Size j, double& distance) const {
    const double *p = &places(i, 0), *q = &places(j, 0);
    const auto apart = [&](Size first, Size last) {
      double total = 0;
      for (Size k = first; k < last; ++k) total += (p[k] - q[k]) * (p[k] - q[k]);
      return std::sqrt(total);
    };
    if (measured < places.cols() && apart(measured, places.cols()) > band) return -1;
    distance = apart(0, measured);
    if (distance > edges[edges.size() - 1]) return -1;
    Size bin = 0;  // a search without branches, since they could not be predicted
    for (Size left = edges.size(); left > 1; left -= left / 2)
      bin += static_cast<Size>(edges[bin + left / 2 - 1] < distance) * (left / 2);
    return directions.rows() > 1 ? sector(p, q) * edges.size() + bin : bin;
  }

  Size sector(const double* p, const double* q) const {
    double east = q[0] - p[0], north = q[1] - p[1];
    if (globe) {
      const double x = p[0] + q[0], y = p[1] + q[1], z = p[2] + q[2];
      east = x * north - y * east;
      north = (q[2] - p[2]) * std::sqrt(x * x + y * y + z * z);
    }
    Size best = 0;
    double most = 0;
    for (Size k = 0; k < directions.rows(); ++k) {
      const double along = std::abs(east * directions(k, 0) + north * directions(k, 1));
      best = along > most ? k : best;
      most = std::max(along, most);
    }
    return best;
  }
};

/// For each class: the number of pairs, the sum of their distances, and that of their squared
/// differences. Point i is paired with partners(i, 0), and every `step`-th from there to before
/// partners(i, 1).
inline PairClasses::Table pair_sums(const PairClasses& classes, const Eigen::ArrayXd& values,
                                    const Eigen::Array<Size, Eigen::Dynamic, 2>& partners,
                                    Size step) {
  using Table = PairClasses::Table;
  const Size n = values.size(), grain = 256;
  const Size needed = classes.directions.rows() == 1 ? 1 : 2 + static_cast<Size>(classes.globe);
  if (classes.places.rows() != n || partners.rows() != n || step < 1 || classes.size() == 0 ||
      classes.measured < needed || classes.measured > classes.places.cols() ||
      classes.directions.cols() != 2 || (partners < 0).any() || (partners.col(1) > n).any())
    throw std::invalid_argument("the places, values and partners do not match");
  const Table zero = Table::Zero(classes.size(), 3);
  return parallel_sum(ceil_div(n, grain), zero, [&](Size block) {
    Table sums = zero;
    for (Size i = block * grain; i < std::min(n, (block + 1) * grain); ++i)
      for (Size j = partners(i, 0); j < partners(i, 1); j += step) {
        double distance = 0;
        const Size k = classes.find(i, j, distance);
        if (k < 0) continue;
        sums(k, 0) += 1;
        sums(k, 1) += distance;
        sums(k, 2) += (values[i] - values[j]) * (values[i] - values[j]);
      }
    return sums;
  });
}

}  // namespace spatlat::detail
