// The vectorised inner loops, compiled once for each instruction set and picked at run time.
// This header is read by code built with wider instructions than the baseline, so it must define
// no inline function: the linker could keep the wide copy.
#pragma once

#include <cstddef>

namespace spatlat::detail {

/// Every running sum is kept in this many doubles, which the caller adds up at the end.
inline constexpr int max_lanes = 8;
inline constexpr std::size_t lane_alignment = max_lanes * sizeof(double);

/// Column c of a site is the sum of the cells at steps[first[c]] … steps[first[c + 1] − 1].
struct Columns {
  int count;
  const int* first;
  const std::ptrdiff_t* steps;
};

template <class T>
struct Row {
  const T* data;
  std::ptrdiff_t stride, length;
  double shift;  // taken from every cell
};

/// Where the count of complete sites, and then the column sums, stand among a Gram row's sums.
inline constexpr int gram_sites = 3, gram_columns = 4;

/// `gappy` carries a hint from row to row: whether to expect NaN.
template <class T>
struct RowKernels {
  /// Over the sites with no NaN in any column, adds to `sums`: the count, each column, then the
  /// products of the lower triangle by rows. Before these stand the count, sum and sum of squares
  /// of the row's other observed cells. `scratch` holds max_lanes doubles a column.
  void (*gram)(const Row<T>& row, const Columns& columns, double* sums, double* scratch,
               bool& gappy);
  /// Over the observed pairs (a, b) = (x[v], x[v + step]), adds the count, a + b and a b.
  void (*pairs)(const Row<T>& row, std::ptrdiff_t step, double* sums, bool& gappy);
};

/// A radial table: see point_kernel.hpp. Three doubles past the last may be read.
struct Pieces {
  static constexpr unsigned per_octave_log2 = 3;
  static constexpr int order = 6;
  const double* rows;
  std::ptrdiff_t functions, first, count;
};

/// For a length n with no prime factor over 7: exp(−2πik / n), and half of exp(−πik / 2n) times the
/// cosine's normalising factor, each as pairs of floats.
struct CosinePlan {
  std::ptrdiff_t length;
  const float *roots, *turns;
};

/// The frequencies in a row of the blocks that layers are mixed in.
inline constexpr std::ptrdiff_t wave_block = 64;

struct InstructionSet {
  const char* name;
  RowKernels<float> float32;
  RowKernels<double> float64;
  /// sum[0 … width) += Σ_k factors[k stride] rows[k][0 … width), for k < count. The rows are
  /// adjacent, and `width` is a multiple of max_lanes.
  void (*add_rows)(double* sum, const double* factors, std::ptrdiff_t stride, const double* rows,
                   std::ptrdiff_t count, std::ptrdiff_t width);
  /// Cholesky's factor in place, with the reciprocals of its diagonal. Columns are `pitch` apart, a
  /// multiple of max_lanes, and finite throughout. One that the earlier ones determine becomes
  /// zero, unless it is the last. Returns the last pivot, or minus its floor if it fell below that.
  double (*cholesky)(double* lower, std::ptrdiff_t size, std::ptrdiff_t pitch, double* inverse);
  /// X ← L⁻¹ X for that factor, in the first `rows` rows. `width` is a multiple of max_lanes.
  void (*solve_rows)(const double* lower, std::ptrdiff_t pitch, const double* inverse, double* x,
                     std::ptrdiff_t rows, std::ptrdiff_t width);
  /// out[i stride + f] is function f of squares[i].
  void (*radial)(const Pieces& table, const double* squares, std::ptrdiff_t count, double* out,
                 std::ptrdiff_t stride);
  /// sums[u][0 … width) = Σ_v B[u, v][0 … width) w[v], for u, v < count. The lower triangle of B
  /// is packed by rows, and three doubles past it may be read. Sums are `pitch` apart.
  void (*packed_product)(const double* packed, std::ptrdiff_t count, std::ptrdiff_t width,
                         const double* w, double* sums, std::ptrdiff_t pitch);
  /// The orthonormal cosine transform down each column, written as a row. `scratch` holds
  /// 8 max_lanes floats for each cell of a column.
  void (*cosines)(const CosinePlan& plan, bool inverse, const float* from, std::ptrdiff_t columns,
                  float* to, float* scratch);
  /// block[target] = Σ_k weights[k] block[sources[k]]
  void (*combine)(float* block, std::ptrdiff_t target, const int* sources, const float* weights,
                  std::ptrdiff_t count);
  /// sums[k] += block[pairs[2k]] · block[pairs[2k + 1]]
  void (*products)(const float* block, const int* pairs, std::ptrdiff_t count, double* sums);
};

/// The widest set this processor runs, or a narrower one named by the SPATLAT_SIMD variable.
const InstructionSet& instruction_set();

}  // namespace spatlat::detail
