// Images as the variables of one field in the plane.
#pragma once

#include <spatlat/detail/cross_spectrum.hpp>
#include <spatlat/detail/plane_waves.hpp>

namespace spatlat::detail {

class Stack {
 public:
  /// [layers, cells], or [layers, frequencies].
  using Cube = Eigen::Array<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using Pairs = Eigen::Matrix<int, Eigen::Dynamic, 2, Eigen::RowMajor>;

  /// Band b holds the frequencies from ends[b − 1] up to ends[b], in the order of the waves.
  Stack(PlaneWaves waves, const std::vector<Size>& ends)
      : waves_(std::move(waves)), bands_(static_cast<Size>(ends.size())) {
    if (ends.empty() || ends[0] < 0 || ends.back() != waves_.cells() ||
        !std::is_sorted(ends.begin(), ends.end()))
      throw std::invalid_argument("the bands must cover the frequencies in order");
    const Size most = wave_block * std::max<Size>(8, waves_.cells() / wave_block / 64);
    for (Size band = 0, first = 0; band < bands_; first = ends[band++])
      for (; first < ends[band]; first += most)
        runs_.push_back({band, first, std::min(first + most, ends[band])});
  }

  /// Turns white coefficients into a field with this spectrum.
  void colour(const CrossSpectrum& model, Eigen::Ref<Cube> values) const {
    check(model, values);
    mix(values, model.colour, nullptr);
    each(values, [&](Size t) { waves_.backward(&values(t, 0), model.scale.data()); });
  }

  /// x ← Q x
  void precision(const CrossSpectrum& model, Eigen::Ref<Cube> x) const {
    check(model, x);
    const float* factors = model.inverse_scale.data();
    each(x, [&](Size t) { waves_.forward(&x(t, 0), factors, &x(t, 0)); });
    mix(x, model.whiten, &model.whiten_transposed);
    each(x, [&](Size t) { waves_.backward(&x(t, 0), factors); });
  }

  /// [bands, pairs]: the sums of products of coefficients over their scale. Then, for each
  /// frequency, the squares of the whitened coefficients, summed over the layers with weights.
  [[nodiscard]] std::pair<CrossSpectrum::Table, Eigen::ArrayXf> moments(
      const CrossSpectrum& model, Cube x, const Pairs& pairs, const Eigen::ArrayXf& weights) const {
    check(model, x);
    if (weights.size() != x.rows() ||
        (pairs.array() < 0 || pairs.array() >= static_cast<int>(x.rows())).any())
      throw std::invalid_argument("the pairs and weights must be those of the layers");
    each(x, [&](Size t) { waves_.forward(&x(t, 0), model.inverse_scale.data(), &x(t, 0)); });
    using Table = CrossSpectrum::Table;
    Table parts = Table::Zero(static_cast<Size>(runs_.size()), pairs.rows());
    Eigen::ArrayXf power(x.cols());
    blocks(x, [&](Size run, Size first, Size count, Block& block) {
      instruction_set().products(block.data(), pairs.data(), pairs.rows(), parts.row(run).data());
      model.whiten.run(runs_[run].band, block.data());
      power.segment(first, count) =
          (block.leftCols(count).square().colwise() * weights).colwise().sum();
    });
    Table sums = Table::Zero(bands_, pairs.rows());
    for (Size run = 0; run < parts.rows(); ++run) sums.row(runs_[run].band) += parts.row(run);
    return {std::move(sums), std::move(power)};
  }

  /// Mixes the layers of coefficients, once or twice.
  void mix(Eigen::Ref<Cube> x, const Mixing& one, const Mixing* then) const {
    blocks(x, [&](Size run, Size first, Size count, Block& block) {
      one.run(runs_[run].band, block.data());
      if (then) then->run(runs_[run].band, block.data());
      x.middleCols(first, count) = block.leftCols(count);
    });
  }

  void check(const CrossSpectrum& model, const Eigen::Ref<const Cube>& x) const {
    if (model.bands != bands_ || model.scale.size() != waves_.cells() || x.rows() != model.layers ||
        x.cols() != waves_.cells())
      throw std::invalid_argument("the stack, its waves and its spectrum differ in shape");
  }

  [[nodiscard]] const PlaneWaves& waves() const { return waves_; }

 private:
  struct Run {
    Size band, first, end;
  };
  using Block = Eigen::Array<float, Eigen::Dynamic, wave_block, Eigen::RowMajor>;

  template <class Work>
  static void each(const Eigen::Ref<const Cube>& x, Work&& work) {
    parallel_for(x.rows(), work);
  }

  /// Calls work(run, first, count, block) on a copy of each block of one band's frequencies.
  template <class Work>
  void blocks(const Eigen::Ref<const Cube>& x, Work&& work) const {
    parallel_for(static_cast<Size>(runs_.size()), [&](Size run) {
      Block block(x.rows(), wave_block);
      for (Size first = runs_[run].first; first < runs_[run].end; first += wave_block) {
        const Size count = std::min(wave_block, runs_[run].end - first);
        if (count == wave_block) {
          block = x.middleCols<wave_block>(first);
        } else {
          block.setZero();
          block.leftCols(count) = x.middleCols(first, count);
        }
        work(run, first, count, block);
      }
    });
  }

  PlaneWaves waves_;
  Size bands_;
  std::vector<Run> runs_;
};

}  // namespace spatlat::detail
