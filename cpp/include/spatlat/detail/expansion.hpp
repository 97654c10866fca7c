// An autoregression's filter and inverse spectrum as finite sums.
#pragma once

#include <spatlat/detail/validity.hpp>
#include <utility>

namespace spatlat::detail {

inline bool precedes(const Index& a, const Index& b) { return is_earlier(a - b); }

/// The offsets of each group in turn.
inline Offsets joined(const Stencil& stencil) {
  Offsets out;
  for (const Offsets& group : stencil) out.insert(out.end(), group.begin(), group.end());
  return out;
}

/// The distinct offsets, in row-major order.
inline Offsets distinct(Offsets offsets) {
  const auto same = [](const Index& a, const Index& b) { return (a == b).all(); };
  std::stable_sort(offsets.begin(), offsets.end(), precedes);
  offsets.erase(std::unique(offsets.begin(), offsets.end(), same), offsets.end());
  return offsets;
}

inline Size position(const Offsets& sorted, const Index& offset) {
  return std::lower_bound(sorted.begin(), sorted.end(), offset, precedes) - sorted.begin();
}

/// Whichever of ±h does not come before the origin.
inline Index forwards(const Index& lag) { return is_earlier(lag) ? Index(-lag) : lag; }

/// 1/S at unit scale is Σ_h a_h cos h·ω, with `a` linear (CAR) or quadratic (SAR) in b.
struct Precision {
  Offsets lags;          // zero first, then one of each ±h
  Eigen::MatrixXd form;  // [lags, columns] or [lags, columns × columns]
};

/// A product of filters multiplied out: P = Σ_c b_c(φ) Σ_{k in column c} exp(i k·ω).
///
/// Column 0 is the cell itself. With one factor the other columns are its groups and b = (1, −φ).
class Expansion {
 public:
  Expansion(std::vector<Stencil> stencils, Size ndim)
      : factors(std::move(stencils)), columns{{Index::Zero(ndim)}}, members_(1) {
    for (const Stencil& factor : factors) multiply(factor, ndim);
    offsets = distinct(joined(columns));
    counts.setZero(size(), static_cast<Size>(offsets.size()));
    for (Size c = 0; c < size(); ++c)
      for (const Index& offset : columns[c]) ++counts(c, position(offsets, offset));
  }

  std::vector<Stencil> factors;
  Size parameters = 0;
  Stencil columns;
  Offsets offsets;         // every one that the filter touches
  Eigen::MatrixXd counts;  // [columns, offsets]: how often each column holds each of them

  [[nodiscard]] Size size() const { return static_cast<Size>(columns.size()); }

  /// b. Here and below, φ may go on to other parameters.
  [[nodiscard]] Eigen::VectorXd coefficients(const Eigen::VectorXd& phi) const {
    if (phi.size() < parameters)
      throw std::invalid_argument("the filter needs one coefficient for each group");
    Eigen::VectorXd b(size());
    for (Size c = 0; c < size(); ++c) b[c] = derivative(phi, c);
    return b;
  }

  /// The filter's coefficient at each of `offsets`.
  [[nodiscard]] Eigen::VectorXd weights(const Eigen::VectorXd& phi) const {
    return counts.transpose().lazyProduct(coefficients(phi));
  }

  /// [columns, 1 + parameters]: b, and then ∂b/∂φ.
  [[nodiscard]] Eigen::MatrixXd with_slopes(const Eigen::VectorXd& phi) const {
    Eigen::MatrixXd out = Eigen::MatrixXd::Zero(size(), 1 + parameters);
    out.col(0) = coefficients(phi);
    for (Size c = 0; c < size(); ++c)
      for (const Size g : members_[c]) out(c, 1 + g) = derivative(phi, c, g);
    return out;
  }

  /// The statistic of the coefficients a, where b = basis a.
  [[nodiscard]] Eigen::MatrixXd project(const Eigen::MatrixXd& statistic,
                                        const Eigen::MatrixXd& basis) const {
    if (statistic.rows() != size() || (statistic.cols() != 1 && statistic.cols() != size()))
      throw std::invalid_argument("the statistic needs a row for each column of the filter");
    Eigen::MatrixXd half = basis.transpose().lazyProduct(statistic);
    if (statistic.cols() == 1) return half;
    return half.lazyProduct(basis);
  }

  /// b'Gb for a square statistic G (SAR), and b'c for a single column c (CAR).
  [[nodiscard]] Jet quadratic(const Eigen::MatrixXd& statistic, const Eigen::VectorXd& phi) const {
    const Eigen::MatrixXd basis = with_slopes(phi), projected = project(statistic, basis);
    Jet jet(parameters);
    jet.value = projected(0, 0);
    jet.gradient = projected.col(0).tail(parameters);
    const bool square = statistic.cols() > 1;
    for (Size c = 0; c < size(); ++c) {
      const double pull = square ? statistic.col(c).dot(basis.col(0)) : statistic(c, 0);
      for (const Size g : members_[c])
        for (const Size h : members_[c])
          if (g != h) jet.hessian(g, h) += pull * derivative(phi, c, g, h);
    }
    if (square) {
      jet.gradient *= 2;
      jet.hessian = 2 * (jet.hessian + projected.bottomRightCorner(parameters, parameters));
    }
    return jet;
  }

  /// The lags of the inverse spectrum: zero first, then one of each ±h.
  [[nodiscard]] Offsets lags(bool conditional) const {
    Offsets out;
    for (const Index& from : conditional ? columns[0] : offsets)
      for (const Index& to : offsets) out.push_back(forwards(to - from));
    return distinct(std::move(out));
  }

  [[nodiscard]] Precision precision(bool conditional) const {
    const Size outer = conditional ? 1 : size();
    Precision out{lags(conditional), {}};
    out.form.setZero(static_cast<Size>(out.lags.size()), outer * size());
    for (Size a = 0; a < outer; ++a)
      for (Size c = 0; c < size(); ++c)
        for (const Index& from : columns[a])
          for (const Index& to : columns[c])
            ++out.form(position(out.lags, forwards(to - from)), a * size() + c);
    return out;
  }

 private:
  void multiply(const Stencil& factor, Size ndim) {
    bounds(factor, ndim);
    const Stencil before = std::exchange(columns, {});
    const std::vector<std::vector<Size>> members = std::exchange(members_, {});
    for (std::size_t c = 0; c < before.size(); ++c) {
      columns.push_back(before[c]);
      members_.push_back(members[c]);
      for (std::size_t g = 0; g < factor.size(); ++g) {
        Offsets& column = columns.emplace_back();
        for (const Index& first : before[c])
          for (const Index& second : factor[g]) column.emplace_back(first + second);
        members_.emplace_back(members[c]).push_back(parameters + static_cast<Size>(g));
      }
    }
    parameters += static_cast<Size>(factor.size());
  }

  /// b_c, differentiated by up to two of the parameters that it holds.
  [[nodiscard]] double derivative(const Eigen::VectorXd& phi, Size c, Size g = -1,
                                  Size h = -1) const {
    double product = 1;
    for (const Size i : members_[c]) product *= i == g || i == h ? -1 : -phi[i];
    return product;
  }

  std::vector<std::vector<Size>> members_;  // b_c is the product of −φ_i over these
};

}  // namespace spatlat::detail
