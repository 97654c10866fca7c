// The missing values of a vector autoregression, given the observed ones.
//
// With y_t = (x_t, …, x_{t−p}), the log-density is −Σ_{t ≥ p} y_t' W y_t / 2. Taken in time order,
// the missing values have a precision matrix whose rows reach back only p times, and its Cholesky
// factor and the entries of its inverse that matter both stay inside that envelope.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <cstdint>
#include <spatlat/detail/parallel.hpp>
#include <stdexcept>
#include <vector>

namespace spatlat::detail {

class PanelGaps {
 public:
  using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using Vector = Eigen::VectorXd;
  using Cells = Eigen::Matrix<std::int64_t, Eigen::Dynamic, 1>;

  struct Covariances {
    Vector variances;
    Matrix products;  // Σ_{t ≥ p} Cov(y_t)
    Matrix tail;      // among the gaps of the last p times
  };

  /// `cells` rise, and are time × sites + site. A gap among the first p times, which no equation
  /// explains, has the precision `prior[site]`.
  PanelGaps(const Eigen::Ref<const Matrix>& weights, const Vector& prior, Size times,
            const Cells& cells)
      : sites_(prior.size()), times_(times), count_(cells.size()), starts_(1, 0) {
    if (sites_ == 0 || weights.rows() != weights.cols() || weights.rows() % sites_ != 0)
      throw std::invalid_argument("the weights do not fit the sites");
    order_ = weights.rows() / sites_ - 1;
    for (Size i = 0, first = 0; i < count_; ++i) {
      if (cells[i] <= (i > 0 ? cells[i - 1] : -1) || cells[i] >= times * sites_)
        throw std::invalid_argument("the cells must rise, and lie in the panel");
      time_.push_back(cells[i] / sites_);
      site_.push_back(cells[i] % sites_);
      while (time_[first] < time_[i] - order_) ++first;
      first_.push_back(first);
      starts_.push_back(starts_.back() + i - first + 1);
    }
    entries_ = Vector::Zero(starts_.back());
    parallel_ranges(count_, 1024, [&](Size begin, Size end) {
      for (Size i = begin; i < end; ++i) {
        each_term(i, [&](double& entry, Size a, Size b) { entry += weights(a, b); });
        if (time_[i] < order_) at(i, i) += prior[site_[i]];
      }
    });
    factorise();
  }

  /// Of the precision; NaN if that is not positive definite.
  [[nodiscard]] double log_det() const { return log_det_; }

  /// Q⁻¹ pull, plus the error that goes with standard normal `noise`.
  Vector draw(Vector pull, const Vector& noise) {
    if (inverted_ || pull.size() != count_ || noise.size() != count_)
      throw std::invalid_argument("a draw needs the factor, and a value for each gap");
    const auto before = [&](Size i) { return pull.segment(first_[i], i - first_[i]); };
    for (Size i = 0; i < count_; ++i)
      pull[i] = (pull[i] - row(i, first_[i], i).dot(before(i))) / at(i, i);
    pull += noise;
    for (Size i = count_ - 1; i >= 0; --i) {
      pull[i] /= at(i, i);
      before(i) -= pull[i] * row(i, first_[i], i);
    }
    return pull;
  }

  /// This uses up the factor: no draw can follow.
  Covariances covariances() {
    if (!inverted_) invert();
    const Size width = sites_ * (order_ + 1);
    Size late = count_;
    while (late > 0 && time_[late - 1] >= times_ - order_) --late;
    Covariances out{Vector(count_), Matrix::Zero(width, width),
                    Matrix(count_ - late, count_ - late)};
    for (Size i = 0; i < count_; ++i) {
      out.variances[i] = at(i, i);
      each_term(i, [&](double entry, Size a, Size b) { out.products(a, b) += entry; });
      for (Size k = late; k <= i; ++k)
        out.tail(i - late, k - late) = out.tail(k - late, i - late) = at(i, k);
    }
    for (Size a = 0; a < width; ++a)
      for (Size b = 0; b < a; ++b)
        out.products(a, b) = out.products(b, a) = out.products(a, b) + out.products(b, a);
    return out;
  }

 private:
  double& at(Size i, Size k) { return entries_[starts_[i] + k - first_[i]]; }
  Eigen::Map<Vector> row(Size i, Size begin, Size end) { return {&at(i, begin), end - begin}; }

  /// Calls visit(entry (i, k), a, b) whenever gaps i and k ≤ i are entries a and b of some y_t.
  template <class Visit>
  void each_term(Size i, Visit&& visit) {
    const Size last = std::min(time_[i] + order_, times_ - 1);
    for (Size t = std::max(time_[i], order_); t <= last; ++t) {
      const auto place = [&](Size k) { return (t - time_[k]) * sites_ + site_[k]; };
      for (Size k = i; k >= 0 && time_[k] >= t - order_; --k) visit(at(i, k), place(i), place(k));
    }
  }

  static void poll(Size i) {
    if (i % 256 == 255 && poll_interrupt) poll_interrupt();
  }

  void factorise() {
    for (Size i = 0; i < count_; ++i) {
      poll(i);
      const Size first = first_[i];
      for (Size k = first; k < i; ++k)
        at(i, k) = (at(i, k) - row(i, first, k).dot(row(k, first, k))) / at(k, k);
      at(i, i) = std::sqrt(at(i, i) - row(i, first, i).squaredNorm());
      log_det_ += 2 * std::log(at(i, i));
    }
  }

  /// Each column of the inverse follows from those after it (Takahashi et al. 1973).
  void invert() {
    Vector column, product;
    for (Size k = count_ - 1, end = count_; k >= 0; --k) {
      poll(k);
      while (first_[end - 1] > k) --end;
      const Size next = k + 1, length = end - next;
      const double root = at(k, k);
      column.resize(length);
      product.resize(length);
      for (Size r = 0; r < length; ++r) {
        column[r] = at(next + r, k) / root;
        const auto known = row(next + r, next, next + r + 1);
        product[r] = known.dot(column.head(r + 1));
        product.head(r) += column[r] * known.head(r);
      }
      for (Size r = 0; r < length; ++r) at(next + r, k) = -product[r];
      at(k, k) = 1 / (root * root) + column.dot(product);
    }
    inverted_ = true;
  }

  Size sites_, times_, count_, order_ = 0;
  std::vector<Size> time_, site_, first_, starts_;
  Vector entries_;
  double log_det_ = 0;
  bool inverted_ = false;
};

}  // namespace spatlat::detail
