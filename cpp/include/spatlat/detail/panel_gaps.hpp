// The missing values of a vector autoregression, given the observed ones.
//
// With y_t = (x_t, …, x_{t−p}), the log-density is −Σ_{t ≥ p} y_t' W y_t / 2. Taken in time order,
// the missing values have a precision matrix whose rows reach back only p times, and its Cholesky
// factor and the entries of its inverse that matter both stay inside that envelope. It is kept
// as dense strips, each of a few columns of one time.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <cstdint>
#include <spatlat/detail/dense.hpp>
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
      : sites_(prior.size()), times_(times), count_(cells.size()) {
    if (sites_ == 0 || weights.rows() != weights.cols() || weights.rows() % sites_ != 0)
      throw std::invalid_argument("the weights do not fit the sites");
    order_ = weights.rows() / sites_ - 1;
    for (Size i = 0; i < count_; ++i) {
      if (cells[i] <= (i > 0 ? cells[i - 1] : -1) || cells[i] >= times * sites_)
        throw std::invalid_argument("the cells must rise, and lie in the panel");
      time_.push_back(cells[i] / sites_);
      site_.push_back(cells[i] % sites_);
    }
    entries_.resize(cut_strips());
    parallel_ranges(strip_count(), 32, [&](Size begin, Size end) {
      for (Size s = begin; s < end; ++s) {
        const Strip& strip = strips_[s];
        dense::Block own = block(strip);
        own.setZero();
        each_term(strip, [&](double& entry, Size a, Size b) { entry += weights(a, b); });
        for (Size c = 0; c < strip.cols && time_[strip.first] < order_; ++c)
          own(c, c) += prior[site_[strip.first + c]];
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
    for (const Strip& strip : strips_) {
      const dense::Block own = block(strip);
      auto x = pull.segment(strip.first, strip.rows);
      for (Size c = 0, below = strip.rows - 1; c < strip.cols; ++c, --below) {
        x[c] /= own(c, c);
        x.tail(below) -= x[c] * own.col(c).tail(below);
      }
    }
    pull += noise;
    for (auto strip = strips_.rbegin(); strip != strips_.rend(); ++strip) {
      const dense::Block own = block(*strip);
      auto x = pull.segment(strip->first, strip->rows);
      for (Size c = strip->cols - 1, below = strip->rows - strip->cols; c >= 0; --c, ++below)
        x[c] = (x[c] - own.col(c).tail(below).dot(x.tail(below))) / own(c, c);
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
    for (const Strip& strip : strips_) {
      const dense::Block own = block(strip);
      each_term(strip, [&](double entry, Size a, Size b) { out.products(a, b) += entry; });
      for (Size c = 0, first = strip.first - late; c < strip.cols; ++c) {
        out.variances[strip.first + c] = own(c, c);
        for (Size r = c; r < strip.rows && first >= 0; ++r)
          out.tail(first + r, first + c) = out.tail(first + c, first + r) = own(r, c);
      }
    }
    for (Size a = 0; a < width; ++a)
      for (Size b = 0; b < a; ++b)
        out.products(a, b) = out.products(b, a) = out.products(a, b) + out.products(b, a);
    return out;
  }

 private:
  /// Columns from `first` on, and their rows from the diagonal down. `start` is in `entries_`.
  struct Strip {
    Size first, rows, cols, start;
  };

  /// Returns the number of their entries.
  Size cut_strips() {
    constexpr Size widest = 32;
    Size total = 0;
    for (Size first = 0, stop = 0, end = 0; first < count_;) {
      while (stop < count_ && time_[stop] == time_[first]) ++stop;
      while (end < count_ && time_[end] <= time_[first] + order_) ++end;
      const Size cols = ceil_div(stop - first, ceil_div(stop - first, widest));
      strips_.push_back({first, end - first, cols, total});
      total += (end - first) * cols;
      first += cols;
    }
    return total;
  }

  [[nodiscard]] Size strip_count() const { return static_cast<Size>(strips_.size()); }

  dense::Block block(const Strip& strip) {
    return dense::block(&entries_[strip.start], strip.rows, strip.cols, strip.rows);
  }

  /// Calls visit(entry (i, k), a, b) whenever gaps k and i ≥ k are entries a and b of some y_t.
  template <class Visit>
  void each_term(const Strip& strip, Visit&& visit) {
    const Size *time = &time_[strip.first], *site = &site_[strip.first];
    const Size last = std::min(*time + order_, times_ - 1);
    thread_local std::vector<Size> kept;
    kept.resize(strip.rows);
    Size* places = kept.data();
    for (Size t = std::max(*time, order_); t <= last; ++t) {
      Size rows = 0;
      for (; rows < strip.rows && time[rows] <= t; ++rows)
        places[rows] = (t - time[rows]) * sites_ + site[rows];
      for (Size c = 0; c < strip.cols; ++c) {
        double* column = &entries_[strip.start + c * strip.rows];
        for (Size r = c; r < rows; ++r) visit(column[r], places[c], places[r]);
      }
    }
  }

  /// Calls visit(part, skipped) for each later strip that meets the rows below the square top of
  /// strip s. `part` is what lies in those rows, and starts `skipped` rows down them.
  template <class Visit>
  void each_later(Size s, Visit&& visit) {
    const Size begin = strips_[s].first + strips_[s].cols, end = strips_[s].first + strips_[s].rows;
    for (++s; s < strip_count() && strips_[s].first < end; ++s)
      visit(dense::block(block(strips_[s]).topRows(end - strips_[s].first)),
            strips_[s].first - begin);
  }

  static void poll(Size s) {
    if (s % 64 == 63 && poll_interrupt) poll_interrupt();
  }

  void factorise() {
    for (Size s = 0; s < strip_count(); ++s) {
      poll(s);
      dense::Block own = block(strips_[s]);
      const dense::Block top = dense::block(own.topRows(own.cols()));
      const dense::Block below = dense::block(own.bottomRows(own.rows() - own.cols()));
      if (!dense::factorise(top)) {
        log_det_ = NAN;
        return;
      }
      for (Size c = 0; c < top.cols(); ++c) log_det_ += 2 * std::log(top(c, c));
      dense::divide("T", top, below);
      each_later(s, [&](const dense::Block& part, Size skipped) {
        dense::multiply("NT", -1, below.bottomRows(part.rows()),
                        below.middleRows(skipped, part.cols()), 1, part);
      });
    }
  }

  /// Each strip of the inverse follows from those after it (Takahashi et al. 1973).
  void invert() {
    Eigen::MatrixXd known, ratios;
    for (Size s = strip_count() - 1; s >= 0; --s) {
      poll(s);
      dense::Block own = block(strips_[s]);
      const dense::Block top = dense::block(own.topRows(own.cols()));
      const dense::Block below = dense::block(own.bottomRows(own.rows() - own.cols()));
      dense::divide("N", top, below);
      dense::invert(top);
      if (below.rows() == 0) continue;
      ratios = below;
      known.resize(below.rows(), below.rows());
      each_later(s, [&](const dense::Block& part, Size skipped) {
        known.block(skipped, skipped, part.rows(), part.cols()) = part;
      });
      dense::negative_product(known, ratios, below);
      dense::multiply("TN", -1, ratios, below, 1, top);
    }
    inverted_ = true;
  }

  Size sites_, times_, count_, order_ = 0;
  std::vector<Size> time_, site_;
  std::vector<Strip> strips_;
  Vector entries_;
  double log_det_ = 0;
  bool inverted_ = false;
};

}  // namespace spatlat::detail
