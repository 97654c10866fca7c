// The sampling variance that scattered gaps add to an autoregression's score.
//
// The score is an average of local terms, and a term counts only where all its cells are observed.
// Take each cell as observed with probability q, independently. Two terms that share o cells are
// then present together q^(−o) times more often than two that share none.
#pragma once

#include <spatlat/detail/expansion.hpp>

namespace spatlat::detail {

/// Adds (left[p] · x)(right · x) to entry p of the score, where x holds the values at `cells`.
struct ScoreTerm {
  std::vector<Size> cells;  // distinct, as steps in a table of autocovariances
  Eigen::MatrixXd left;     // [parameters, cells]
  Eigen::VectorXd right;    // [cells]
};

/// The terms at sigma2 = 1. A score of whole stencils has one, and a score of pairs one for each of
/// the `lags`, which are those of the expansion.
inline std::vector<ScoreTerm> score_terms(const Expansion& expansion, const Eigen::VectorXd& phi,
                                          bool conditional, const Offsets& lags,
                                          const Index& strides) {
  const Size p = expansion.parameters, size = expansion.counts.cols();
  const Eigen::MatrixXd weights =
      expansion.with_slopes(phi).transpose().lazyProduct(expansion.counts);
  ScoreTerm whole{{}, Eigen::MatrixXd(p + 1, size), Eigen::VectorXd(size)};
  for (Size k = 0; k < size; ++k) {
    whole.cells.push_back((expansion.offsets[k] * strides).sum());
    for (Size g = 0; g < p; ++g) whole.left(g, k) = (conditional ? 1 : 2) * weights(1 + g, k);
    whole.left(p, k) = -weights(0, k);
    whole.right[k] = conditional ? static_cast<double>(whole.cells[k] == 0) : weights(0, k);
  }
  if (lags.empty()) return {whole};

  std::vector<ScoreTerm> terms;
  for (const Index& lag : lags) {
    const Size step = (lag * strides).sum(), count = step == 0 ? 1 : 2;
    terms.push_back({{0, step}, Eigen::MatrixXd::Zero(p + 1, count), Eigen::VectorXd::Zero(count)});
    terms.back().cells.resize(count);
    terms.back().right[count - 1] = 1;
  }
  for (Size a = 0; a < size; ++a) {
    for (Size b = 0; b < size && whole.right[a] != 0; ++b) {
      const Size at = position(lags, forwards(expansion.offsets[b] - expansion.offsets[a]));
      terms[at].left.col(0) += whole.right[a] * whole.left.col(b);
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

/// With gaps, the score's covariance is `share` times the sum of the information and nobs `added`.
struct Thinning {
  double share;
  Eigen::MatrixXd added;  // at sigma2 = 1, for φ and then sigma2
};

/// For a score of pairs of cells (`guyon`) or of whole stencils (`interior`). covariances(far)
/// gives the autocovariances at sigma2 = 1, for lags −far … far in row-major order.
template <class Covariances>
Thinning thinning(const Expansion& expansion, const Eigen::VectorXd& phi, bool conditional,
                  bool by_pairs, double coverage, Covariances&& covariances) {
  const Offsets lags = by_pairs ? expansion.lags(conditional) : Offsets{};
  const Box box = bounds({by_pairs ? lags : expansion.offsets}, expansion.offsets[0].size());
  const Index far = 2 * (box.hi - box.lo - 1);
  const Eigen::VectorXd table = covariances(far);
  if (table.size() != (2 * far + 1).prod())
    throw std::invalid_argument("the table needs a covariance for each lag");
  const double* lag_zero = table.data() + table.size() / 2;
  const auto terms = score_terms(expansion, phi, conditional, lags, row_major_strides(2 * far + 1));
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
  return {std::pow(coverage, terms[0].cells.size()), (total + total.transpose()) / 8};
}

}  // namespace spatlat::detail
