// The covariance of values at scattered points, with its derivatives.
//
// Between variables p and q it is Σ_b C[p, q, b] φ_b, where the φ_b are a few functions of the lag
// and the last of them is 1 within a visit and 0 otherwise. Each derivative is another such C.
#pragma once

#include <array>
#include <cstring>
#include <spatlat/detail/neighbours.hpp>

namespace spatlat::detail {

/// Functions of the squared length s of a lag, as polynomials on eight pieces of each octave of s.
/// The bits of s name its piece, so no root or logarithm is taken.
class RadialTable {
 public:
  static constexpr unsigned pieces_log2 = 3;
  static constexpr int order = 6;

  /// `table` is [1 + order × pieces, functions]: the values at zero, then each piece's coefficients
  /// in a variable that runs from −1 to 1, the highest first. The first piece starts at 2^`octave`.
  /// With a `metric` M, s is |u|² for u = M lag, and the last function is also given times each
  /// u_a u_b / s, b ≤ a.
  RadialTable(Rows<double> table, int octave, Rows<double> metric)
      : table_(std::move(table)),
        metric_(std::move(metric)),
        first_((Size{octave} + 1023) * (1U << pieces_log2)),
        pieces_((table_.rows() - 1) / order) {
    if (pieces_ < 1 || table_.cols() < 1 || metric_.rows() != metric_.cols() || metric_.rows() > 3)
      throw std::invalid_argument("expected a piece, a function, and a square metric");
  }

  [[nodiscard]] Size size() const {
    return table_.cols() + metric_.rows() * (metric_.rows() + 1) / 2;
  }

  void evaluate(const std::array<double, 3>& lag, double* out) const {
    const Size d = metric_.rows(), count = table_.cols();
    if (d == 0) {
      at(lag[0] * lag[0] + lag[1] * lag[1] + lag[2] * lag[2], out);
      return;
    }
    std::array<double, 3> u{};
    for (Size a = 0; a < d; ++a)
      for (Size b = 0; b < d; ++b) u[a] += metric_(a, b) * lag[b];
    const double s = u[0] * u[0] + u[1] * u[1] + u[2] * u[2];
    at(s, out);
    const double last = s > 0 ? out[count - 1] / s : 0;
    double* next = out + count;
    for (Size a = 0; a < d; ++a)
      for (Size b = 0; b <= a; ++b) *next++ = last * u[a] * u[b];
  }

 private:
  /// Beyond its ends, the table holds its last values.
  void at(double s, double* out) const {
    constexpr unsigned shift = 52 - pieces_log2;
    const Size count = table_.cols();
    std::uint64_t bits = 0;
    std::memcpy(&bits, &s, sizeof s);
    Size piece = static_cast<Size>(bits >> shift) - first_;
    if (piece < 0) {
      std::copy_n(table_.data(), count, out);
      return;
    }
    constexpr std::uint64_t span = std::uint64_t{1} << shift;
    double x = static_cast<double>(bits & (span - 1)) * (2.0 / span) - 1;
    if (piece >= pieces_) std::tie(piece, x) = std::pair(pieces_ - 1, 1.0);
    const double* c = table_.data() + (1 + piece * order) * count;
    const double xx = x * x;
    for (Size b = 0; b < count; ++b, ++c)
      out[b] = ((c[0] * x + c[count]) * xx + (c[2 * count] * x + c[3 * count])) * xx +
               (c[4 * count] * x + c[5 * count]);
  }

  Rows<double> table_, metric_;
  Size first_, pieces_;
};

/// Values at points. Those of one visit are adjacent, and share a position and their noise.
struct Sites {
  Rows<double> positions;  // [values, 3]
  Ids variables, visits;   // a negative visit shares its noise with no other

  Sites(Rows<double> at, Ids variable, Ids visit)
      : positions(std::move(at)), variables(std::move(variable)), visits(std::move(visit)) {
    if (positions.cols() != 3 || variables.size() != size() || visits.size() != size() ||
        !positions.allFinite() || (variables < 0).any())
      throw std::invalid_argument("each value needs three coordinates, a variable and a visit");
  }

  [[nodiscard]] Size size() const { return positions.rows(); }
  [[nodiscard]] const double* at(Size i) const { return positions.data() + 3 * i; }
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

  /// Every φ_b between value i of `a` and value j of `b`.
  void basis(const Sites& a, Size i, const Sites& b, Size j, double* out) const {
    const double *x = a.at(i), *y = b.at(j);
    const std::array<double, 3> lag{x[0] - y[0], x[1] - y[1], x[2] - y[2]};
    for (const RadialTable& table : tables_) {
      table.evaluate(lag, out);
      out += table.size();
    }
    *out = a.visits[i] == b.visits[j] && a.visits[i] >= 0 ? 1 : 0;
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
    double sum = 0;
    for (Size b = 0; b < functions(); ++b) sum += c[b] * basis[b];
    return sum;
  }

 private:
  std::vector<RadialTable> tables_;
  Rows<double> coefficients_;
  Size variables_;
};

}  // namespace spatlat::detail
