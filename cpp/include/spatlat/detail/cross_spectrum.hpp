// The covariance of a stack of images. In each band of frequencies, a layer's coefficient is a
// regression on those of a few earlier layers, so the cost is linear in the number of layers.
#pragma once

#include <spatlat/detail/row_kernels.hpp>
#include <spatlat/lattice.hpp>
#include <vector>

namespace spatlat::detail {

/// Steps that each replace one row of a block by a combination of its rows.
class Mixing {
 public:
  explicit Mixing(Size bands) : weights_(bands) {}

  /// Adds weight(band) times a row to the next step.
  template <class Weight>
  void add(Size source, Weight&& weight) {
    sources_.push_back(static_cast<int>(source));
    for (std::size_t band = 0; band < weights_.size(); ++band)
      weights_[band].push_back(static_cast<float>(weight(static_cast<Size>(band))));
  }

  void write(Size target) { steps_.push_back({target, static_cast<Size>(sources_.size())}); }

  void run(Size band, float* block) const {
    const auto combine = instruction_set().combine;
    Size first = 0;
    for (const auto [target, end] : steps_) {
      combine(block, target, sources_.data() + first, weights_[band].data() + first, end - first);
      first = end;
    }
  }

 private:
  struct Step {
    Size target, end;
  };
  std::vector<Step> steps_;
  std::vector<int> sources_;
  std::vector<std::vector<float>> weights_;
};

/// The precision at a frequency is L′L / scale², where row t of L takes a layer's regression on
/// its parents away and divides by its deviation.
struct CrossSpectrum {
  using Parents = Eigen::Matrix<int, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using Table = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  Size layers, bands;
  Eigen::ArrayXf scale, inverse_scale;                          // for each frequency
  Mixing whiten, whiten_transposed, colour, colour_transposed;  // L, L′, L⁻¹ and L⁻ᵀ

  /// parents[t, k] is below t, or −1 for none. slopes[band, t · parents + k]; deviations[band, t].
  CrossSpectrum(const Parents& parents, const Table& slopes, const Table& deviations,
                Eigen::ArrayXf scales)
      : layers(parents.rows()),
        bands(deviations.rows()),
        scale(std::move(scales)),
        inverse_scale(scale.inverse()),
        whiten(bands),
        whiten_transposed(bands),
        colour(bands),
        colour_transposed(bands) {
    if (slopes.rows() != bands || slopes.cols() != parents.size() || deviations.cols() != layers)
      throw std::invalid_argument("the slopes and deviations do not fit the parents");
    if (!(deviations.array() > 0).all() || !(scale > 0).all() || !slopes.allFinite())
      throw std::invalid_argument("deviations and scales must be positive, and slopes finite");
    struct Link {
      Size layer, slope;
    };
    std::vector<std::vector<Link>> up(layers), down(layers);
    for (Size t = 0; t < layers; ++t)
      for (Size k = 0; k < parents.cols(); ++k) {
        if (parents(t, k) >= t) throw std::invalid_argument("a parent must come before its child");
        if (parents(t, k) < 0) continue;
        up[t].push_back({parents(t, k), t * parents.cols() + k});
        down[parents(t, k)].push_back({t, t * parents.cols() + k});
      }
    const auto& sd = deviations;
    for (Size t = 0; t < layers; ++t) {
      whiten_transposed.add(t, [&](Size b) { return 1 / sd(b, t); });
      for (const Link x : down[t])
        whiten_transposed.add(x.layer,
                              [&](Size b) { return -slopes(b, x.slope) / sd(b, x.layer); });
      whiten_transposed.write(t);
      colour.add(t, [&](Size b) { return sd(b, t); });
      for (const Link x : up[t]) colour.add(x.layer, [&](Size b) { return slopes(b, x.slope); });
      colour.write(t);
    }
    for (Size t = layers - 1; t >= 0; --t) {
      whiten.add(t, [&](Size b) { return 1 / sd(b, t); });
      for (const Link x : up[t])
        whiten.add(x.layer, [&](Size b) { return -slopes(b, x.slope) / sd(b, t); });
      whiten.write(t);
      colour_transposed.add(t, [&](Size b) { return sd(b, t); });
      for (const Link x : down[t])
        colour_transposed.add(
            x.layer, [&](Size b) { return slopes(b, x.slope) * sd(b, t) / sd(b, x.layer); });
      colour_transposed.write(t);
    }
  }
};

}  // namespace spatlat::detail
