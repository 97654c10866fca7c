// Laplace's approximation for values over a latent Gaussian field.
#pragma once

#include <spatlat/detail/families.hpp>
#include <spatlat/detail/sparse_cholesky.hpp>

namespace spatlat::detail {

/// Row i has η = offset + X β + x[node] + v. The field x has a sparse precision, the v are
/// independent, and β has a flat prior. Each v and then β are eliminated apart from the sparse
/// factor, which keeps it as sparse as the precision. Groups of nodes that the precision does not
/// link may each be held to a sum of zero; one solve conditions on them all (Rue and Held 2005).
class Laplace {
 public:
  using Vector = Eigen::VectorXd;
  using Matrix = Eigen::MatrixXd;

  struct Data {
    Family family;
    Vector y, size, offset;  // y is NaN in a row that is only to be predicted
    Matrix design;
    std::vector<int> nodes;   // of each row
    std::vector<int> groups;  // of each node, or −1
  };

  struct Mode {
    bool found;
    /// log p(y | ẑ) − ½ x′Qx − ½ v′v / nugget, less the family's constant
    double height;
    /// Of the curvature in the field and the v, times the nugget for each; and then that in β.
    double log_det, log_det_mean;
  };

  struct Posterior {
    /// Means are moved from the mode by the third derivatives (Rue, Martino and Chopin 2009).
    Vector eta, variances, beta;
    Matrix beta_cov;
    /// The weights, and the working values, of the Gaussian data that have these means.
    Vector weights, working;
    /// The slope of the marginal likelihood in each entry of the precision, less that of ½ log|Q|;
    /// then in the nugget and in the family's spread, less that of its constant.
    Vector in_precision;
    double in_nugget = 0, in_spread = 0;
  };

  Laplace(Pattern pattern, Data data)
      : pattern_(std::move(pattern)),
        factor_(pattern_.starts, pattern_.indices),
        data_(std::move(data)) {
    const Size rows = data_.y.size(), size = pattern_.rows();
    const auto outside = [&](const std::vector<int>& all, int least) {
      return std::any_of(all.begin(), all.end(), [&](int i) { return i < least || i >= size; });
    };
    if (data_.size.size() != rows || data_.offset.size() != rows || data_.design.rows() != rows ||
        static_cast<Size>(data_.nodes.size()) != rows || outside(data_.nodes, 0) ||
        static_cast<Size>(data_.groups.size()) != size || outside(data_.groups, -1))
      throw std::invalid_argument("the rows, nodes and groups do not fit together");
    for (int node = 0; node < size; ++node) {
      for (int at = pattern_.starts[node]; at < pattern_.starts[node + 1]; ++at)
        if (pattern_.indices[at] == node) diagonal_.push_back(at);
      groups_ = std::max(groups_, data_.groups[node] + 1);
    }
    restart(Vector::Zero(data_.design.cols()));
  }

  /// The next search starts from these coefficients, with no field.
  void restart(const Vector& beta) {
    if (beta.size() != data_.design.cols()) throw std::invalid_argument("beta has another size");
    now_ = {Vector::Zero(pattern_.rows()), Vector::Zero(data_.y.size()), beta};
    ready_ = false;
  }

  [[nodiscard]] const Vector& beta() const { return now_.beta; }

  /// Newton's steps from the last mode, until η moves by less than the tolerance.
  Mode climb(const Vector& precision, double nugget, double spread, double tolerance) {
    if (precision.size() != pattern_.entries()) throw std::invalid_argument("another pattern");
    if (nugget > 0) now_.pull *= std::min(nugget_ / nugget, 1.0);
    precision_ = precision;
    nugget_ = nugget;
    spread_ = spread;
    ready_ = false;
    double height = objective(now_);
    for (int step = 0; step < 100 && std::isfinite(height); ++step) {
      if (poll_interrupt) poll_interrupt();
      const Vector eta = predictor(now_);
      weigh(eta);
      if (!factorise()) break;
      const Point goal = solve(weights_.cwiseProduct(eta) + slopes_);
      const double move = (predictor(goal) - eta).cwiseAbs().maxCoeff();
      if (move < tolerance || data_.family == Family::gaussian) {
        now_ = goal;
        weigh(predictor(now_));
        ready_ = true;
        return {true, objective(now_), log_det_,
                2 * mean_.matrixLLT().diagonal().array().log().sum()};
      }
      for (double share = std::min(1.0, 5 / move);; share /= 2) {
        const Point tried = now_.towards(goal, share);
        const double there = objective(tried);
        // Close to the mode a gain is lost in rounding.
        if (there >= height || share * move < 1e-3) {
          now_ = tried;
          height = there;
          break;
        }
      }
    }
    return {false, 0, 0, 0};
  }

