// The nearest values of each variable, and the covariance matrix of such a neighbourhood.
#pragma once

#include <spatlat/detail/conditioning.hpp>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/point_kernel.hpp>

namespace spatlat::detail {

/// A tree for each variable, in which a value's rank is its visit.
class PointIndex {
 public:
  explicit PointIndex(const Sites& sites) : size_(sites.size()) {
    if (size_ == 0) throw std::invalid_argument("an index needs a value");
    low_ = sites.positions.colwise().minCoeff();
    const Eigen::Array<double, 1, 3> widths = sites.positions.colwise().maxCoeff() - low_;
    extent_ = widths.maxCoeff() > 0 ? widths.maxCoeff() : 1;
    const Size d = widths[2] > 0 ? 3 : 2;
    members_.resize(sites.variables.maxCoeff() + 1);
    for (Id i = 0; i < size_; ++i) members_[sites.variables[i]].push_back(i);
    members_.erase(std::remove(members_.begin(), members_.end(), std::vector<Id>{}),
                   members_.end());
    for (const std::vector<Id>& own : members_) {
      const auto count = static_cast<Size>(own.size());
      Rows<float> points(count, d);
      Ids ranks(count);
      for (Size i = 0; i < count; ++i) {
        std::copy_n(rounded(sites.at(own[i])).data(), d, &points(i, 0));
        ranks[i] = sites.visits[own[i]];
      }
      trees_.emplace_back(points, ranks);
    }
  }

  [[nodiscard]] Size size() const { return size_; }

  /// The most values that `nearest` can give.
  [[nodiscard]] Size width(Size count) const {
    Size total = 0;
    for (const NeighbourTree& tree : trees_) total += std::min(count, tree.size());
    return total;
  }

  /// Up to `count` values of each variable, from visits below `before`, and not in skip[0 … 1).
  void nearest(const double* at, Id before, Size count, std::array<Id, 2> skip,
               std::vector<Id>& out) const {
    thread_local std::vector<NeighbourTree::Found> found;
    out.clear();
    for (std::size_t q = 0; q < trees_.size(); ++q) {
      trees_[q].nearest(rounded(at).data(), before, count + skip[1] - skip[0], found);
      Size taken = 0;
      for (const auto& [distance, member] : found)
        if (const Id i = members_[q][member]; (i < skip[0] || i >= skip[1]) && taken++ < count)
          out.push_back(i);
    }
  }

 private:
  /// The data land in [1, 2], where floats are evenly spaced, so units and offsets break no ties.
  [[nodiscard]] std::array<float, 3> rounded(const double* at) const {
    std::array<float, 3> out{};
    for (Size a = 0; a < 3; ++a)
      out[a] = static_cast<float>(std::clamp(1 + (at[a] - low_[a]) / extent_, -1e15, 1e15));
    return out;
  }

  Size size_;
  Eigen::Array<double, 1, 3> low_;
  double extent_;
  std::vector<std::vector<Id>> members_;
  std::vector<NeighbourTree> trees_;
};

/// [visits, 1 + width]: the first value of each visit, its earlier neighbours, then −1.
inline Rows<Id> earlier_neighbours(const PointIndex& index, const Sites& sites,
                                   const Eigen::Ref<const Ids>& firsts, Size count) {
  if (index.size() != sites.size() || count < 0 || (firsts < 0).any() ||
      (firsts >= static_cast<Id>(sites.size())).any())
    throw std::out_of_range("a visit names a value that does not exist");
  Rows<Id> terms = Rows<Id>::Constant(firsts.size(), 1 + index.width(count), -1);
  parallel_ranges(firsts.size(), 256, [&](Size begin, Size end) {
    std::vector<Id> found;
    for (Size t = begin; t < end; ++t) {
      index.nearest(sites.at(firsts[t]), sites.visits[firsts[t]], count, {0, 0}, found);
      terms(t, 0) = firsts[t];
      std::copy(found.begin(), found.end(), &terms(t, 0) + 1);
    }
  });
  return terms;
}

/// A few values, with the kernel's functions evaluated once for each pair of their visits.
class Neighbourhood {
 public:
  std::vector<Id> values;
  Size given = 0;  // how many of them are neighbours; the rest are the term's own
  Conditional conditional;

  Neighbourhood(const PointKernel& kernel, const Sites& sites) : kernel_(kernel), sites_(sites) {}

  [[nodiscard]] Size size() const { return static_cast<Size>(values.size()); }

  /// A row of `earlier_neighbours`.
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
    heads_.clear();
    visits_.clear();
    for (const Id value : values) {
      const auto found = std::find(visits_.begin(), visits_.end(), sites_.visits[value]);
      slots_.push_back(found - visits_.begin());
      kinds_.push_back(sites_.variables[value]);
      if (found != visits_.end()) continue;
      visits_.push_back(sites_.visits[value]);
      heads_.push_back(value);
    }
    const auto count = static_cast<Size>(heads_.size());
    const Size functions = kernel_.functions(), n = size();
    basis_.resize(count * (count + 1) / 2 * functions);
    double* out = basis_.data();
    for (Size u = 0; u < count; ++u)
      for (Size v = 0; v <= u; ++v, out += functions)
        kernel_.basis(sites_, heads_[u], sites_, heads_[v], out);
    conditional.factor(n + spare, [&](Size i, Size j) {
      if (i >= n) return i == j ? 1.0 : 0.0;
      return kernel_.combine(0, kinds_[i], kinds_[j], between(slots_[i], slots_[j]));
    });
  }

  /// Adds (∂K/∂θ_g) w to column g of `out`, in rows 0 … last, beyond which w is zero. `slopes` is
  /// the kernel's, and has the width of `out`.
  void add_slopes_times(const double* w, Size last, const Rows<double>& slopes, double* out) {
    const Size functions = kernel_.functions(), row = kernel_.variables() * functions;
    const Size count = *std::max_element(slots_.begin(), slots_.begin() + last + 1) + 1;
    sums_.assign(count * row, 0);  // [visit, variable, function]
    for (Size j = 0; j <= last; ++j)
      for (Size u = 0; u < count; ++u) {
        const double* basis = between(u, slots_[j]);
        double* sum = &sums_[u * row + kinds_[j] * functions];
#pragma omp simd
        for (Size b = 0; b < functions; ++b) sum[b] += w[j] * basis[b];
      }
    const auto add_rows = instruction_set().add_rows;
    for (Size i = 0; i <= last; ++i)
      add_rows(out + i * slopes.cols(), &sums_[slots_[i] * row], 1, &slopes(kinds_[i] * row, 0),
               row, slopes.cols());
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
  std::vector<Id> kinds_, visits_, heads_;
  std::vector<double> basis_, sums_;
};

}  // namespace spatlat::detail
