// A mixed model at one value of its parameters: the likelihood, its score and its information,
// after Gilmour, Thompson and Cullis (1995). V is the covariance of the values, and
// P = R⁻¹ − R⁻¹WC⁻¹W'R⁻¹.
#pragma once

#include <spatlat/detail/mixed_system.hpp>

namespace spatlat::detail {

class MixedEquations {
 public:
  /// For each term, a row for each of its parameters. Parameters are numbered in that order.
  using Slopes = std::vector<Eigen::Map<const RowMatrix>>;

  /// Throws std::domain_error if C is singular.
  MixedEquations(std::shared_ptr<const MixedSystem> system, MixedSystem::Noises noises,
                 const Vector& y)
      : system_(std::move(system)), noises_(std::move(noises)), factor_(system_->plan) {
    const std::vector<MixedTerm>& terms = system_->terms;
    if (y.size() != system_->rows() ||
        !std::equal(noises_.begin(), noises_.end(), terms.begin(), terms.end(),
                    [](auto& noise, auto& term) { return noise->pattern == term.pattern; }))
      throw std::invalid_argument("the values and the noises must be those of the system");
    if (!factor_.factorise(system_->assembled(noises_)))
      throw std::domain_error("the mixed-model equations are singular");
    solution = factor_.solve(system_->transposed * solve(y));
    residuals = y - system_->design * solution;
    weights = solve(residuals);
    log_det = factor_.log_det();
    squares = residuals.dot(weights);
    for (size_t t = 0; t < terms.size(); ++t) {
      log_det += noises_[t]->log_det;
      if (terms[t].residual) continue;
      const Vector own = solution.segment(terms[t].first, noises_[t]->size());
      squares += own.dot(noises_[t]->solve(own).col(0));
    }
  }

  Vector solution, residuals, weights;  // the last is Py
  double log_det, squares;              // log|R| + log|G| + log|C|, and y'Py

  /// tr(PV̇) for each parameter.
  [[nodiscard]] Vector traces(const Slopes& slopes) const {
    Vector out(count(slopes));
    const std::vector<Vector> leverages = system_->leverages(factor_.selected_inverse());
    Size first = 0;
    for (size_t t = 0; t < slopes.size(); first += slopes[t++].rows())
      out.segment(first, slopes[t].rows()) = slopes[t] * noises_[t]->gradient(leverages[t]);
    return out;
  }

  /// y'PV̇Py for each parameter, and the average information.
  [[nodiscard]] std::pair<Vector, RowMatrix> average_information(const Slopes& slopes) const {
    const Size size = count(slopes);
    RowMatrix variates(weights.size(), size);
    for (Size i = 0; i < size; ++i) variates.col(i) = moved(slopes, Vector::Unit(size, i), weights);
    return {variates.transpose() * weights, projected(variates) / 2};
  }

  /// tr(PV̇PV̇) / 2, from dense matrices.
  [[nodiscard]] RowMatrix expected_information(const Slopes& slopes) const {
    const Size size = count(slopes);
    const RowMatrix projection = projected(RowMatrix::Identity(weights.size(), weights.size()));
    std::vector<RowMatrix> turns;
    RowMatrix out(size, size);
    for (Size i = 0; i < size; ++i) {
      turns.push_back(moved(slopes, Vector::Unit(size, i), projection));
      const RowMatrix other = turns[i].transpose();
      for (Size j = 0; j <= i; ++j) out(i, j) = out(j, i) = turns[j].cwiseProduct(other).sum() / 2;
    }
    return out;
  }

  /// What Kenward and Roger (1997) add to the covariance of the last `fixed` effects, without
  /// their second derivatives, where the parameters have the rows of `errors` as uncorrelated ones.
  [[nodiscard]] RowMatrix inflation(const Slopes& slopes, const RowMatrix& errors,
                                    int fixed) const {
    if (errors.cols() != count(slopes) || fixed < 0 || fixed > system_->width)
      throw std::invalid_argument("the errors or the fixed effects are not this model's");
    RowMatrix units = RowMatrix::Zero(system_->width, fixed), total = RowMatrix::Zero(fixed, fixed);
    units.bottomRows(fixed).setIdentity();
    const RowMatrix gains = solve(system_->design * factor_.solve(std::move(units)));
    for (Size i = 0; i < errors.rows(); ++i)
      total += 2 * projected(moved(slopes, errors.row(i), gains));
    return total;
  }

