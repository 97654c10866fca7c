// The orthonormal cosine transform of an image, with its frequencies in an order of the caller's.
#pragma once

#include <array>
#include <cmath>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/row_kernels.hpp>
#include <utility>
#include <vector>

namespace spatlat::detail {

/// The least length, from `length` up, whose prime factors are at most 7.
inline Size smooth_length(Size length) {
  for (length = std::max<Size>(length, 1);; ++length) {
    Size rest = length;
    for (const Size prime : {2, 3, 5, 7})
      while (rest % prime == 0) rest /= prime;
    if (rest == 1) return length;
  }
}

class PlaneWaves {
 public:
  /// Coefficient k is that of the frequency at `order[k]`, in row-major order.
  PlaneWaves(Size rows, Size cols, std::vector<int> order)
      : down_(rows), across_(cols), order_(std::move(order)) {
    std::vector<bool> met(order_.size());
    for (const int k : order_)
      if (k >= 0 && k < cells()) met[k] = true;
    if (cells() != rows * cols || std::count(met.begin(), met.end(), true) != cells())
      throw std::invalid_argument("the order must hold each frequency once");
  }

  [[nodiscard]] std::array<Size, 2> shape() const { return {down_.length, across_.length}; }
  [[nodiscard]] Size cells() const { return static_cast<Size>(order_.size()); }

  /// Coefficients, each times its factor. The two arrays may be one.
  void forward(const float* image, const float* factors, float* out) const {
    float *plane = scratch(), *turned = plane + cells();
    both_axes(false, image, turned, plane);
    for (Size k = 0; k < cells(); ++k) out[k] = plane[order_[k]] * factors[k];
  }

  /// The transpose of `forward`, in place.
  void backward(float* values, const float* factors) const {
    float *plane = scratch(), *turned = plane + cells();
    for (Size k = 0; k < cells(); ++k) plane[order_[k]] = values[k] * factors[k];
    both_axes(true, plane, turned, values);
  }

 private:
  struct Axis {
    Size length;
    std::vector<float> roots, turns;

    explicit Axis(Size n) : length(n) {
      if (n != smooth_length(n)) throw std::invalid_argument("a length has a large prime factor");
      const auto size = static_cast<double>(n);
      for (Size k = 0; k < n; ++k) {
        const double angle = -2 * static_cast<double>(EIGEN_PI) * static_cast<double>(k) / size;
        const double scale = std::sqrt((k == 0 ? 1 : 2) / size) / 2;
        for (const double x : {std::cos(angle), std::sin(angle)})
          roots.push_back(static_cast<float>(x));
        for (const double x : {std::cos(angle / 4), std::sin(angle / 4)})
          turns.push_back(static_cast<float>(scale * x));
      }
    }
    [[nodiscard]] CosinePlan plan() const { return {length, roots.data(), turns.data()}; }
  };

  /// Two planes, and then room for the kernel. Each thread keeps its own.
  [[nodiscard]] float* scratch() const {
    thread_local std::vector<float> room;
    const Size longest = std::max(down_.length, across_.length);
    room.resize(2 * cells() + (longest + 1) * 8 * max_lanes);
    return room.data();
  }

  void both_axes(bool inverse, const float* from, float* turned, float* to) const {
    float* room = turned + cells();
    room += (lane_alignment - reinterpret_cast<std::uintptr_t>(room) % lane_alignment) / 4;
    instruction_set().cosines(down_.plan(), inverse, from, across_.length, turned, room);
    instruction_set().cosines(across_.plan(), inverse, turned, down_.length, to, room);
  }

  Axis down_, across_;
  std::vector<int> order_;
};

}  // namespace spatlat::detail
