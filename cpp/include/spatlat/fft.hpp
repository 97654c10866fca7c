// The one place that knows which FFT is used. Define SPATLAT_USE_FFTW and link FFTW (which is GPL)
// to use it; otherwise Eigen's FFT stands in.
#pragma once

#include <complex>
#include <spatlat/lattice.hpp>
#include <vector>

#ifdef SPATLAT_USE_FFTW
#include <fftw3.h>

#include <mutex>
#else
#include <unsupported/Eigen/FFT>
#endif

namespace spatlat {

/// The shape of a real grid's transform: the last axis keeps frequencies 0 … n/2.
inline Index half_shape(Index shape) {
  shape[shape.size() - 1] = shape[shape.size() - 1] / 2 + 1;
  return shape;
}

/// Σ_v x_v exp(−i ω·v) of a row-major grid, on half_shape(shape).
inline Eigen::ArrayXcd real_fft(Eigen::ArrayXd values, const Index& shape) {
  if (shape.size() == 0 || (shape < 1).any() || values.size() != shape.prod())
    throw std::invalid_argument("the values must fill the shape, which must not be empty");
  const Index half = half_shape(shape);
  Eigen::ArrayXcd out(half.prod());
#ifdef SPATLAT_USE_FFTW
  static std::mutex planner;  // FFTW's planner is not thread-safe
  const Index from = row_major_strides(shape), to = row_major_strides(half);
  std::vector<fftw_iodim64> dims;
  for (Size axis = 0; axis < shape.size(); ++axis)
    dims.push_back({shape[axis], from[axis], to[axis]});
  std::unique_lock<std::mutex> lock(planner);
  fftw_plan plan = fftw_plan_guru64_dft_r2c(
      static_cast<int>(dims.size()), dims.data(), 0, nullptr, values.data(),
      reinterpret_cast<fftw_complex*>(out.data()), FFTW_ESTIMATE);
  lock.unlock();
  fftw_execute(plan);
  lock.lock();
  fftw_destroy_plan(plan);
#else
  Eigen::FFT<double> fft;
  const Size last = shape.size() - 1;
  std::vector<std::complex<double> > line, image;
  const auto transform = [&] {
    image = line;
    if (line.size() > 1) fft.fwd(image, line);  // Eigen cannot transform a single value
  };
  for (Size row = 0; row < values.size() / shape[last]; ++row) {
    line.assign(values.data() + row * shape[last], values.data() + (row + 1) * shape[last]);
    transform();
    std::copy_n(image.begin(), half[last], out.data() + row * half[last]);
  }
  const Index strides = row_major_strides(half);
  for (Size axis = 0; axis < last; ++axis) {
    Box starts = box_of(half);
    starts.hi[axis] = 1;
    line.resize(half[axis]);
    starts.for_each([&](const Index& site) {
      std::complex<double>* first = out.data() + (site * strides).sum();
      for (Size i = 0; i < half[axis]; ++i) line[i] = first[i * strides[axis]];
      transform();
      for (Size i = 0; i < half[axis]; ++i) first[i * strides[axis]] = image[i];
    });
  }
#endif
  return out;
}

}  // namespace spatlat