  /// At the last mode. The slopes are of the likelihood that integrates β out, or else of that
  /// which holds it; only the first gives the variances of η.
  [[nodiscard]] Posterior posterior(bool restricted) const {
    if (!ready_) throw std::logic_error("there is no mode");
    const Size rows = data_.y.size();
    Posterior out;
    out.beta_cov = mean_.solve(Matrix::Identity(now_.beta.size(), now_.beta.size()));
    const Matrix spread = restricted ? out.beta_cov : Matrix(0 * out.beta_cov);
    const RowMatrix carried = gain_ * spread;
    Vector moments = factor_.selected_inverse();
    Vector own(pattern_.rows());
    for_entries([&](int i, int j, int at) {
      if (data_.groups[i] >= 0) moments[at] -= even_[i] * even_[j] / totals_[data_.groups[i]];
      if (i == j) own[i] = moments[at];
      moments[at] += carried.row(i).dot(gain_.row(j));
    });
    Matrix lever = data_.design;
    for (Size i = 0; i < rows; ++i) lever.row(i) -= gain_.row(data_.nodes[i]);
    out.variances = (lever * spread).cwiseProduct(lever).rowwise().sum();
    for (Size i = 0; i < rows; ++i) {
      const double inner = std::max(out.variances[i] + own[data_.nodes[i]], 0.0);
      out.variances[i] = (inner * kept_[i] + nugget_) * kept_[i];
    }

    // The same shift carries the likelihood's slope through the mode.
    const Vector push = skews_.cwiseProduct(out.variances) / 2, eta = predictor(now_);
    const Point shift = solve(push);
    const Vector moved = predictor(shift);
    out.eta = eta + moved + data_.offset;
    out.beta = now_.beta + shift.beta;
    out.weights = weights_;
    out.working = (eta + data_.offset).array() + (slopes_ + push).array() / weights_.array();
    for_entries(
        [&](int i, int j, int at) { moments[at] += now_.x[i] * (now_.x[j] + 2 * shift.x[j]); });
    out.in_precision = -moments / 2;
    for (Size i = 0; i < rows; ++i) {
      if (std::isnan(data_.y[i])) continue;
      const double pull = now_.pull[i], weight = weights_[i], variance = out.variances[i];
      out.in_nugget += (pull * (pull + 2 * shift.pull[i]) - weight * (1 - weight * variance)) / 2;
      if (spread_ <= 0) continue;
      for (const double side : {-1.0, 1.0}) {
        const Density d = at_row(i, eta[i], spread_ * (1 + side * 1e-4));
        out.in_spread += side * (d.value - variance * d.weight / 2 + moved[i] * d.slope);
      }
    }
    if (spread_ > 0) out.in_spread /= 2e-4 * spread_;
    return out;
  }

 private:
  struct Point {
    Vector x, pull, beta;  // v is the nugget times its pull

    [[nodiscard]] Point towards(const Point& goal, double share) const {
      return {x + share * (goal.x - x), pull + share * (goal.pull - pull),
              beta + share * (goal.beta - beta)};
    }
  };

  template <class Visit>
  void for_entries(Visit&& visit) const {
    for (int i = 0; i < pattern_.rows(); ++i)
      for (int at = pattern_.starts[i]; at < pattern_.starts[i + 1]; ++at)
        visit(i, pattern_.indices[at], at);
  }

  [[nodiscard]] Density at_row(Size i, double eta, double spread) const {
    if (std::isnan(data_.y[i])) return {0, 0, 0, 0};
    return density(data_.family, data_.y[i], data_.size[i], spread, eta + data_.offset[i]);
  }

