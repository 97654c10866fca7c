// Evaluates a spectrum's filters on a run of consecutive nodes of a frequency rule.
#pragma once

#include <complex>
#include <map>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/filter.hpp>
#include <spatlat/frequencies.hpp>

namespace spatlat::detail {

/// exp(i k ω) on each axis's nodes, for every k that the spectrum uses.
class PhaseTables {
 public:
  struct Phase {
    Eigen::ArrayXd cos, sin;
  };
  /// Offsets of one group that agree on the last axis: one multiple of a phase along a row.
  struct Term {
    Size parameter;
    const Phase* last;
    std::vector<std::vector<const Phase*>> outer;  // [offset][axis]
    double sign;
  };

  PhaseTables(const Spectrum& spectrum, const FrequencyRule& rule) : phases_(rule.size()) {
    const auto last = static_cast<Size>(rule.size()) - 1;
    Size parameter = 0;
    for (const Filter& filter : spectrum) {
      bounds(filter.stencil, last + 1);
      for (const Offsets& group : filter.stencil) {
        std::map<Size, Term> by_last;
        for (const Index& offset : group) {
          const Term fresh{parameter, phase(rule, last, offset[last]), {}, filter.sign};
          auto& outer = by_last.try_emplace(offset[last], fresh).first->second.outer.emplace_back();
          for (Size axis = 0; axis < last; ++axis) outer.push_back(phase(rule, axis, offset[axis]));
        }
        for (auto& entry : by_last) terms.push_back(std::move(entry.second));
        ++parameter;
      }
    }
  }

  std::vector<Term> terms;

 private:
  const Phase* phase(const FrequencyRule& rule, Size axis, Size k) {
    auto [entry, added] = phases_[axis].try_emplace(k);
    if (!added) return &entry->second;
    if (const auto mirror = phases_[axis].find(-k); k != 0 && mirror != phases_[axis].end()) {
      entry->second = {mirror->second.cos, -mirror->second.sin};
    } else {
      const Eigen::ArrayXd angle = static_cast<double>(k) * rule[axis].nodes;
      entry->second = {angle.cos(), angle.sin()};
    }
    return &entry->second;
  }

  std::vector<std::map<Size, Phase>> phases_;
};

class FrequencyBlock {
 public:
  static constexpr Size capacity = 512;

  FrequencyBlock(const Spectrum& spectrum, const FrequencyRule& rule, const PhaseTables& tables)
      : spectrum_(spectrum), rule_(rule), tables_(tables), shape_(shape_of(rule)) {}

  Eigen::ArrayXd weight;                 // [nodes]
  Eigen::ArrayXd density;                // [nodes] S
  Eigen::ArrayXXd re, im;                // [nodes, parameters] ∂ log F / ∂θ
  Eigen::ArrayXXd filter_re, filter_im;  // [nodes, filters] F

  /// Fills the arrays above for nodes begin … end − 1, counted in row-major order.
  void evaluate(const Eigen::VectorXd& theta, Size begin, Size end) {
    sum_groups(theta.size(), begin, end);
    density.setOnes(end - begin);
    filter_re.resize(end - begin, static_cast<Size>(spectrum_.size()));
    filter_im.resize(end - begin, filter_re.cols());
    Size first = 0;
    for (Size f = 0; f < filter_re.cols(); ++f) {
      const Filter& filter = spectrum_[f];
      auto a = filter_re.col(f), b = filter_im.col(f);
      a.setOnes();
      b.setZero();
      for (Size g = first; g < first + filter.size(); ++g) {
        a += theta[g] * re.col(g);
        b += theta[g] * im.col(g);
      }
      inverse_ = (a.square() + b.square()).inverse();
      for (Size g = first; g < first + filter.size(); ++g) {
        spare_ = (re.col(g) * a + im.col(g) * b) * inverse_;
        im.col(g) = (im.col(g) * a - re.col(g) * b) * inverse_;
        re.col(g) = spare_;
      }
      if (filter.power == -2)
        density *= inverse_;
      else if (filter.power == 2)
        density *= a.square() + b.square();
      else if (filter.power == -1)
        density *= inverse_.sqrt();
      else
        density *= inverse_.pow(-filter.power / 2);
      first += filter.size();
    }
  }

 private:
  // Leaves ∂F/∂θ in re and im.
  void sum_groups(Size parameters, Size begin, Size end) {
    const Size last = shape_.size() - 1;
    weight.resize(end - begin);
    re.setZero(end - begin, parameters);
    im.setZero(end - begin, parameters);
    for (Size node = begin; node < end;) {
      const Index at = unravel(node, shape_);
      const Size length = std::min(end - node, shape_[last] - at[last]);
      double outer_weight = 1;
      for (Size axis = 0; axis < last; ++axis) outer_weight *= rule_[axis].weights[at[axis]];
      weight.segment(node - begin, length) =
          outer_weight * rule_[last].weights.segment(at[last], length);
      for (const PhaseTables::Term& term : tables_.terms) {
        std::complex<double> scale = 0;
        for (const auto& phases : term.outer) {
          std::complex<double> z = term.sign;
          for (Size axis = 0; axis < last; ++axis)
            z *= std::complex<double>(phases[axis]->cos[at[axis]], phases[axis]->sin[at[axis]]);
          scale += z;
        }
        const auto cos = term.last->cos.segment(at[last], length);
        const auto sin = term.last->sin.segment(at[last], length);
        re.col(term.parameter).segment(node - begin, length) +=
            scale.real() * cos - scale.imag() * sin;
        im.col(term.parameter).segment(node - begin, length) +=
            scale.real() * sin + scale.imag() * cos;
      }
      node += length;
    }
  }

  const Spectrum& spectrum_;
  const FrequencyRule& rule_;
  const PhaseTables& tables_;
  Index shape_;
  Eigen::ArrayXd inverse_, spare_;
};

}  // namespace spatlat::detail
