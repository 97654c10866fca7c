// Seeded random inputs and comparisons. The references in these tests use plain loops over standard
// containers, and so share no code with the library.
#pragma once

#include <algorithm>
#include <catch2/catch.hpp>
#include <cmath>
#include <cstring>
#include <numeric>
#include <random>
#include <spatlat/stencil.hpp>
#include <utility>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace spatlat::test {

using Sizes = std::vector<Size>;
using Values = std::vector<double>;
using Groups = std::vector<std::vector<Sizes>>;

inline constexpr double two_pi = 6.283185307179586476925;

/// Gives the same draws with every standard library, which the standard distributions do not.
class Random {
 public:
  explicit Random(unsigned seed) : engine_(seed) {}

  /// Both ends are included.
  Size integer(Size lo, Size hi) { return lo + static_cast<Size>(engine_() % (hi - lo + 1)); }
  double real(double lo, double hi) {
    return lo + (hi - lo) * static_cast<double>(engine_() >> 11) * 0x1p-53;
  }
  bool chance(double p) { return real(0, 1) < p; }
  Sizes integers(Size count, Size lo, Size hi) {
    Sizes out(count);
    for (Size& entry : out) entry = integer(lo, hi);
    return out;
  }

 private:
  std::mt19937_64 engine_;
};

template <class Container>
Size length(const Container& items) {
  return static_cast<Size>(items.size());
}

inline Size product(const Sizes& shape) {
  Size out = 1;
  for (const Size extent : shape) out *= extent;
  return out;
}

/// Steps a site through a shape in row-major order.
inline void advance(Sizes& site, const Sizes& shape) {
  for (Size axis = length(site) - 1; axis >= 0 && ++site[axis] == shape[axis]; --axis)
    site[axis] = 0;
}

inline Index to_index(const Sizes& entries) {
  Index out(length(entries));
  std::copy(entries.begin(), entries.end(), out.data());
  return out;
}

inline Stencil to_stencil(const Groups& groups) {
  Stencil out;
  for (const auto& group : groups) {
    out.emplace_back();
    for (const Sizes& offset : group) out.back().push_back(to_index(offset));
  }
  return out;
}

/// The entries of plain Eigen arrays or matrices, one after another, each in storage order.
template <class... Dense>
Values values(const Dense&... dense) {
  Values out;
  (out.insert(out.end(), dense.data(), dense.data() + dense.size()), ...);
  return out;
}

/// The largest difference, relative to the largest expected value or to 1 if that is more. It is
/// infinite if the lengths differ or there is a NaN.
inline double error(const Values& got, const Values& expected) {
  if (got.size() != expected.size()) return HUGE_VAL;
  double worst = 0, scale = 1;
  for (std::size_t i = 0; i < got.size(); ++i) {
    const double difference = std::abs(got[i] - expected[i]);
    if (std::isnan(difference)) return HUGE_VAL;
    worst = std::max(worst, difference);
    scale = std::max(scale, std::abs(expected[i]));
  }
  return worst / scale;
}

/// Gauss–Jordan elimination in place. Returns the log-determinant.
inline double invert(std::vector<Values>& a) {
  double log_det = 0;
  for (std::size_t k = 0; k < a.size(); ++k) {
    const double pivot = std::exchange(a[k][k], 1);
    log_det += std::log(pivot);
    for (double& entry : a[k]) entry /= pivot;
    for (std::size_t i = 0; i < a.size(); ++i) {
      const double weight = i == k ? 0 : std::exchange(a[i][k], 0);
      for (std::size_t j = 0; j < a.size(); ++j) a[i][j] -= weight * a[k][j];
    }
  }
  return log_det;
}

#ifdef _OPENMP
/// Whether compute() returns the same bits on 1, 2 and 5 threads.
template <class Compute>
bool same_on_any_threads(Compute compute) {
  const int before = omp_get_max_threads();
  omp_set_num_threads(1);
  const Values first = compute();
  bool same = true;
  for (const int threads : {2, 5}) {
    omp_set_num_threads(threads);
    const Values next = compute();
    same = same && next.size() == first.size() &&
           std::memcmp(next.data(), first.data(), first.size() * sizeof(double)) == 0;
  }
  omp_set_num_threads(before);
  return same;
}
#endif

}  // namespace spatlat::test
