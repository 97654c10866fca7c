// The missing cells of a stack given the rest, by conjugate gradients on their precision.
#pragma once

#include <spatlat/detail/resampling.hpp>
#include <spatlat/detail/stack.hpp>

namespace spatlat::detail {

/// The preconditioner is a sum of covariances, each for a range of scales and on a grid that suits
/// it. A taper keeps the larger scales away from observed cells, which would pin them down.
class StackGaps {
 public:
  using Cube = Stack::Cube;
  using Taper = Eigen::Array<std::uint8_t, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using Spectra = std::vector<const CrossSpectrum*>;

  /// The grids run from fine to coarse, and tapers[l] lies on grid l, between it and the next.
  /// The first taper is positive at the missing cells alone.
  StackGaps(std::vector<Stack> grids, std::vector<Taper> tapers)
      : grids_(std::move(grids)), tapers_(std::move(tapers)) {
    if (grids_.empty() || tapers_.size() != grids_.size())
      throw std::invalid_argument("each grid needs a taper");
    for (std::size_t l = 0; l < grids_.size(); ++l) {
      if (tapers_[l].rows() != tapers_[0].rows() || tapers_[l].cols() != grids_[l].waves().cells())
        throw std::invalid_argument("a taper must have the shape of its stack");
      if (l > 0) between_.emplace_back(grids_[l - 1].waves().shape(), grids_[l].waves().shape());
    }
    gaps_ = (tapers_[0] > 0).rowwise().count();
  }

  struct Progress {
    int steps;
    double error;  // a root mean square, roughly in conditional deviations
  };

  /// Moves the missing cells of x to their conditional mean or, given white `noise` for each
  /// coefficient, to a conditional draw. `guides` holds the preconditioner's spectrum on each grid.
  Progress fill(const CrossSpectrum& model, const Spectra& guides, Eigen::Ref<Cube> x,
                const float* noise, Progress limit) const {
    const Stack& stack = grids_[0];
    stack.check(model, x);
    if (guides.size() != grids_.size() || x.rows() != gaps_.size())
      throw std::invalid_argument("each grid needs a guide, and each layer a taper");
    std::vector<Cube> r, q;  // on each grid: the residual, and an operator's answer
    for (std::size_t l = 0; l < grids_.size(); ++l) {
      r.emplace_back(Cube::Zero(x.rows(), tapers_[l].cols()));
      q.emplace_back(Cube::Zero(x.rows(), tapers_[l].cols()));
      grids_[l].check(*guides[l], r[l]);
    }
    Cube p = r[0];
    const float* factors = model.inverse_scale.data();
    const auto to_gaps = [&] {
      return over_gaps(q[0], [&](Size t) {
        stack.waves().backward(&q[0](t, 0), factors);
        return masked_product(q[0], p, t);
      });
    };
    parallel_for(x.rows(), [&](Size t) { stack.waves().forward(&x(t, 0), factors, &q[0](t, 0)); });
    stack.mix(q[0], model.whiten, nullptr);
    if (noise) q[0] -= Eigen::Map<const Cube>(noise, x.rows(), x.cols());
    stack.mix(q[0], model.whiten_transposed, nullptr);
    to_gaps();
    r[0] = -q[0];
    const auto count = static_cast<double>(std::max<Size>(gaps_.sum(), 1));
    double last = 1;
    for (Progress now{0, 0};; ++now.steps) {
      if (poll_interrupt) poll_interrupt();
      const double size = precondition(guides, r, q, 0);
      now.error = std::sqrt(std::abs(size) / count);
      if (!(now.error > limit.error) || now.steps >= limit.steps) return now;
      const auto keep = static_cast<float>(size / std::exchange(last, size));
      over_gaps(q[0], [&](Size t) {
        p.row(t) = q[0].row(t) + keep * p.row(t);
        stack.waves().forward(&p(t, 0), factors, &q[0](t, 0));
        return 0.0;
      });
      stack.mix(q[0], model.whiten, &model.whiten_transposed);
      const auto step = static_cast<float>(last / to_gaps());
      if (step <= 0 || !std::isfinite(step)) return now;
      over_gaps(q[0], [&](Size t) {
        x.row(t) += step * p.row(t);
        r[0].row(t) -= step * q[0].row(t);
        return 0.0;
      });
    }
  }

 private:
  /// The sum of work(t) over the layers that have gaps. The other layers of `answer` become zero.
  template <class Work>
  double over_gaps(Cube& answer, Work&& work) const {
    return parallel_sum(gaps_.size(), 0.0, [&](Size t) {
      if (gaps_[t] > 0) return work(t);
      answer.row(t) = 0;
      return 0.0;
    });
  }

  /// q[l] from r[l], by way of the coarser grids. On the finest it returns their product.
  // NOLINTNEXTLINE(misc-no-recursion)
  double precondition(const Spectra& guides, std::vector<Cube>& r, std::vector<Cube>& q,
                      std::size_t l) const {
    const PlaneWaves& waves = grids_[l].waves();
    const bool coarser = l < between_.size();
    over_gaps(q[l], [&](Size t) {
      waves.forward(&r[l](t, 0), guides[l]->scale.data(), &q[l](t, 0));
      if (coarser) between_[l].coarsen(&r[l](t, 0), &tapers_[l](t, 0), &r[l + 1](t, 0));
      return 0.0;
    });
    grids_[l].mix(q[l], guides[l]->colour_transposed, &guides[l]->colour);
    if (coarser) precondition(guides, r, q, l + 1);
    return over_gaps(q[l], [&](Size t) {
      waves.backward(&q[l](t, 0), guides[l]->scale.data());
      if (coarser) between_[l].refine(&q[l + 1](t, 0), &tapers_[l](t, 0), &q[l](t, 0));
      return l == 0 ? masked_product(q[0], r[0], t) : 0.0;
    });
  }

  /// Sets a layer's observed cells to zero, and returns its product with that of `other`.
  double masked_product(Cube& cube, const Cube& other, Size t) const {
    const std::uint8_t* taper = &tapers_[0](t, 0);
    float* values = &cube(t, 0);
    double total = 0;
    for (Size first = 0; first < cube.cols(); first += 1024) {
      const Size length = std::min<Size>(1024, cube.cols() - first);
      for (Size i = first; i < first + length; ++i) values[i] = taper[i] > 0 ? values[i] : 0;
      total += (cube.row(t).segment(first, length) * other.row(t).segment(first, length)).sum();
    }
    return total;
  }

  std::vector<Stack> grids_;
  std::vector<Taper> tapers_;
  std::vector<Resampling> between_;
  Eigen::Array<Size, Eigen::Dynamic, 1> gaps_;
};

}  // namespace spatlat::detail
