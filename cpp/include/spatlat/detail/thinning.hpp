// The sampling variance that scattered gaps add to an autoregression's score.
//
// The score is an average of local terms, and a term counts only where all its cells are observed.
// Take each cell as observed with probability q, independently. Two terms that share o cells are
// then present together q^(−o) times more often than two that share none.
#pragma once

#include <spatlat/detail/validity.hpp>

namespace spatlat::detail {

/// Adds (left[p] · x)(right · x) to entry p of the score, where x holds the values at `cells`.
struct ScoreTerm {
  std::vector<Size> cells;  // distinct, as steps in a table of autocovariances
  Eigen::MatrixXd left;     // [parameters, cells]
  Eigen::VectorXd right;    // [cells]
};

/// The terms at sigma2 = 1: one for a SAR, and one for each lag of a CAR.
inline std::vector<ScoreTerm> score_terms(const Filter& filter, const Eigen::VectorXd& phi,
                                          const Index& strides) {
  const Size p = phi.size();
  const bool conditional = filter.power == -1;
  Size size = 1;
  for (const Offsets& group : filter.stencil)
    size += conditional ? 0 : static_cast<Size>(group.size());
  std::vector<ScoreTerm> terms{
      {{0}, Eigen::MatrixXd::Zero(p + 1, size), Eigen::VectorXd::Ones(size)}};
  terms[0].left(p, 0) = -1;
  for (Size g = 0; g < p; ++g) {
    for (const Index& offset : filter.stencil[g]) {
      const Size step = (offset * strides).sum();
      if (!conditional) {
        const auto at = static_cast<Size>(terms[0].cells.size());
        terms[0].cells.push_back(step);
        terms[0].left(g, at) = -2;
        terms[0].left(p, at) = phi[g];
        terms[0].right[at] = -phi[g];
      } else if (step > 0) {
        terms.push_back({{0, step}, Eigen::MatrixXd::Zero(p + 1, 2), Eigen::VectorXd::Zero(2)});
        terms.back().left(g, 0) = -2;
        terms.back().left(p, 0) = 2 * phi[g];
        terms.back().right[1] = 1;
      }
    }
  }
  return terms;
}

/// Adds the excess covariance of term t with term u moved by `shift`.
inline void add_overlap(const ScoreTerm& t, const ScoreTerm& u, Size shift, const double* lag_zero,
                        double coverage, Eigen::MatrixXd& total) {
  const Size count = total.rows();
  // Covariances of each of u's cells with t's left and right sums, and then of u's own sums.
  Eigen::MatrixXd lefts = Eigen::MatrixXd::Zero(count, u.right.size());
  Eigen::VectorXd rights = Eigen::VectorXd::Zero(u.right.size());
  double excess = 1;
  for (Size b = 0; b < u.right.size(); ++b) {
    for (Size a = 0; a < t.right.size(); ++a) {
      const Size lag = u.cells[b] + shift - t.cells[a];
      if (lag == 0) excess /= coverage;
      for (Size i = 0; i < count; ++i) lefts(i, b) += lag_zero[lag] * t.left(i, a);
      rights[b] += lag_zero[lag] * t.right[a];
    }
  }
  const double right_right = rights.dot(u.right);
  for (Size i = 0; i < count; ++i) {
    double left_right = 0;
    for (Size b = 0; b < rights.size(); ++b) left_right += lefts(i, b) * u.right[b];
    for (Size b = 0; b < rights.size(); ++b) {
      const double weight = (excess - 1) * (lefts(i, b) * right_right + left_right * rights[b]);
      for (Size j = 0; j < count; ++j) total(i, j) += weight * u.left(j, b);
    }
  }
}

/// What gaps add to N Cov(score), where N counts observed and missing sites alike. `lag_zero`
/// points into a table of autocovariances that reaches twice as far as the terms span.
inline Eigen::MatrixXd thinning_variance(const std::vector<ScoreTerm>& terms,
                                         const double* lag_zero, double coverage) {
  Eigen::MatrixXd total = Eigen::MatrixXd::Zero(terms[0].left.rows(), terms[0].left.rows());
  std::vector<Size> shifts;
  for (const ScoreTerm& t : terms) {
    for (const ScoreTerm& u : terms) {
      shifts.clear();
      for (const Size a : t.cells)
        for (const Size b : u.cells)
          if (std::find(shifts.begin(), shifts.end(), a - b) == shifts.end())
            shifts.push_back(a - b);
      for (const Size shift : shifts) add_overlap(t, u, shift, lag_zero, coverage, total);
    }
  }
  return total;
}

}  // namespace spatlat::detail
