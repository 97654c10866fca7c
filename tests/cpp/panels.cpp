// The gaps of a vector autoregression, against the inverse of their whole precision matrix.
#include <spatlat/detail/panel_gaps.hpp>
#include <spatlat/detail/panel_links.hpp>

#include "support.hpp"

namespace spatlat::test {
namespace {

using detail::PanelGaps;

constexpr Size sites = 3, order = 2, times = 9, width = sites * (order + 1);

/// Where the value at `cell` stands in y_t, or −1.
Size place(Size cell, Size t) {
  const Size lag = t - cell / sites;
  return lag < 0 || lag > order ? -1 : lag * sites + cell % sites;
}

TEST_CASE("the gaps of a panel have the mean and covariance of dense algebra") {
  PanelGaps::Matrix weights(width, width);
  for (Size a = 0; a < width; ++a)
    for (Size b = 0; b < width; ++b)
      weights(a, b) = (a == b ? 9 : 0) + std::cos(static_cast<double>(a * b + a + b));
  PanelGaps::Vector prior(sites);
  prior << 0.5, 1, 2;
  PanelGaps::Cells cells(8);
  cells << 1, 4, 6, 7, 8, 19, 22, 26;
  const Size count = cells.size();

  const auto each_pair = [&](auto visit) {
    for (Size t = order; t < times; ++t)
      for (Size i = 0; i < count; ++i)
        for (Size k = 0; k < count; ++k)
          if (place(cells[i], t) >= 0 && place(cells[k], t) >= 0)
            visit(i, k, place(cells[i], t), place(cells[k], t));
  };
  std::vector<Values> dense(count, Values(count));
  dense[0][0] = dense[1][1] = prior[1];
  each_pair([&](Size i, Size k, Size a, Size b) { dense[i][k] += weights(a, b); });

  PanelGaps gaps(weights, prior, times, cells);
  CHECK(gaps.log_det() == Approx(invert(dense)).epsilon(1e-12));
  const PanelGaps::Vector zero = PanelGaps::Vector::Zero(count);
  const PanelGaps::Vector mean = gaps.draw(PanelGaps::Vector::Unit(count, 3), zero);
  for (Size i = 0; i < count; ++i) CHECK(mean[i] == Approx(dense[i][3]).margin(1e-14));

  auto found = gaps.covariances();
  for (Size i = 0; i < count; ++i) CHECK(found.variances[i] == Approx(dense[i][i]));
  CHECK(found.tail(0, 1) == Approx(dense[6][7]));
  each_pair([&](Size i, Size k, Size a, Size b) { found.products(a, b) -= dense[i][k]; });
  CHECK(found.products.cwiseAbs().maxCoeff() < 1e-13);
  CHECK_THROWS_AS(gaps.draw(zero, zero), std::invalid_argument);

  detail::Pattern full;
  for (int at = 0; at < width * width; ++at) {
    full.indices.push_back(at % static_cast<int>(width));
    if ((at + 1) % width == 0) full.starts.push_back(at + 1);
  }
  const auto links = std::make_shared<detail::GapLinks>(full, sites, times, cells);
  const PanelGaps::Vector entries = weights.reshaped<Eigen::RowMajor>();
  const detail::LinkedGaps linked(links, entries, prior);
  CHECK(linked.log_det() == Approx(gaps.log_det()).epsilon(1e-12));
  CHECK((linked.draw(PanelGaps::Vector::Unit(count, 3), zero) - mean).norm() < 1e-14);
  CHECK((linked.covariances().first - found.variances).norm() < 1e-14);
  PanelGaps::Vector left = linked.covariances().second;
  each_pair([&](Size i, Size k, Size a, Size b) { left[a * width + b] -= dense[i][k]; });
  CHECK(left.norm() < 1e-13);

  // The gradient at a unit series is a column of the precision, whose inverse is `dense`.
  PanelGaps::Matrix series = PanelGaps::Matrix::Zero(sites, times);
  series(cells[3] % sites, cells[3] / sites) = 1;
  CHECK(links->gradient(entries, series).dot(mean) == Approx(1));
}

TEST_CASE("sums over the times of a panel are those of plain loops") {
  constexpr Size length = 300;
  PanelGaps::Matrix series(2, length + 1), filtered(1, length);
  for (Size i = 0; i < series.size(); ++i) series.data()[i] = std::sin(static_cast<double>(i * i));
  const auto lagged = [&](Size row, Size t) { return series(row % 2, t + 1 - row / 2); };
  Eigen::VectorXi rows(1), cols(1);
  rows << 1;
  cols << 2;
  const auto sums = detail::paired_sums(series, series, rows, cols, {0, 1, length});
  detail::filter_series({{0, 4}, {0, 1, 2, 3}}, Eigen::VectorXd::LinSpaced(4, 1, 4), series,
                        filtered);
  double later = 0, worst = 0;
  for (Size t = 0; t < length; ++t) {
    later += t > 0 ? lagged(1, t) * lagged(2, t) : 0;
    const double wanted = lagged(0, t) + 2 * lagged(1, t) + 3 * lagged(2, t) + 4 * lagged(3, t);
    worst = std::max(worst, std::abs(filtered(0, t) - wanted));
  }
  CHECK(sums(0, 0) == lagged(1, 0) * lagged(2, 0));
  CHECK(sums(1, 0) == Approx(later));
  CHECK(worst < 1e-14);
  cols << 4;
  CHECK_THROWS_AS(detail::paired_sums(series, series, rows, cols, {0, length}),
                  std::invalid_argument);
}

}  // namespace
}  // namespace spatlat::test
