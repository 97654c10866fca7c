// The covariance matrix of a neighbourhood of points.
#pragma once

#include <spatlat/detail/conditioning.hpp>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/point_kernel.hpp>
#include <utility>

namespace spatlat::detail {

/// A few values, with the kernel's functions evaluated once for each pair of their visits.
class Neighbourhood {
 public:
  std::vector<Id> values;
  Size given = 0;  // how many of them are neighbours; the rest are the term's own
  Conditional conditional;

  Neighbourhood(const PointKernel& kernel, const Sites& sites) : kernel_(kernel), sites_(sites) {}

  [[nodiscard]] Size size() const { return static_cast<Size>(values.size()); }

  /// A row of `PointIndex::earlier`.
  void load(const Id* term, Size width) {
    values.clear();
    for (Size i = 1; i < width && term[i] >= 0; ++i) values.push_back(term[i]);
    given = size();
    const auto exists = [&](Id i) { return i >= 0 && i < sites_.size(); };
    if (!exists(term[0]) || !std::all_of(values.begin(), values.end(), exists))
      throw std::out_of_range("a term names a value that does not exist");
    for (Id i = term[0]; exists(i) && sites_.visits[i] == sites_.visits[term[0]]; ++i)
      values.push_back(i);
    factor(0);
  }

  /// `spare` independent values are put last, so that all the others count as neighbours.
  void factor(Size spare) {
    slots_.clear();
    kinds_.clear();
    places_.clear();
    visits_.clear();
    towards_.clear();
    for (const Id value : values) {
      const auto found = kernel_.variables() == 1
                             ? visits_.end()
                             : std::find(visits_.begin(), visits_.end(), sites_.visits[value]);
      slots_.push_back(found - visits_.begin());
      kinds_.push_back(sites_.variables[value]);
      if (found != visits_.end()) continue;
      visits_.push_back(sites_.visits[value]);
      places_.emplace_back(sites_.at(value));
    }
    const auto count = static_cast<Size>(places_.size());
    const Size functions = kernel_.functions(), n = size();
    lags_.resize(count * (count + 1) / 2);
    Lag* lag = lags_.data();
    for (Size u = 0; u < count; ++u)
      for (Size v = 0; v <= u; ++v) *lag++ = places_[u] - places_[v];
    kernel_.basis(
        lag - lags_.data(), [at = lags_.data()](Size i) -> const Lag& { return at[i]; }, basis_);
    for (Size u = 1; u <= count; ++u) basis_[u * (u + 1) / 2 * functions - 1] = 1;
    const double* next = basis_.data();
    conditional.factor(n + spare, [&](Size i, Size j) {
      if (i >= n) return i == j ? 1.0 : 0.0;
      const double* basis =
          count == n ? std::exchange(next, next + functions) : between(slots_[i], slots_[j]);
      return kernel_.combine(0, kinds_[i], kinds_[j], basis) +
             (i == j ? sites_.errors[values[i]] : 0);
    });
  }

  /// Row `own` of L⁻¹.
  void inverse_row(Size own, std::vector<double>& w) const {
    w = conditional.weights();
    if (own + 1 == size()) return;
    w.assign(size(), 0);
    w[own] = 1;
    conditional.solve_upper(w.data());
  }

  /// Adds (∂K/∂θ_g) w to column g of `out`, in rows 0 … last, beyond which w is zero. `slopes` is
  /// the kernel's, and has the width of `out`.
  void add_slopes_times(const double* w, Size last, const Rows<double>& slopes, double* out) {
    const Size functions = kernel_.functions(), row = kernel_.variables() * functions;
    const Size count = *std::max_element(slots_.begin(), slots_.begin() + last + 1) + 1;
    const InstructionSet& kernels = instruction_set();
    sums_.resize(count * row);  // [visit, variable, function]
    shares_.assign(kernel_.variables() * count, 0);
    for (Size j = 0; j <= last; ++j) shares_[kinds_[j] * count + slots_[j]] = w[j];
    for (Size q = 0; q < kernel_.variables(); ++q)
      kernels.packed_product(basis_.data(), count, functions, &shares_[q * count],
                             &sums_[q * functions], row);
    for (Size i = 0; i <= last; ++i)
      kernels.add_rows(out + i * slopes.cols(), &sums_[slots_[i] * row], 1,
                       &slopes(kinds_[i] * row, 0), row, slopes.cols());
  }

  /// The covariances of a target with these values, `stride` apart. The kernel's functions are kept
  /// for the next target, which is often another variable at the same place.
  void cross(const Sites& targets, Size t, double* out, Size stride) {
    const Size functions = kernel_.functions(), count = static_cast<Size>(places_.size());
    const Lag own = targets.at(t);
    if (towards_.empty() || (own != target_).any())
      kernel_.basis(count, [&](Size u) -> Lag { return own - places_[u]; }, towards_);
    target_ = own;
    const Id visit = targets.visits[t], variable = targets.variables[t];
    for (Size u = 0; u < count; ++u)
      towards_[(u + 1) * functions - 1] = visit >= 0 && visit == visits_[u] ? 1 : 0;
    for (Size i = 0; i < size(); ++i)
      out[i * stride] = kernel_.combine(0, variable, kinds_[i], &towards_[slots_[i] * functions]);
  }

  /// [size, columns]: L⁻¹ times these values' rows of `data`. `stride` is the size of the factor.
  void whiten(const Eigen::Ref<const Rows<double>>& data, Size stride,
              std::vector<double>& out) const {
    out.assign(stride * data.cols(), 0);
    for (Size c = 0; c < data.cols(); ++c) {
      for (Size i = 0; i < size(); ++i) out[c * stride + i] = data(values[i], c);
      conditional.solve_lower(&out[c * stride]);
    }
  }

  static double dot(const double* a, const double* b, Size count) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Size i = 0; i < count; ++i) sum += a[i] * b[i];
    return sum;
  }

 private:
  [[nodiscard]] const double* between(Size u, Size v) const {
    const Size high = std::max(u, v);
    return &basis_[(high * (high + 1) / 2 + std::min(u, v)) * kernel_.functions()];
  }

  const PointKernel& kernel_;
  const Sites& sites_;
  std::vector<Size> slots_;  // for each value, the place of its visit in visits_
  std::vector<Id> kinds_, visits_;
  std::vector<Lag> places_, lags_;
  std::vector<double> basis_, sums_, shares_;
  Lag target_ = Lag::Zero();
  std::vector<double> towards_;  // the functions from there to each of places_
};

}  // namespace spatlat::detail
