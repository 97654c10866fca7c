#include <spatlat/periodogram.hpp>

int main() {
  const double cells[] = {1, -1, 1, -1};
  const auto power =
      spatlat::periodogram(spatlat::View<double>(cells, spatlat::make_index({4})), 0);
  return power.isApprox(Eigen::Array3d(0, 0, 4)) ? 0 : 1;
}
