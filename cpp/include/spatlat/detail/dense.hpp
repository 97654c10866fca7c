// Operations on large dense blocks. A host may lend its BLAS and LAPACK, which are several times
// faster than Eigen compiled for any processor.
#pragma once

#include <Eigen/Cholesky>
#include <spatlat/lattice.hpp>

namespace spatlat::detail {

using RowMatrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

namespace dense {

using Block = Eigen::Map<Eigen::MatrixXd, 0, Eigen::OuterStride<>>;
using ConstBlock = Eigen::Ref<const Eigen::MatrixXd>;

/// The Fortran routines of those names, in double precision: all of them, or none.
struct Routines {
  using Flag = const char*;
  using Int = const int*;
  using In = const double*;
  void (*gemm)(Flag, Flag, Int, Int, Int, In, In, Int, In, Int, In, double*, Int) = nullptr;
  void (*symm)(Flag, Flag, Int, Int, In, In, Int, In, Int, In, double*, Int) = nullptr;
  void (*trsm)(Flag, Flag, Flag, Flag, Int, Int, In, In, Int, double*, Int) = nullptr;
  void (*potrf)(Flag, Int, double*, Int, int*) = nullptr;
  void (*potri)(Flag, Int, double*, Int, int*) = nullptr;
};
inline Routines lent;

struct Extent {
  int rows, cols, stride;
  template <class Matrix>
  explicit Extent(const Matrix& a)
      : rows(static_cast<int>(a.rows())),
        cols(static_cast<int>(a.cols())),
        stride(static_cast<int>(std::max<Size>(a.outerStride(), 1))) {}
};

inline Block block(double* data, Size rows, Size cols, Size stride) {
  return {data, rows, cols, Eigen::OuterStride<>(stride)};
}

template <class Matrix>
Block block(Matrix&& a) {
  return block(a.data(), a.rows(), a.cols(), a.outerStride());
}

/// Rows, seen in place as the columns of their transpose.
inline Block turned(RowMatrix& a) { return block(a.data(), a.cols(), a.rows(), a.cols()); }

/// c = scale · a b + keep · c, with `keep` 0 or 1. A "T" in `form` transposes that factor.
inline void multiply(const char* form, double scale, const ConstBlock& a, const ConstBlock& b,
                     double keep, Block c) {
  if (c.size() == 0) return;
  if (lent.gemm) {
    const Extent x(a), y(b), z(c);
    lent.gemm(form, form + 1, &z.rows, &z.cols, form[0] == 'T' ? &x.rows : &x.cols, &scale,
              a.data(), &x.stride, b.data(), &y.stride, &keep, c.data(), &z.stride);
    return;
  }
  if (keep == 0) c.setZero();
  if (form[0] == 'T')
    c.noalias() += scale * a.transpose() * b;
  else if (form[1] == 'T')
    c.noalias() += scale * a * b.transpose();
  else
    c.noalias() += scale * a * b;
}

/// c = −a b, from the lower triangle of the symmetric a.
inline void negative_product(const ConstBlock& a, const ConstBlock& b, Block c) {
  if (c.size() == 0) return;
  if (!lent.symm)
    return multiply("NN", -1, Eigen::MatrixXd(a.selfadjointView<Eigen::Lower>()), b, 0, c);
  const Extent x(a), y(b), z(c);
  const double scale = -1, keep = 0;
  lent.symm("L", "L", &z.rows, &z.cols, &scale, a.data(), &x.stride, b.data(), &y.stride, &keep,
            c.data(), &z.stride);
}

/// b = b L⁻¹, or b L⁻ᵀ if `form` is "T".
inline void divide(const char* form, const ConstBlock& lower, Block b) {
  if (b.size() == 0) return;
  if (lent.trsm) {
    const Extent x(lower), y(b);
    const double scale = 1;
    lent.trsm("R", "L", form, "N", &y.rows, &y.cols, &scale, lower.data(), &x.stride, b.data(),
              &y.stride);
  } else if (form[0] == 'T') {
    lower.transpose().triangularView<Eigen::Upper>().solveInPlace<Eigen::OnTheRight>(b);
  } else {
    lower.triangularView<Eigen::Lower>().solveInPlace<Eigen::OnTheRight>(b);
  }
}

/// Replaces the lower triangle by its Cholesky factor, and says whether it has one.
inline bool factorise(Block a) {
  if (!lent.potrf) {
    const Eigen::LLT<Eigen::MatrixXd> factor(a);
    a = factor.matrixLLT();
    return factor.info() == Eigen::Success;
  }
  const Extent x(a);
  int failed = 0;
  lent.potrf("L", &x.rows, a.data(), &x.stride, &failed);
  return failed == 0;
}

/// Replaces a Cholesky factor by the lower triangle of its matrix's inverse.
inline void invert(Block a) {
  if (lent.potri) {
    const Extent x(a);
    int failed = 0;
    lent.potri("L", &x.rows, a.data(), &x.stride, &failed);
    return;
  }
  Eigen::MatrixXd inverse = Eigen::MatrixXd::Identity(a.rows(), a.rows());
  divide("T", a, block(inverse));
  divide("N", a, block(inverse));
  a = inverse;
}

}  // namespace dense
}  // namespace spatlat::detail
