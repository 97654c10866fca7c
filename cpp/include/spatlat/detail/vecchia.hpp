// Vecchia's approximation: each value is conditioned on a few near ones that come before it.
//
// A set of terms is an array [terms, 1 + m] of points: the value's own, then its neighbours, then
// −1 where there are fewer than m.
#pragma once

#include <spatlat/detail/conditioning.hpp>
#include <spatlat/detail/parallel.hpp>

namespace spatlat::detail {

using Terms = Eigen::Ref<const Rows<Id>>;
using Values = Eigen::Ref<const Eigen::ArrayXd>;

inline constexpr Size terms_per_block = 256;

/// The terms of the points `own`, whose ranks are `ranks` and positions `at`.
inline Rows<Id> find_terms(const NeighbourTree& tree, const Eigen::Ref<const Ids>& own,
                           const Eigen::Ref<const Rows<float>>& at,
                           const Eigen::Ref<const Ids>& ranks, Size neighbours) {
  if (at.rows() != own.size() || ranks.size() != own.size() || at.cols() != tree.ndim() ||
      neighbours < 0)
    throw std::invalid_argument("each term needs a position and a rank");
  Rows<Id> terms = Rows<Id>::Constant(own.size(), 1 + neighbours, -1);
  parallel_ranges(own.size(), terms_per_block, [&](Size begin, Size end) {
    std::vector<NeighbourTree::Found> found;
    for (Size t = begin; t < end; ++t) {
      tree.nearest(at.row(t).data(), ranks[t], neighbours, found);
      terms(t, 0) = own[t];
      for (Size i = 0; i < static_cast<Size>(found.size()); ++i) terms(t, i + 1) = found[i].second;
    }
  });
  return terms;
}

/// One term's points and places, with the value's own last.
struct Block {
  std::vector<Id> points;
  std::vector<std::int64_t> places;

  void load(const Terms& terms, Size term, const Lattice& lattice) {
    points.clear();
    for (Size i = 1; i < terms.cols() && terms(term, i) >= 0; ++i) points.push_back(terms(term, i));
    points.push_back(terms(term, 0));
    places.clear();
    for (const Id point : points) {
      if (point < 0 || point >= lattice.places.size())
        throw std::out_of_range("a term names a point that does not exist");
      places.push_back(lattice.places[point]);
    }
  }

  [[nodiscard]] Size size() const { return static_cast<Size>(points.size()); }
  [[nodiscard]] Size lag(Size i, Size j) const { return Lattice::lag(places[i], places[j]); }
};

/// [terms, 1 + m]: the rows of a sparse L with L'L close to Σ⁻¹, laid out as the terms are.
inline Rows<double> vecchia_factor(const Terms& terms, const Lattice& lattice,
                                   const Values& table) {
  if (lattice.longest_lag() >= table.size()) throw std::out_of_range("the table is too short");
  Rows<double> rows = Rows<double>::Zero(terms.rows(), terms.cols());
  parallel_ranges(terms.rows(), terms_per_block, [&](Size begin, Size end) {
    Block block;
    Conditional given;
    for (Size t = begin; t < end; ++t) {
      block.load(terms, t, lattice);
      given.factor(block.size(), [&](Size i, Size j) { return table[block.lag(i, j)]; });
      rows(t, 0) = given.weights().back();
      for (Size i = 0; i + 1 < block.size(); ++i) rows(t, i + 1) = given.weights()[i];
    }
  });
  return rows;
}

/// Vecchia's likelihood on a lattice. Its terms meet few distinct lags, so a model is evaluated at
/// those alone.
class VecchiaSums {
 public:
  struct Result {
    Rows<double> log_variance;  // [terms, 1 + p]: each conditional variance's log, and its slopes
    Rows<double> errors;        // [terms, (1 + p) columns]: the scaled errors, and their slopes
    Eigen::MatrixXd information;
  };

  VecchiaSums(const Terms& terms, const Lattice& lattice)
      : terms_(terms), places_(lattice.places), slots_(lattice.longest_lag() + 1, -1) {
    Block block;
    for (Size t = 0; t < terms.rows(); ++t) {
      block.load(terms, t, lattice);
      for (Size i = 0; i < block.size(); ++i)
        for (Size j = 0; j <= i; ++j) slots_[block.lag(i, j)] = 0;
    }
    for (std::size_t lag = 0; lag < slots_.size(); ++lag) {
      if (slots_[lag] < 0) continue;
      slots_[lag] = static_cast<Id>(lags_.size());
      lags_.push_back(static_cast<std::int64_t>(lag));
    }
  }