  /// Without the offset.
  [[nodiscard]] Vector predictor(const Point& z) const {
    Vector eta = data_.design * z.beta + nugget_ * z.pull;
    for (Size i = 0; i < eta.size(); ++i) eta[i] += z.x[data_.nodes[i]];
    return eta;
  }

  [[nodiscard]] double objective(const Point& z) const {
    const Vector eta = predictor(z);
    double total = -nugget_ * z.pull.squaredNorm() / 2;
    for (Size i = 0; i < eta.size(); ++i) total += at_row(i, eta[i], spread_).value;
    for_entries([&](int i, int j, int at) { total -= z.x[i] * precision_[at] * z.x[j] / 2; });
    return total;
  }

  void weigh(const Vector& eta) {
    slopes_ = weights_ = skews_ = eta;
    for (Size i = 0; i < eta.size(); ++i) {
      const Density d = at_row(i, eta[i], spread_);
      slopes_[i] = d.slope;
      weights_[i] = d.weight;
      skews_[i] = d.skew;
    }
    kept_ = (1 + nugget_ * weights_.array()).inverse();
  }

  bool factorise() {
    const Size terms = data_.design.cols();
    const Vector weights = weights_.cwiseProduct(kept_);
    Vector values = precision_;
    RowMatrix right = RowMatrix::Zero(pattern_.rows(), terms + 1);
    for (Size i = 0; i < weights.size(); ++i) {
      values[diagonal_[data_.nodes[i]]] += weights[i];
      right.row(data_.nodes[i]).head(terms) += weights[i] * data_.design.row(i);
    }
    if (!factor_.factorise(values)) return false;
    right.col(terms).setOnes();
    RowMatrix solved = factor_.solve(right);
    even_ = solved.col(terms);
    totals_ = group_sums(even_);
    gain_ = solved.leftCols(terms);
    for (Size k = 0; k < terms; ++k) gain_.col(k) = held(gain_.col(k));
    log_det_ = factor_.log_det() + totals_.array().log().sum() - kept_.array().log().sum();
    mean_.compute(data_.design.transpose() * weights.asDiagonal() * data_.design -
                  Matrix(right.leftCols(terms).transpose() * gain_));
    return mean_.info() == Eigen::Success && std::isfinite(log_det_);
  }

  [[nodiscard]] Vector group_sums(const Vector& x) const {
    Vector sums = Vector::Zero(groups_);
    for (Size i = 0; i < x.size(); ++i)
      if (data_.groups[i] >= 0) sums[data_.groups[i]] += x[i];
    return sums;
  }

  /// A solution, conditioned on each group's sum being zero.
  [[nodiscard]] Vector held(Vector x) const {
    const Vector excess = group_sums(x).cwiseQuotient(totals_);
    for (Size i = 0; i < x.size(); ++i)
      if (data_.groups[i] >= 0) x[i] -= even_[i] * excess[data_.groups[i]];
    return x;
  }

  /// H⁻¹B′ right, for a number in each row.
  [[nodiscard]] Point solve(const Vector& right) const {
    const Vector reduced = right.cwiseProduct(kept_);
    Vector on_nodes = Vector::Zero(pattern_.rows());
    for (Size i = 0; i < right.size(); ++i) on_nodes[data_.nodes[i]] += reduced[i];
    Point z;
    z.beta = mean_.solve(data_.design.transpose() * reduced - gain_.transpose() * on_nodes);
    z.x = held(factor_.solve(on_nodes)) - gain_ * z.beta;
    z.pull = Vector::Zero(right.size());
    z.pull = (right - weights_.cwiseProduct(predictor(z))).cwiseProduct(kept_);
    return z;
  }

  Pattern pattern_;
  SparseCholesky factor_;
  Data data_;
  std::vector<int> diagonal_;
  int groups_ = 0;

  Point now_;
  Vector precision_;
  double nugget_ = 0, spread_ = 0, log_det_ = 0;
  bool ready_ = false;
  Vector slopes_, weights_, skews_;
  Vector kept_;           // the share of each row's weight that its own v leaves to the rest
  Vector even_, totals_;  // the solution for a right side of ones, and its sum over each group
  RowMatrix gain_;        // how the field's mode falls with each coefficient
  Eigen::LLT<Matrix> mean_;
};

}  // namespace spatlat::detail
