// One variable at scattered points: checked, put in units of its own, and ordered.
#pragma once

#include <optional>
#include <random>
#include <spatlat/detail/point_index.hpp>
#include <spatlat/detail/root.hpp>
#include <spatlat/frequencies.hpp>
#include <string>

namespace spatlat::detail {

inline void require(bool holds, const std::string& cause) {
  if (!holds) throw std::invalid_argument(cause);
}

/// Row i of `coords`, placed so that straight lines give the distances: on the globe, chords in km.
inline std::array<double, 3> position(const Eigen::MatrixXd& coords, Size i, bool lonlat) {
  std::array<double, 3> at{};
  for (Size a = 0; a < coords.cols(); ++a)
    if (!std::isfinite(at[a] = coords(i, a)))
      require(false, "row " + std::to_string(i) + " has a coordinate that is not finite");
  if (!lonlat) return at;
  if (std::abs(at[1]) > 90)
    require(false, "row " + std::to_string(i) + " has a latitude beyond 90; longitude goes first");
  const double radius = 6371.0088, lon = at[0] * pi / 180, lat = at[1] * pi / 180;
  return {radius * std::cos(lat) * std::cos(lon), radius * std::cos(lat) * std::sin(lon),
          radius * std::sin(lat)};
}

/// Places that share no noise with each other, if they are `visited`, or with anything, if not.
inline Sites lone_sites(const Rows<double>& at, bool visited) {
  Ids visits = Ids::Constant(at.rows(), -1);
  if (visited) std::iota(visits.data(), visits.data() + visits.size(), 0);
  return {at, Ids::Zero(at.rows()), visits, Eigen::ArrayXd::Zero(at.rows())};
}

class Survey {
 public:
  /// Rows whose value is NaN are left out. There must be enough others for so many `parameters`
  /// beside the mean's.
  Survey(const Eigen::MatrixXd& coords, const Eigen::VectorXd& values,
         const Eigen::MatrixXd& covariates, bool lonlat, Size parameters)
      : ndim(coords.cols()), lonlat_(lonlat) {
    require(ndim >= 1 && ndim <= 3, "coords needs a row for each point, and 1 to 3 columns");
    require(!lonlat || ndim == 2, "with lonlat, coords needs two columns: longitude and latitude");
    require(coords.rows() == values.size(), "coords needs a row for each value");
    require(covariates.cols() == 0 || covariates.rows() == values.size(),
            "covariates needs a row for each value");
    std::vector<Size> rows;
    for (Size i = 0; i < values.size(); ++i) {
      if (std::isinf(values[i])) require(false, "value " + std::to_string(i) + " is infinite");
      if (!std::isnan(values[i])) rows.push_back(i);
    }
    const auto n = static_cast<Size>(rows.size());
    const Size least = 2 * (parameters + 1 + covariates.cols()) + 2;
    require(n >= least, "there are too few points: the model needs " + std::to_string(least) +
                            " values, not " + std::to_string(n));
    regress(rows, values, covariates);
    locate(rows, coords);
  }

  Size ndim;
  double diameter = 0;   // of the box round the places, which is the unit of their positions
  double closest = 1;    // no two of them that differ are closer
  bool repeats = false;  // whether some rows have the same place and value
  std::optional<Sites> sites;
  std::optional<PointIndex> index;

  /// [values, 1 + terms]: the least-squares residuals, over their `spread`, and an orthonormal
  /// design. Coefficients b of that design are `mixing` (`fitted` + `spread` b) of the caller's.
  Rows<double> columns, mixing;
  std::vector<double> fitted;
  double spread = 0;

  [[nodiscard]] Size size() const { return columns.rows(); }
  [[nodiscard]] Size terms() const { return mixing.rows(); }

  /// As the sites' positions are.
  [[nodiscard]] Rows<double> placed(const Eigen::MatrixXd& coords) const {
    Rows<double> out(coords.rows(), lonlat_ ? 3 : ndim);
    for (Size i = 0; i < out.rows(); ++i) {
      const std::array<double, 3> at = position(coords, i, lonlat_);
      for (Size a = 0; a < out.cols(); ++a) out(i, a) = (at[a] - low_[a]) / diameter;
    }
    return out;
  }

  /// As the index has them. The data land in [1, 2], where floats are evenly spaced.
  static Rows<float> single(const Rows<double>& at) {
    Rows<float> out(at.rows(), at.cols());
    for (Size i = 0; i < at.size(); ++i)
      out.data()[i] = static_cast<float>(std::clamp(1 + at.data()[i], -1e15, 1e15));
    return out;
  }

