// Lends SciPy's BLAS and LAPACK to the core.
#pragma once

#include <spatlat/detail/dense.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

template <class Routine>
void borrow(Routine& routine, const char* library, const char* name) {
  const py::capsule capsule = py::module_::import(library).attr("__pyx_capi__")[name];
  routine = reinterpret_cast<Routine>(capsule.get_pointer());
}

/// Waits for the first use, since SciPy is slow to import.
inline void borrow_routines() {
  if (detail::dense::lent.gemm) return;
  detail::dense::Routines found;
  borrow(found.gemm, "scipy.linalg.cython_blas", "dgemm");
  borrow(found.symm, "scipy.linalg.cython_blas", "dsymm");
  borrow(found.trsm, "scipy.linalg.cython_blas", "dtrsm");
  borrow(found.potrf, "scipy.linalg.cython_lapack", "dpotrf");
  borrow(found.potri, "scipy.linalg.cython_lapack", "dpotri");
  detail::dense::lent = found;
}

}  // namespace spatlat::bindings