  [[nodiscard]] const std::vector<std::int64_t>& lags() const { return lags_; }

  /// `covariances` is [lags, 1 + p]: the covariance, then its derivatives. `data` is [points,
  /// columns]. A term whose variance is lost to rounding has NaN for its log.
  [[nodiscard]] Result evaluate(const Eigen::Ref<const Rows<double>>& covariances,
                                const Eigen::Ref<const Rows<double>>& data) const {
    const Size p = covariances.cols() - 1, columns = data.cols(), count = terms_.rows();
    if (covariances.rows() != static_cast<Size>(lags_.size()) || p < 0 ||
        data.rows() != places_.size())
      throw std::invalid_argument("expected a row for each lag, and one for each point");
    Result out{Rows<double>(count, 1 + p), Rows<double>::Zero(count, (1 + p) * columns), {}};
    const auto sum_block = [&](Size index) {
      Eigen::MatrixXd information = Eigen::MatrixXd::Zero(p, p), pulls;
      Block block;
      Conditional given;
      const auto row = [&](Size i, Size j) {
        return covariances.row(slots_[block.lag(i, j)]).data();
      };
      for (Size t = index * terms_per_block; t < std::min(count, (index + 1) * terms_per_block);
           ++t) {
        block.load(terms_, t, {places_});
        const Size n = block.size();
        given.factor(n, [&](Size i, Size j) { return *row(i, j); });
        const double* w = given.weights().data();
        const auto add_errors = [&](Size slot, const double* weights) {
          for (Size i = 0; i < n; ++i)
            for (Size c = 0; c < columns; ++c)
              out.errors(t, slot * columns + c) += weights[i] * data(block.points[i], c);
        };
        out.log_variance(t, 0) = given.resolved() ? std::log(given.variance()) : NAN;
        add_errors(0, w);
        if (p == 0) continue;

        // With a = L⁻¹ (∂K) w: ∂ log variance is its last entry, and ∂w = −L'⁻¹ a + ½ a_last w.
        multiply(n, p, row, w, pulls);
        for (Size g = 0; g < p; ++g) {
          given.solve_lower(&pulls(0, g));
          out.log_variance(t, 1 + g) = pulls(n - 1, g);
          for (Size h = 0; h <= g; ++h)
            information(g, h) +=
                pulls.col(g).dot(pulls.col(h)) - pulls(n - 1, g) * pulls(n - 1, h) / 2;
        }
        for (Size g = 0; g < p; ++g) {
          pulls(n - 1, g) /= 2;
          pulls.col(g) *= -1;
          given.solve_upper(&pulls(0, g));
          add_errors(1 + g, &pulls(0, g));
        }
      }
      return information;
    };
    out.information = parallel_sum<Eigen::MatrixXd>(ceil_div(count, terms_per_block),
                                                    Eigen::MatrixXd::Zero(p, p), sum_block)
                          .selfadjointView<Eigen::Lower>();
    return out;
  }

 private:
  /// Column g of `out` becomes (∂K/∂θ_g) w. Parameters go four at a time, to stay in registers.
  template <class Row>
  static void multiply(Size n, Size p, Row&& row, const double* w, Eigen::MatrixXd& out) {
    out.resize(n, p);
    thread_local std::vector<const double*> rows;
    rows.resize(n);
    for (Size i = 0; i < n; ++i) {
      for (Size j = 0; j < n; ++j) rows[j] = row(i, j) + 1;
      Size g = 0;
      for (; g + 4 <= p; g += 4) {
        Eigen::Array4d sum = Eigen::Array4d::Zero();
        for (Size j = 0; j < n; ++j) sum += w[j] * Eigen::Map<const Eigen::Array4d>(rows[j] + g);
        for (Size k = 0; k < 4; ++k) out(i, g + k) = sum[k];
      }
      for (; g < p; ++g) {
        double sum = 0;
        for (Size j = 0; j < n; ++j) sum += w[j] * rows[j][g];
        out(i, g) = sum;
      }
    }
  }

  Rows<Id> terms_;
  Eigen::Array<std::int64_t, Eigen::Dynamic, 1> places_;
  std::vector<Id> slots_;  // for each lag, its row among the covariances
  std::vector<std::int64_t> lags_;
};

}  // namespace spatlat::detail
