// The gaps of a vector autoregression, against the inverse of their whole precision matrix.
#include <spatlat/detail/panel_gaps.hpp>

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
}

}  // namespace
}  // namespace spatlat::test
