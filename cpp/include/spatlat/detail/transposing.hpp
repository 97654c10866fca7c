// The step between the passes of a Fourier transform that goes an axis at a time.
#pragma once

#include <algorithm>
#include <complex>
#include <spatlat/lattice.hpp>
#include <type_traits>

namespace spatlat::detail {

/// to[j, i] = from[i, j] for a block of `rows` by `columns`; or, if `to` is real, |from[i, j]|².
/// The strides are those between rows.
template <class T>
void lay_across(const std::complex<double>* from, Size from_stride, Size rows, Size columns, T* to,
                Size to_stride) {
  constexpr Size band = 32;  // rows that are read side by side
  for (Size first = 0; first < rows; first += band) {
    const Size last = std::min(rows, first + band);
    for (Size j = 0; j < columns; ++j) {
      for (Size i = first; i < last; ++i) {
        const std::complex<double> z = from[i * from_stride + j];
        if constexpr (std::is_same_v<T, double>)
          to[j * to_stride + i] = z.real() * z.real() + z.imag() * z.imag();
        else
          to[j * to_stride + i] = z;
      }
    }
  }
}

}  // namespace spatlat::detail
