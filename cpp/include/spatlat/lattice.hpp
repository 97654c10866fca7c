// Lattice indices, boxes of sites, and non-owning strided views.
#pragma once

#include <Eigen/Core>
#include <cstddef>
#include <stdexcept>

namespace spatlat {

using Size = std::ptrdiff_t;

inline constexpr int max_ndim = 8;
inline constexpr int any_ndim = Eigen::Dynamic;

/// A site, an offset, a shape or a set of strides, in array-axis order.
template <int D = any_ndim>
using IndexN = Eigen::Array<Size, D, 1, Eigen::DontAlign, D == any_ndim ? max_ndim : D, 1>;
using Index = IndexN<>;

inline Index make_index(std::initializer_list<Size> entries) {
  if (entries.size() > max_ndim) throw std::invalid_argument("at most 8 dimensions");
  return Eigen::Map<const Eigen::Array<Size, Eigen::Dynamic, 1>>(entries.begin(),
                                                                 static_cast<Size>(entries.size()));
}

/// The sites with lo <= v < hi on every axis.
struct Box {
  Index lo, hi;

  [[nodiscard]] bool empty() const { return (hi <= lo).any(); }
  [[nodiscard]] Size size() const { return empty() ? 0 : (hi - lo).prod(); }
  [[nodiscard]] Box operator&(const Box& other) const {
    return {lo.max(other.lo), hi.min(other.hi)};
  }

  /// Calls visit(site) at the start of each row (a run along the last axis), in row-major order.
  template <class Visit>
  void for_each_row(Visit&& visit) const {
    if (empty()) return;
    Index site = lo;
    for (;;) {
      visit(site);
      Size axis = site.size() - 2;
      for (; axis >= 0 && ++site[axis] == hi[axis]; --axis) site[axis] = lo[axis];
      if (axis < 0) return;
    }
  }

  /// Calls visit(site) at every site, in row-major order.
  template <class Visit>
  void for_each(Visit&& visit) const {
    const Size last = lo.size() - 1;
    for_each_row([&](Index site) {
      for (; site[last] < hi[last]; ++site[last]) visit(site);
    });
  }
};

inline Box box_of(const Index& shape) { return {Index::Zero(shape.size()), shape}; }

inline Index row_major_strides(const Index& shape) {
  Index strides = Index::Ones(shape.size());
  for (Size axis = shape.size() - 1; axis > 0; --axis)
    strides[axis - 1] = strides[axis] * shape[axis];
  return strides;
}

/// The site at position `flat` of the row-major order.
inline Index unravel(Size flat, const Index& shape) {
  Index site(shape.size());
  for (Size axis = shape.size() - 1; axis >= 0; --axis) {
    site[axis] = flat % shape[axis];
    flat /= shape[axis];
  }
  return site;
}

/// A read-only grid over the caller's memory. Strides count elements and may be negative or zero.
/// NaN marks a missing cell.
template <class T, int D = any_ndim>
struct View {
  const T* data;
  IndexN<D> shape, strides;

  View(const T* first, const IndexN<D>& extents, const IndexN<D>& steps)
      : data(first), shape(extents), strides(steps) {
    if (shape.size() < 1 || shape.size() != strides.size() || (shape < 0).any())
      throw std::invalid_argument("a view needs one extent (>= 0) and one stride for each axis");
  }
  /// A contiguous row-major grid.
  View(const T* first, const IndexN<D>& extents)
      : View(first, extents, row_major_strides(extents)) {}

  [[nodiscard]] Size ndim() const { return shape.size(); }
  [[nodiscard]] Size size() const { return shape.prod(); }
  [[nodiscard]] const T& operator[](const IndexN<D>& site) const {
    return data[(site * strides).sum()];
  }
};

}  // namespace spatlat
