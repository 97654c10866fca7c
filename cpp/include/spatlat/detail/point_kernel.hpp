// The covariance of values at scattered points, with its derivatives.
//
// Between variables p and q it is Σ_b C[p, q, b] φ_b, where the φ_b are a few functions of the lag
// and the last of them is 1 within a visit and 0 otherwise. Each derivative is another such C.
#pragma once

#include <array>
#include <spatlat/detail/neighbours.hpp>
#include <spatlat/detail/row_kernels.hpp>

namespace spatlat::detail {

/// The fourth coordinate is for depth or time on the globe.
using Lag = Eigen::Array4d;

/// Functions of the squared length s of a lag, as polynomials on eight pieces of each octave of s.
/// The bits of s name its piece, so no root or logarithm is taken. Beyond its ends, the table holds
/// its last values.
class RadialTable {
 public:
  /// `table` is [1 + order × pieces, functions]: the values at zero, then each piece's coefficients
  /// in a variable that runs from −1 to 1, the highest first. The first piece starts at 2^`octave`.
  /// With a `metric` M, s is |u|² for u = M lag; and if there are several functions, the last is
  /// also given times each u_a u_b / s, b ≤ a.
  RadialTable(const Rows<double>& table, int octave, const Rows<double>& metric)
      : rows_(table.data(), table.data() + table.size()),
        functions_(table.cols()),
        first_((Size{octave} + 1023) * per_octave),
        pieces_((table.rows() - 1) / Pieces::order),
        ndim_(metric.rows()) {
    if (pieces_ < 1 || functions_ < 1 || ndim_ != metric.cols() || ndim_ > Lag::SizeAtCompileTime)
      throw std::invalid_argument("expected a piece, a function, and a square metric");
    rows_.resize(rows_.size() + 3);
    metric_.setZero().topLeftCorner(ndim_, ndim_) = metric;
  }

  /// Where `through` needs its functions, for s from 2^`first` to 2^`last`: at zero, and then at
  /// the Chebyshev nodes of each piece.
  static Eigen::ArrayXd distances(int first, int last) {
    if (last <= first) throw std::invalid_argument("a table needs an octave");
    const Size pieces = (Size{last} - first) * per_octave;
    Eigen::ArrayXd out = Eigen::ArrayXd::Zero(1 + pieces * order);
    for (int piece = 0; piece < pieces; ++piece)
      for (int k = 0; k < order; ++k)
        out[1 + piece * order + k] = std::sqrt(std::ldexp(
            1 + (piece % per_octave + (1 + node(k)) / 2) / per_octave, first + piece / per_octave));
    return out;
  }

  /// The table of functions that have these `values`, [distances, functions].
  static RadialTable through(const Rows<double>& values, int first, const Rows<double>& metric) {
    if (values.rows() % order != 1) throw std::invalid_argument("expected a value at each node");
    std::array<double, order> x{}, c{};
    for (int k = 0; k < order; ++k) x[k] = node(k);
    Rows<double> table = values;
    for (Size row = 1; row < values.rows(); row += order)
      for (Size f = 0; f < values.cols(); ++f) {
        // Newton's divided differences, and from them the powers.
        for (int k = 0; k < order; ++k) c[k] = values(row + k, f);
        for (int gap = 1; gap < order; ++gap)
          for (int k = order - 1; k >= gap; --k) c[k] = (c[k] - c[k - 1]) / (x[k] - x[k - gap]);
        for (int j = order - 2; j >= 0; --j)
          for (int k = j; k < order - 1; ++k) c[k] -= x[j] * c[k + 1];
        for (int k = 0; k < order; ++k) table(row + k, f) = c[order - 1 - k];
      }
    return {table, first, metric};
  }

  [[nodiscard]] Size size() const {
    return functions_ + (functions_ > 1 ? ndim_ * (ndim_ + 1) / 2 : 0);
  }

  /// The functions of each lag(i), i < count, at out + i stride.
  template <class Lags>
  void evaluate(Size count, Lags&& lag, double* out, Size stride) const {
    thread_local std::vector<double> kept;
    kept.resize(count);
    double* squares = kept.data();
    if (ndim_ == 0)
      for (Size i = 0; i < count; ++i) squares[i] = lag(i).square().sum();
    else
      for (Size i = 0; i < count; ++i) squares[i] = (metric_ * lag(i).matrix()).squaredNorm();
    instruction_set().radial({rows_.data(), functions_, first_, pieces_}, squares, count, out,
                             stride);
    for (Size i = 0; i < count && size() > functions_; ++i) {
      double* next = out + i * stride + functions_;
      const Lag u = metric_ * lag(i).matrix();
      const double last = squares[i] > 0 ? next[-1] / squares[i] : 0;
      for (Size a = 0; a < ndim_; ++a)
        for (Size b = 0; b <= a; ++b) *next++ = last * u[a] * u[b];
    }
  }