  /// The diagonal of P; NaN for a value that the fixed effects fit exactly.
  [[nodiscard]] Vector projection_diagonal() const {
    Vector out(weights.size());
    parallel_ranges(out.size(), 128, [&](Size begin, Size end) {
      RowMatrix columns = RowMatrix::Zero(system_->width, end - begin);
      for (auto i = static_cast<int>(begin); i < end; ++i) {
        system_->along(i, [&](int t, int at, int j) {
          const double entry = noises_[t]->precision[at];
          if (j == i) out[i] = entry;
          system_->design.each(j, [&](int b, double w) { columns(b, i - begin) += entry * w; });
        });
      }
      auto own = out.segment(begin, end - begin).array();
      const Vector taken = factor_.whitened(std::move(columns)).colwise().squaredNorm();
      own = (taken.array() < (1 - 1e-8) * own).select(own - taken.array(), std::nan(""));
    });
    return out;
  }

  /// The covariance of the errors of those effects.
  [[nodiscard]] RowMatrix errors(const std::vector<int>& chosen) const {
    return factor_.inverse(chosen);
  }

  /// The variance of the error of every effect.
  [[nodiscard]] Vector variances() const {
    return system_->plan->pattern.diagonal(factor_.selected_inverse());
  }

 private:
  [[nodiscard]] Size count(const Slopes& slopes) const {
    if (!std::equal(slopes.begin(), slopes.end(), noises_.begin(), noises_.end(),
                    [](auto& rows, auto& noise) { return rows.cols() == noise->numbers(); }))
      throw std::invalid_argument("each term needs the slopes of its own numbers");
    Size total = 0;
    for (const auto& rows : slopes) total += rows.rows();
    return total;
  }

  /// R⁻¹ right.
  [[nodiscard]] RowMatrix solve(const RowMatrix& right) const {
    if (noises_[0]->size() == right.rows() && system_->terms[0].residual)
      return noises_[0]->solve(right);
    RowMatrix out(right.rows(), right.cols());
    for (size_t t = 0; t < noises_.size(); ++t)
      if (const int first = system_->terms[t].first; system_->terms[t].residual)
        out.middleRows(first, noises_[t]->size()) =
            noises_[t]->solve(right.middleRows(first, noises_[t]->size()));
    return out;
  }

  /// V̇ right, as the parameters move in that direction.
  [[nodiscard]] RowMatrix moved(const Slopes& slopes, const Vector& direction,
                                const RowMatrix& right) const {
    RowMatrix out = RowMatrix::Zero(right.rows(), right.cols());
    Size first = 0;
    for (size_t t = 0; t < slopes.size(); first += slopes[t++].rows()) {
      const auto own = direction.segment(first, slopes[t].rows());
      if ((own.array() == 0).all()) continue;
      const Eigen::RowVectorXd slope = own.transpose() * slopes[t];
      const int start = system_->terms[t].first, size = noises_[t]->size();
      if (system_->terms[t].residual) {
        out.middleRows(start, size) += noises_[t]->moved(slope, right.middleRows(start, size));
        continue;
      }
      RowMatrix sums = RowMatrix::Zero(size, right.cols());
      for (int a = 0; a < size; ++a)
        system_->transposed.each(start + a,
                                 [&](int i, double w) { sums.row(a) += w * right.row(i); });
      sums = noises_[t]->moved(slope, sums);
      for (int a = 0; a < size; ++a)
        system_->transposed.each(start + a,
                                 [&](int i, double w) { out.row(i) += w * sums.row(a); });
    }
    return out;
  }

  /// A'PA.
  [[nodiscard]] RowMatrix projected(const RowMatrix& columns) const {
    const RowMatrix solved = solve(columns), taken = factor_.whitened(system_->transposed * solved);
    RowMatrix out(columns.cols(), columns.cols());
    dense::multiply("NT", 1, columns.transpose(), solved.transpose(), 0, dense::turned(out));
    if (taken.rows() > 0)
      dense::multiply("NT", -1, taken.transpose(), taken.transpose(), 1, dense::turned(out));
    return out;
  }

  std::shared_ptr<const MixedSystem> system_;
  MixedSystem::Noises noises_;
  SparseCholesky factor_;
};

}  // namespace spatlat::detail
