// The sparse coefficient matrix of a mixed model, C = W'R⁻¹W + G⁻¹.
#pragma once

#include <spatlat/detail/noise.hpp>

namespace spatlat::detail {

struct SparseRows {
  Pattern pattern;
  std::vector<double> values;

  [[nodiscard]] RowMatrix operator*(const RowMatrix& right) const {
    return sparse_product(pattern, values.data(), right);
  }

  [[nodiscard]] SparseRows transposed(int columns) const {
    SparseRows out{{std::vector<int>(columns + 1), pattern.indices}, values};
    for (const int j : pattern.indices) ++out.pattern.starts[j + 1];
    std::partial_sum(out.pattern.starts.begin(), out.pattern.starts.end(),
                     out.pattern.starts.begin());
    std::vector<int> next = out.pattern.starts;
    for (int i = 0; i < pattern.rows(); ++i) {
      each(i, [&](int j, double value) {
        out.pattern.indices[next[j]] = i;
        out.values[next[j]++] = value;
      });
    }
    return out;
  }

  template <class Work>
  void each(int row, Work&& work) const {
    for (int at = pattern.starts[row]; at < pattern.starts[row + 1]; ++at)
      work(pattern.indices[at], values[at]);
  }
};

/// The noise of some rows of W, or the random effects of some of its columns.
struct MixedTerm {
  std::shared_ptr<const Pattern> pattern;  // of its precision
  int first;
  bool residual;
};

/// All that does not depend on the parameters. The residual terms cover the rows, in order.
class MixedSystem {
 public:
  using Noises = std::vector<std::shared_ptr<const Noise>>;

  /// The columns from `late` on, such as varieties, may join places that are far apart.
  MixedSystem(SparseRows given, int columns, std::vector<MixedTerm> parts, int late)
      : design(std::move(given)), terms(std::move(parts)), width(columns) {
    design.pattern.check(width);
    if (static_cast<Size>(design.values.size()) != design.pattern.entries())
      throw std::invalid_argument("the design needs one value for each entry of its pattern");
    for (int t = 0; t < static_cast<int>(terms.size()); ++t) {
      const int size = terms[t].pattern->rows(), first = terms[t].first;
      if (terms[t].residual ? first != static_cast<Size>(term_of_.size())
                            : first < 0 || first + size > width)
        throw std::invalid_argument("a term lies outside the design");
      if (terms[t].residual) term_of_.insert(term_of_.end(), size, t);
    }
    if (static_cast<Size>(term_of_.size()) != rows())
      throw std::invalid_argument("the residual terms must cover the rows");
    transposed = design.transposed(width);
    plan = std::make_shared<Elimination>(joined(), late);
  }

  [[nodiscard]] int rows() const { return design.pattern.rows(); }

  /// C, on the plan's pattern.
  [[nodiscard]] Vector assembled(const Noises& noises) const {
    Vector out(plan->pattern.entries()), row = Vector::Zero(width), mixed = Vector::Zero(rows());
    Marks marks(rows());
    for (int a = 0; a < width; ++a) {
      through_residual(a, [&](int t, int at, int j, double value) {
        marks.add(j);
        mixed[j] += value * noises[t]->precision[at];
      });
      for (const int j : marks.take())
        design.each(j, [&, x = std::exchange(mixed[j], 0)](int b, double w) { row[b] += x * w; });
      through_random(a, [&](int t, int at, int b) { row[b] += noises[t]->precision[at]; });
      for (int at = plan->pattern.starts[a]; at < plan->pattern.starts[a + 1]; ++at)
        out[at] = std::exchange(row[plan->pattern.indices[at]], 0);
    }
    return out;
  }

  /// For each term, on its pattern: WC⁻¹W' if it is residual, and else its block of C⁻¹.
  [[nodiscard]] std::vector<Vector> leverages(const Vector& selected) const {
    std::vector<Vector> out;
    out.reserve(terms.size());
    for (const MixedTerm& term : terms) out.emplace_back(Vector::Zero(term.pattern->entries()));
    Vector row(width), mixed(rows());
    Marks marks(rows());
    for (int a = 0; a < width; ++a) {
      for (int at = plan->pattern.starts[a]; at < plan->pattern.starts[a + 1]; ++at)
        row[plan->pattern.indices[at]] = selected[at];
      through_residual(a, [&](int t, int at, int j, double value) {
        if (marks.add(j)) {
          mixed[j] = 0;
          design.each(j, [&](int b, double w) { mixed[j] += w * row[b]; });
        }
        out[t][at] += value * mixed[j];
      });
      marks.take();
      through_random(a, [&](int t, int at, int b) { out[t][at] = row[b]; });
    }
    return out;
  }

  /// Calls work(term, entry, column) along one row of the residual precision.
  template <class Work>
  void along(int i, Work&& work) const {
    const MixedTerm& term = terms[term_of_[i]];
    const int* starts = term.pattern->starts.data() + (i - term.first);
    for (int at = starts[0]; at < starts[1]; ++at)
      work(term_of_[i], at, term.first + term.pattern->indices[at]);
  }

  SparseRows design, transposed;
  std::vector<MixedTerm> terms;
  int width;
  std::shared_ptr<const Elimination> plan;

 private:
  /// A set that is emptied at the cost of its members.
  class Marks {
   public:
    explicit Marks(int size) : in_(size) {}
    bool add(int i) {
      if (std::exchange(in_[i], 1)) return false;
      members_.push_back(i);
      return true;
    }
    std::vector<int> take() {
      for (const int i : members_) in_[i] = 0;
      return std::exchange(members_, {});
    }

   private:
    std::vector<char> in_;
    std::vector<int> members_;
  };

  /// The products that make up row a of W'R⁻¹.
  template <class Work>
  void through_residual(int a, Work&& work) const {
    transposed.each(a, [&](int i, double value) {
      along(i, [&](int t, int at, int j) { work(t, at, j, value); });
    });
  }

  /// The entries of row a of G⁻¹.
  template <class Work>
  void through_random(int a, Work&& work) const {
    for (int t = 0; t < static_cast<int>(terms.size()); ++t) {
      const Pattern& own = *terms[t].pattern;
      if (const int i = a - terms[t].first; !terms[t].residual && i >= 0 && i < own.rows())
        for (int at = own.starts[i]; at < own.starts[i + 1]; ++at)
          work(t, at, terms[t].first + own.indices[at]);
    }
  }

  [[nodiscard]] Pattern joined() const {
    Pattern out;
    Marks reached(rows()), columns(width);
    for (int a = 0; a < width; ++a) {
      columns.add(a);
      through_residual(a, [&](int, int, int j, double) { reached.add(j); });
      for (const int j : reached.take()) design.each(j, [&](int b, double) { columns.add(b); });
      through_random(a, [&](int, int, int b) { columns.add(b); });
      std::vector<int> found = columns.take();
      std::sort(found.begin(), found.end());
      out.indices.insert(out.indices.end(), found.begin(), found.end());
      if (out.entries() > 1'000'000'000)
        throw std::length_error("the mixed-model equations would have over a billion entries");
      out.starts.push_back(static_cast<int>(out.entries()));
    }
    return out;
  }

  std::vector<int> term_of_;  // each row's
};

}  // namespace spatlat::detail
