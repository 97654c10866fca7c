// The missing values of a vector autoregression whose sites have few links.
//
// The log-density is that of panel_gaps.hpp, but W is sparse. Most gaps then meet few others, and
// in order of minimum degree their factor is a small part of its envelope.
#pragma once

#include <spatlat/detail/panel_series.hpp>
#include <spatlat/detail/sparse_cholesky.hpp>

namespace spatlat::detail {

/// Which gaps meet, and by which entries of W. It serves every W of one pattern.
class GapLinks {
 public:
  using Cells = Eigen::Matrix<std::int64_t, Eigen::Dynamic, 1>;

  /// `cells` rise, and are time × sites + site.
  GapLinks(Pattern weights, Size sites, Size times, Cells cells)
      : weights_(std::move(weights)), cells_(std::move(cells)), sites_(sites), times_(times) {
    weights_.check(weights_.rows());
    if (sites < 1 || weights_.rows() < sites || weights_.rows() % sites != 0)
      throw std::invalid_argument("the weights do not fit the sites");
    order_ = weights_.rows() / sites - 1;
    for (Size i = 0; i < count(); ++i)
      if (cells_[i] <= (i > 0 ? cells_[i - 1] : -1) || cells_[i] >= times * sites)
        throw std::invalid_argument("the cells must rise, and lie in the panel");
    plan_ = std::make_shared<Elimination>(linked());
  }

  /// The numbers in a factor.
  [[nodiscard]] Size stored() const { return plan_->stored; }

  /// The gradient of Σ y_t' W y_t / 2 in each gap.
  [[nodiscard]] Eigen::VectorXd gradient(const Eigen::VectorXd& weights,
                                         const Series& series) const {
    if (weights.size() != weights_.entries() || series.rows() != sites_ || series.cols() != times_)
      throw std::invalid_argument("the weights or the series do not fit the links");
    const Lagged y(series, times_ - order_);
    Eigen::VectorXd out(count());
    parallel_ranges(count(), 4096, [&](Size begin, Size end) {
      for (Size gap = begin; gap < end; ++gap) {
        double sum = 0;
        each_term(gap, [&](Size t, int at) {
          sum += weights[at] * y.at(weights_.indices[at], t - order_);
        });
        out[gap] = sum;
      }
    });
    return out;
  }

 private:
  friend class LinkedGaps;

  /// An entry of W, and one of the gaps' precision that it is part of.
  struct Term {
    int weight, entry;
  };

  [[nodiscard]] Size count() const { return cells_.size(); }

  /// Calls visit(t, entry of W) along the gap's row of W, for each y_t that holds it.
  template <class Visit>
  void each_term(Size gap, Visit&& visit) const {
    const Size time = cells_[gap] / sites_, site = cells_[gap] % sites_;
    for (Size t = std::max(time, order_); t <= std::min(time + order_, times_ - 1); ++t) {
      const Size row = (t - time) * sites_ + site;
      for (int at = weights_.starts[row]; at < weights_.starts[row + 1]; ++at) visit(t, at);
    }
  }

  /// The pattern of the precision.
  Pattern linked() {
    constexpr Size most = std::numeric_limits<int>::max();
    std::vector<int> gap_at(times_ * sites_, -1);
    for (Size gap = 0; gap < count(); ++gap) gap_at[cells_[gap]] = static_cast<int>(gap);
    std::vector<Size> steps;  // from the first cell of time t to each entry's column
    steps.reserve(weights_.indices.size());
    for (const int b : weights_.indices) steps.push_back(b % sites_ - b / sites_ * sites_);
    Pattern out;
    std::vector<std::pair<int, int>> met;  // a gap, and the entry of W or −1
    for (Size gap = 0; gap < count(); ++gap) {
      met.assign(1, {static_cast<int>(gap), -1});
      each_term(gap, [&](Size t, int at) {
        if (const int other = gap_at[t * sites_ + steps[at]]; other >= 0)
          met.emplace_back(other, at);
      });
      if (count() + out.entries() + static_cast<Size>(met.size()) > most)
        throw std::length_error("the gaps have over two billion links");
      std::sort(met.begin(), met.end());
      int last = -1;
      for (const auto& [other, at] : met) {
        if (other != std::exchange(last, other)) out.indices.push_back(other);
        const int entry = static_cast<int>(out.entries()) - 1;
        if (at < 0)
          diagonal_.push_back(entry);
        else
          terms_.push_back({at, entry});
      }
      out.starts.push_back(static_cast<int>(out.entries()));
    }
    return out;
  }

  Pattern weights_;
  Cells cells_;
  Size sites_, times_, order_ = 0;
  std::vector<Term> terms_;
  std::vector<int> diagonal_;
  std::shared_ptr<const Elimination> plan_;
};

/// As `PanelGaps`, for a W that is given by its values on the pattern.
class LinkedGaps {
 public:
  using Vector = Eigen::VectorXd;

  LinkedGaps(std::shared_ptr<const GapLinks> links, const Vector& weights, const Vector& prior)
      : links_(std::move(links)), factor_(links_->plan_) {
    const GapLinks& own = *links_;
    if (weights.size() != own.weights_.entries() || prior.size() != own.sites_)
      throw std::invalid_argument("the weights or the prior do not fit the links");
    Vector values = Vector::Zero(own.plan_->pattern.entries());
    for (const auto [weight, entry] : own.terms_) values[entry] += weights[weight];
    for (Size gap = 0; gap < own.count() && own.cells_[gap] < own.order_ * own.sites_; ++gap)
      values[own.diagonal_[gap]] += prior[own.cells_[gap] % own.sites_];
    if (factor_.factorise(values)) log_det_ = factor_.log_det();
  }

  /// Of the precision; NaN if that is not positive definite.
  [[nodiscard]] double log_det() const { return log_det_; }

  /// Q⁻¹ pull, plus the error that goes with standard normal `noise`.
  [[nodiscard]] Vector draw(const Vector& pull, const Vector& noise) const {
    if (noise.size() != pull.size()) throw std::invalid_argument("each gap needs its noise");
    return factor_.coloured(factor_.whitened(pull) + noise);
  }

  /// The gaps' variances, and Σ_{t ≥ p} Cov(y_t) on the pattern of W.
  [[nodiscard]] std::pair<Vector, Vector> covariances() const {
    const Vector inverse = factor_.selected_inverse();
    Vector products = Vector::Zero(links_->weights_.entries());
    for (const auto [weight, entry] : links_->terms_) products[weight] += inverse[entry];
    return {inverse(links_->diagonal_), products};
  }

 private:
  std::shared_ptr<const GapLinks> links_;
  SparseCholesky factor_;
  double log_det_ = NAN;
};

}  // namespace spatlat::detail
