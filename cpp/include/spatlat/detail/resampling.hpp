// Between an image and a coarser one of the same extent, by cubic B-splines.
#pragma once

#include <array>
#include <cmath>
#include <spatlat/lattice.hpp>
#include <vector>

namespace spatlat::detail {

/// `refine` nearly keeps the size of a slow wave's orthonormal coefficient, and `coarsen` is its
/// transpose. Each weights the fine image by a taper, in 255ths.
class Resampling {
 public:
  Resampling(const std::array<Size, 2>& fine, const std::array<Size, 2>& coarse)
      : down_(taps(fine[0], coarse[0], 1.0 / 255)),
        across_(taps(fine[1], coarse[1], 1)),
        cols_(fine[1]),
        coarse_(coarse) {}

  void coarsen(const float* fine, const std::uint8_t* taper, float* coarse) const {
    Eigen::ArrayXXf half = Eigen::ArrayXXf::Zero(cols_, coarse_[0]);
    Eigen::ArrayXf row(cols_);
    for (const Taps& taps : down_) {
      for (Size j = 0; j < cols_; ++j) row[j] = fine[j] * static_cast<float>(taper[j]);
      for (int k = 0; k < 4; ++k) half.col(taps.at[k]) += taps.weight[k] * row;
      fine += cols_;
      taper += cols_;
    }
    const Eigen::ArrayXXf turned = half.transpose();
    Eigen::ArrayXXf small = Eigen::ArrayXXf::Zero(coarse_[0], coarse_[1]);
    for (Size j = 0; j < cols_; ++j)
      for (int k = 0; k < 4; ++k)
        small.col(across_[j].at[k]) += across_[j].weight[k] * turned.col(j);
    Eigen::Map<Eigen::ArrayXXf>(coarse, coarse_[1], coarse_[0]) = small.transpose();
  }

  /// Adds to the fine image.
  void refine(const float* coarse, const std::uint8_t* taper, float* fine) const {
    const Eigen::ArrayXXf small =
        Eigen::Map<const Eigen::ArrayXXf>(coarse, coarse_[1], coarse_[0]).transpose();
    Eigen::ArrayXXf turned(coarse_[0], cols_);
    for (Size j = 0; j < cols_; ++j) across_[j].blend(small, turned.col(j));
    const Eigen::ArrayXXf half = turned.transpose();
    Eigen::ArrayXf row(cols_);
    for (const Taps& taps : down_) {
      taps.blend(half, row);
      for (Size j = 0; j < cols_; ++j) fine[j] += row[j] * static_cast<float>(taper[j]);
      fine += cols_;
      taper += cols_;
    }
  }

 private:
  struct Taps {
    std::array<Size, 4> at;
    std::array<float, 4> weight;

    void blend(const Eigen::ArrayXXf& from, Eigen::Ref<Eigen::ArrayXf> to) const {
      to = weight[0] * from.col(at[0]) + weight[1] * from.col(at[1]) + weight[2] * from.col(at[2]) +
           weight[3] * from.col(at[3]);
    }
  };

  /// The coarse image is reflected at its edges.
  static std::vector<Taps> taps(Size fine, Size coarse, double factor) {
    const double ratio = static_cast<double>(coarse) / static_cast<double>(fine);
    std::vector<Taps> all(fine);
    for (Size i = 0; i < fine; ++i) {
      const double place = (static_cast<double>(i) + 0.5) * ratio - 0.5;
      for (int k = 0; k < 4; ++k) {
        const double knot = std::floor(place) + k - 1, x = std::abs(place - knot);
        const double height = x < 1 ? 4 - 3 * x * x * (2 - x) : std::pow(2 - x, 3);
        const Size turn = (static_cast<Size>(knot) + 4 * coarse) % (2 * coarse);
        all[i].at[k] = std::min(turn, 2 * coarse - 1 - turn);
        all[i].weight[k] = static_cast<float>(height / 6 * std::sqrt(ratio) * factor);
      }
    }
    return all;
  }

  std::vector<Taps> down_, across_;
  Size cols_;
  std::array<Size, 2> coarse_;
};

}  // namespace spatlat::detail
