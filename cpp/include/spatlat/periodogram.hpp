// Periodograms of grids.
#pragma once

#include <cmath>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/fft.hpp>

namespace spatlat {

/// x − mean in row-major order, with zero in the gaps.
template <class T, int D>
Eigen::ArrayXd centred(const View<T, D>& grid, double mean) {
  const View<T> x(grid.data, grid.shape, grid.strides);
  const Size length = x.shape[x.ndim() - 1], stride = x.strides[x.ndim() - 1];
  Eigen::ArrayXd out(x.size());
  constexpr Size grain = 131072;
  detail::parallel_ranges(x.size(), grain, [&](Size begin, Size end) {
    while (begin < end) {
      const T* cell = &x[unravel(begin, x.shape)];
      const Size run = std::min(end - begin, length - begin % length);
      for (Size i = 0; i < run; ++i)
        out[begin + i] = std::isnan(cell[i * stride]) ? 0 : cell[i * stride] - mean;
      begin += run;
    }
  });
  return out;
}

/// |DFT(x − mean)|² / N on half_shape(shape), with zero in the gaps. White noise on a complete grid
/// has its variance as the expected value.
template <class T, int D>
Eigen::ArrayXd periodogram(const View<T, D>& grid, double mean) {
  return real_fft(centred(grid, mean), grid.shape).abs2() / static_cast<double>(grid.size());
}

}  // namespace spatlat
