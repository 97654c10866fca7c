// Stencils: the neighbours that enter a filter, grouped by the coefficient they share.
#pragma once

#include <spatlat/lattice.hpp>
#include <vector>

namespace spatlat {

using Offsets = std::vector<Index>;

/// One group of offsets for each coefficient.
using Stencil = std::vector<Offsets>;

/// The nearest neighbours along each axis; the two on an axis share a coefficient.
inline Stencil rook(int ndim) {
  if (ndim < 1 || ndim > max_ndim) throw std::invalid_argument("grids have 1 to 8 dimensions");
  Stencil groups;
  for (int axis = 0; axis < ndim; ++axis) {
    Index step = Index::Zero(ndim);
    step[axis] = 1;
    groups.push_back({step, -step});
  }
  return groups;
}

/// The smallest box that holds the origin and every offset.
inline Box bounds(const Stencil& stencil, Size ndim) {
  Box box{Index::Zero(ndim), Index::Ones(ndim)};
  for (const Offsets& group : stencil) {
    if (group.empty()) throw std::invalid_argument("a stencil group has no offsets");
    for (const Index& offset : group) {
      if (offset.size() != ndim)
        throw std::invalid_argument("an offset and the grid differ in their number of dimensions");
      box = {box.lo.min(offset), box.hi.max(offset + 1)};
    }
  }
  return box;
}

/// How far the stencil reaches along each axis.
inline Index reach(const Stencil& stencil, Size ndim) {
  const Box box = bounds(stencil, ndim);
  return (-box.lo).max(box.hi - 1);
}

/// The sites of a grid whose whole stencil lies inside it.
inline Box interior(const Stencil& stencil, const Index& shape) {
  const Box box = bounds(stencil, shape.size());
  return {-box.lo, shape - box.hi + 1};
}

}  // namespace spatlat
