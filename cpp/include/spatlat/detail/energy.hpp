// The quadratic form x′Σ⁻¹x of an autoregression, as a sum of squares over the sites.
//
// Generalised least squares keeps the squares whose cells are all observed. Those about a small gap
// are kept too, at the values in the gap that make them least, which is to integrate the gap out.
// Squares that cross the grid's edge or a large gap are dropped. Where every weight is positive,
// that loses a little information and never overstates it.
#pragma once

#include <spatlat/detail/covariates.hpp>
#include <spatlat/detail/expansion.hpp>

namespace spatlat::detail {

/// weight × (b · the stencil's columns)²
struct Square {
  Stencil stencil;
  Eigen::VectorXd b;
  double weight;
};

/// For a filter with coefficients b, at unit scale. The first square is of the cell alone. A SAR
/// has one more, its innovation; a CAR one for each pair of neighbours. The stencils do not depend
/// on b.
inline std::vector<Square> squares_of(const Stencil& stencil, const Eigen::VectorXd& b,
                                      bool conditional) {
  if (b.size() != static_cast<Size>(stencil.size()) + 1)
    throw std::invalid_argument("each column needs a coefficient");
  std::vector<Square> out{{{}, Eigen::VectorXd::Ones(1), conditional ? b[0] : 0}};
  if (!conditional) {
    out.push_back({stencil, b, 1});
    return out;
  }
  double spare = b[0];
  for (Size g = 1; g < b.size(); ++g) {
    for (const Index& offset : stencil[g - 1]) {
      spare += (offset == 0).all() ? b[g] : -std::abs(b[g]);
      out[0].weight += b[g];
      if ((offset != 0).any() && !is_earlier(offset))
        out.push_back({{{offset}}, Eigen::Vector2d(1, -1), -b[g]});
    }
  }
  // A sum in place of a difference makes a weight positive, if the cell's own can pay for it.
  for (std::size_t s = 1; s < out.size() && spare >= 0; ++s) {
    if (out[s].weight >= 0) continue;
    out[0].weight += 4 * out[s].weight;
    out[s].weight *= -1;
    out[s].b[1] = 1;
  }
  return out;
}

inline std::vector<Stencil> stencils_of(const std::vector<Square>& squares) {
  std::vector<Stencil> out;
  out.reserve(squares.size());
  for (const Square& square : squares) out.push_back(square.stencil);
  return out;
}

/// Between the variables of the `LaggedProducts` of these squares' stencils.
inline Eigen::MatrixXd observed_form(const std::vector<Square>& squares,
                                     const std::vector<Eigen::MatrixXd>& products) {
  if (products.size() != squares.size()) throw std::invalid_argument("each square needs its sums");
  const Size m = products[0].rows();
  Eigen::MatrixXd out = Eigen::MatrixXd::Zero(m, m);
  for (std::size_t s = 0; s < squares.size(); ++s) {
    const Eigen::VectorXd& b = squares[s].b;
    const Size k = b.size();
    if (products[s].rows() != m * k || products[s].cols() != m * k)
      throw std::invalid_argument("the sums are of another stencil");
    for (Size i = 0; i < m * k; ++i)
      for (Size j = 0; j < m * k; ++j)
        out(i / k, j / k) += squares[s].weight * b[i % k] * products[s](i, j) * b[j % k];
  }
  return out;
}

}  // namespace spatlat::detail
