// Vecchia's approximation: each value is conditioned on a few near ones that come before it.
//
// A set of terms is an array [terms, 1 + m] of points: the value's own, then its neighbours, then
// −1 where there are fewer than m.
#pragma once

#include <cstring>
#include <spatlat/detail/conditioning.hpp>
#include <spatlat/detail/parallel.hpp>

namespace spatlat::detail {

using Terms = Eigen::Ref<const Rows<Id>>;
using Values = Eigen::Ref<const Eigen::ArrayXd>;

inline constexpr Size terms_per_block = 256;

/// The width of a row that the vector kernels can work on.
inline Size padded(Size width) { return ceil_div(width, max_lanes) * max_lanes; }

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
    const Size width = padded(p + columns);
    const auto sum_block = [&](Size index) {
      const InstructionSet& kernels = instruction_set();
      Rows<double> information = Rows<double>::Zero(p, p);
      std::vector<double> packed, pulls, sums;
      Block block;
      Conditional given;
      for (Size t = index * terms_per_block; t < std::min(count, (index + 1) * terms_per_block);
           ++t) {
        block.load(terms_, t, {places_});
        const Size n = block.size();
        packed.resize(n * (n + 1) / 2 * p + 4);
        double* next = packed.data();
        given.factor(n, [&](Size i, Size j) {
          const double* row = covariances.row(slots_[block.lag(i, j)]).data();
          Size g = 0;
          for (; g + 4 <= p; g += 4) std::memcpy(next + g, row + 1 + g, 4 * sizeof(double));
          for (; g < p; ++g) next[g] = row[1 + g];
          next += p;
          return *row;
        });
        const double* w = given.weights().data();
        out.log_variance(t, 0) = given.resolved() ? std::log(given.variance()) : NAN;
        for (Size i = 0; i < n; ++i)
          for (Size c = 0; c < columns; ++c) out.errors(t, c) += w[i] * data(block.points[i], c);
        if (p == 0) continue;

        // With a = L⁻¹ (∂K) w: ∂ log variance is its last entry, and ∂w = −L'⁻¹ a + ½ a_last w.
        // Each row of `pulls` has a for every parameter, and then L⁻¹ times the data.
        pulls.assign(n * width, 0);
        kernels.packed_product(packed.data(), n, p, w, pulls.data(), width);
        for (Size i = 0; i < n; ++i)
          for (Size c = 0; c < columns; ++c) pulls[i * width + p + c] = data(block.points[i], c);
        given.solve_lower(pulls.data(), n, width);
        const double* last = &pulls[(n - 1) * width];
        for (Size g = 0; g < p; ++g) {
          sums.assign(width, 0);
          kernels.add_rows(sums.data(), &pulls[g], width, pulls.data(), n, width);
          out.log_variance(t, 1 + g) = last[g];
          for (Size h = 0; h <= g; ++h) information(g, h) += sums[h] - last[g] * last[h] / 2;
          for (Size c = 0; c < columns; ++c)
            out.errors(t, (1 + g) * columns + c) = last[g] * last[p + c] / 2 - sums[p + c];
        }
      }
      return Eigen::MatrixXd(information.matrix());
    };
    out.information = parallel_sum<Eigen::MatrixXd>(ceil_div(count, terms_per_block),
                                                    Eigen::MatrixXd::Zero(p, p), sum_block)
                          .selfadjointView<Eigen::Lower>();
    return out;
  }

 private:
  Rows<Id> terms_;
  Eigen::Array<std::int64_t, Eigen::Dynamic, 1> places_;
  std::vector<Id> slots_;  // for each lag, its row among the covariances
  std::vector<std::int64_t> lags_;
};

}  // namespace spatlat::detail