 private:
  /// By Gram and Schmidt's method, twice over. The values are its last column.
  void regress(const std::vector<Size>& rows, const Eigen::VectorXd& values,
               const Eigen::MatrixXd& covariates) {
    const Size n = static_cast<Size>(rows.size()), k = 1 + covariates.cols();
    Rows<double> turned(k + 1, n), made = Rows<double>::Zero(k + 1, k + 1);
    fitted.assign(k, 0);
    for (Size c = 0; c <= k; ++c) {
      const std::string name = "covariate " + std::to_string(c - 1);
      double* own = &turned(c, 0);
      for (Size i = 0; i < n; ++i) {
        own[i] = c == 0 ? 1 : c == k ? values[rows[i]] : covariates(rows[i], c - 1);
        if (!std::isfinite(own[i]))
          require(false, name + " is not finite in row " + std::to_string(rows[i]));
      }
      const double whole = std::sqrt(std::inner_product(own, own + n, own, 0.0));
      require(std::isfinite(whole), "the values or covariates are too large; change their units");
      made(c, c) = 1;
      for (Size turn = 0; turn < 2 * c; ++turn) {
        const Size b = turn % c;
        const double *other = &turned(b, 0), share = std::inner_product(own, own + n, other, 0.0);
        for (Size i = 0; i < n; ++i) own[i] -= share * other[i];
        for (Size j = 0; j <= b; ++j) made(j, c) -= share * made(j, b);
        if (c == k) fitted[b] += share;
      }
      spread = std::sqrt(std::inner_product(own, own + n, own, 0.0));
      if (c == k) {
        require(spread > 1e-13 * whole, "the values are constant, or their mean explains them");
        spread /= std::sqrt(static_cast<double>(n));
      } else {
        require(spread > 1e-11 * whole, name + " is constant, or follows from those before it");
      }
      for (Size i = 0; i < n; ++i) own[i] /= spread;
      for (Size j = 0; j <= c; ++j) made(j, c) /= spread;
    }
    mixing = made.topLeftCorner(k, k);
    columns.resize(n, 1 + k);
    for (Size i = 0; i < n; ++i)
      for (Size c = 0; c <= k; ++c) columns(i, (c + 1) % (k + 1)) = turned(c, i);
  }

  void locate(const std::vector<Size>& rows, const Eigen::MatrixXd& coords) {
    const Size n = size();
    std::vector<std::array<double, 4>> seen;  // the place, and the residual
    Rows<double> at(n, lonlat_ ? 3 : ndim);
    std::array<double, 3> high = low_ = position(coords, rows[0], lonlat_);
    for (Size i = 0; i < n; ++i) {
      const std::array<double, 3> own = position(coords, rows[i], lonlat_);
      seen.push_back({own[0], own[1], own[2], columns(i, 0)});
      for (Size a = 0; a < 3; ++a) {
        low_[a] = std::min(low_[a], own[a]);
        high[a] = std::max(high[a], own[a]);
      }
    }
    diameter = std::hypot(high[0] - low_[0], high[1] - low_[1], high[2] - low_[2]);
    for (Size i = 0; i < n; ++i)
      for (Size a = 0; a < at.cols(); ++a) at(i, a) = (seen[i][a] - low_[a]) / diameter;

    // Two places are at least as far apart as their first unequal coordinates, which is cheap.
    std::sort(seen.begin(), seen.end());
    Size places = 1;
    for (Size i = 1; i < n; ++i) {
      Size a = 0;
      while (a < 4 && seen[i][a] == seen[i - 1][a]) ++a;
      repeats = repeats || a == 4;
      if (a >= 3) continue;
      ++places;
      closest = std::clamp((seen[i][a] - seen[i - 1][a]) / diameter, 1e-10, closest);
    }
    require(places >= 3, "the points lie at fewer than three places");
    sites = lone_sites(at, true);
    const Rows<float> points = single(at);
    index.emplace(*sites, points, ranks(points));
  }

  /// From coarse to fine, out from the middle. A shuffle breaks the ties of a regular design.
  static Ids ranks(const Rows<float>& points) {
    const Size n = points.rows(), d = points.cols();
    std::vector<Size> from(n);
    std::mt19937_64 random(0);  // NOLINT(bugprone-random-generator-seed)
    std::array<double, 3> middle{};
    for (Size i = 0; i < n; ++i) {
      from[i] = i;
      std::swap(from[i], from[random() % (i + 1)]);
      for (Size a = 0; a < d; ++a) middle[a] += points(i, a) / static_cast<double>(n);
    }
    Rows<float> mixed(n, d);
    std::pair<double, Id> first{HUGE_VAL, 0};
    for (Id i = 0; i < n; ++i) {
      double apart = 0;
      for (Size a = 0; a < d; ++a) {
        mixed(i, a) = points(from[i], a);
        apart += std::pow(mixed(i, a) - middle[a], 2);
      }
      first = std::min(first, {apart, i});
    }
    Ids out = Ids::Zero(n);
    const Ids order = NeighbourTree(mixed, out).spread_out(first.second);
    for (Id rank = 0; rank < n; ++rank) out[from[order[rank]]] = rank;
    return out;
  }

  bool lonlat_;
  std::array<double, 3> low_{};
};

}  // namespace spatlat::detail
