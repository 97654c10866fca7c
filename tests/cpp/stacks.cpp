#include <numeric>
#include <spatlat/detail/stack_gaps.hpp>

#include "support.hpp"

namespace {

using spatlat::Size;
using namespace spatlat::detail;

PlaneWaves in_order(Size rows, Size cols) {
  std::vector<int> order(rows * cols);
  std::iota(order.begin(), order.end(), 0);
  return {rows, cols, order};
}

double cosine(Size k, Size i, Size n) {
  const auto size = static_cast<double>(n);
  return std::sqrt((k == 0 ? 1 : 2) / size) *
         std::cos(static_cast<double>(EIGEN_PI) * static_cast<double>(k * (2 * i + 1)) / 2 / size);
}

}  // namespace

TEST_CASE("cosine transforms equal their sums, and invert") {
  for (const auto& [rows, cols] : {std::pair<Size, Size>{1, 8}, {35, 6}, {9, 40}}) {
    const PlaneWaves waves = in_order(rows, cols);
    const Eigen::ArrayXf image = Eigen::ArrayXf::Random(rows * cols), ones = image * 0 + 1;
    Eigen::ArrayXf found = image;
    waves.forward(image.data(), ones.data(), found.data());
    for (Size k = 0; k < found.size(); k += 7) {
      double sum = 0;
      for (Size i = 0; i < image.size(); ++i)
        sum += image[i] * cosine(k / cols, i / cols, rows) * cosine(k % cols, i % cols, cols);
      CHECK(std::abs(found[k] - sum) < 1e-5);
    }
    waves.backward(found.data(), ones.data());
    CHECK((found - image).abs().maxCoeff() < 1e-5);
  }
  CHECK_THROWS_AS(in_order(11, 4), std::invalid_argument);
}

TEST_CASE("a gap in a white layer is its regression on the layer that sees it") {
  CrossSpectrum::Parents parents(2, 1);
  parents << -1, 0;
  using Table = CrossSpectrum::Table;
  const Table slopes = Table::Constant(1, 2, 0.8), deviations = Table::Ones(1, 2);
  const CrossSpectrum fine(parents, slopes, deviations, Eigen::ArrayXf::Ones(120));
  const CrossSpectrum coarse(parents, slopes, deviations, Eigen::ArrayXf::Ones(30));
  std::vector<StackGaps::Taper> tapers{StackGaps::Taper::Zero(2, 120),
                                       StackGaps::Taper::Zero(2, 30)};
  tapers[0].row(1).segment(30, 50) = 200;
  const StackGaps gaps({{in_order(10, 12), {120}}, {in_order(5, 6), {30}}}, tapers);
  Stack::Cube x = Stack::Cube::Random(2, 120), expected = x;
  expected.row(1).segment(30, 50) = 0.8F * x.row(0).segment(30, 50);
  CHECK(gaps.fill(fine, {&fine, &coarse}, x, nullptr, {50, 1e-5}).error <= 1e-5);
  CHECK((x - expected).abs().maxCoeff() < 1e-4);
}