 private:
  static constexpr int order = Pieces::order, per_octave = 1U << Pieces::per_octave_log2;

  static double node(int k) { return std::cos(std::acos(-1.0) * (k + 0.5) / order); }

  std::vector<double> rows_;
  Size functions_, first_, pieces_, ndim_;
  Eigen::Matrix4d metric_;
};

/// Values at points. Those of one visit are adjacent, and share a position and their noise.
struct Sites {
  Rows<double> positions;  // [values, 4]
  Ids variables, visits;   // a negative visit shares its noise with no other
  Eigen::ArrayXd errors;   // the known variance of each one's measurement, beside any nugget

  Sites(const Rows<double>& at, Ids variable, Ids visit, Eigen::ArrayXd known)
      : positions(Rows<double>::Zero(at.rows(), Lag::SizeAtCompileTime)),
        variables(std::move(variable)),
        visits(std::move(visit)),
        errors(std::move(known)) {
    if (at.cols() > positions.cols() || variables.size() != size() || visits.size() != size() ||
        errors.size() != size() || !at.allFinite() || (variables < 0).any())
      throw std::invalid_argument("each value needs coordinates, a variable, a visit and an error");
    positions.leftCols(at.cols()) = at;
  }

  [[nodiscard]] Size size() const { return positions.rows(); }
  [[nodiscard]] Eigen::Map<const Lag> at(Size i) const {
    return Eigen::Map<const Lag>(&positions(i, 0));
  }
};

class PointKernel {
 public:
  /// `coefficients` is [(1 + parameters) × variables², functions].
  PointKernel(std::vector<RadialTable> tables, Rows<double> coefficients, Size variables)
      : tables_(std::move(tables)), coefficients_(std::move(coefficients)), variables_(variables) {
    Size functions = 1;
    for (const RadialTable& table : tables_) functions += table.size();
    if (variables < 1 || coefficients_.cols() != functions || coefficients_.rows() == 0 ||
        coefficients_.rows() % (variables * variables) != 0)
      throw std::invalid_argument("expected a coefficient for each function and pair of variables");
  }

  [[nodiscard]] Size variables() const { return variables_; }
  [[nodiscard]] Size functions() const { return coefficients_.cols(); }
  [[nodiscard]] Size parameters() const {
    return coefficients_.rows() / (variables_ * variables_) - 1;
  }

  void check(const Sites& sites) const {
    if ((sites.variables >= static_cast<Id>(variables_)).any())
      throw std::out_of_range("a value is of a variable that the kernel lacks");
  }

  /// Every φ_b of each lag(i), i < count, in turn; the last as if no two shared a visit.
  template <class Lags>
  void basis(Size count, Lags&& lag, std::vector<double>& out) const {
    const Size stride = functions();
    out.resize(count * stride + 3);
    double* next = out.data();
    for (const RadialTable& table : tables_) {
      table.evaluate(count, lag, next, stride);
      next += table.size();
    }
    for (Size i = 0; i < count; ++i) next[i * stride] = 0;
  }

  /// Between value i of `a` and the values which(j) of `b`, j < count.
  template <class Which>
  void basis(const Sites& a, Size i, const Sites& b, Size count, Which&& which,
             std::vector<double>& out) const {
    const Lag own = a.at(i);
    basis(count, [&](Size j) -> Lag { return own - b.at(which(j)); }, out);
    for (Size j = 0; j < count && a.visits[i] >= 0; ++j)
      if (a.visits[i] == b.visits[which(j)]) out[(j + 1) * functions() - 1] = 1;
  }

  /// C[p, q, :] of the covariance if `layer` is 0, and else of a derivative; q + 1 follows q.
  [[nodiscard]] const double* coefficients(Size layer, Size p, Size q) const {
    return coefficients_.data() + ((layer * variables_ + p) * variables_ + q) * functions();
  }

  /// [variables² × functions, width]: the derivatives of C side by side, then zeros.
  [[nodiscard]] Rows<double> slopes(Size width) const {
    Rows<double> out = Rows<double>::Zero(variables_ * variables_ * functions(), width);
    for (Size g = 0; g < parameters(); ++g)
      for (Size i = 0; i < out.rows(); ++i) out(i, g) = coefficients(1 + g, 0, 0)[i];
    return out;
  }

  [[nodiscard]] double combine(Size layer, Size p, Size q, const double* basis) const {
    const double* c = coefficients(layer, p, q);
    double sum = c[0] * basis[0];
    if (functions() == 2) return sum + c[1] * basis[1];
    if (functions() == 4) return sum + c[1] * basis[1] + c[2] * basis[2] + c[3] * basis[3];
    for (Size b = 1; b < functions(); ++b) sum += c[b] * basis[b];
    return sum;
  }

 private:
  std::vector<RadialTable> tables_;
  Rows<double> coefficients_;
  Size variables_;
};

}  // namespace spatlat::detail
