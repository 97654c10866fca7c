// What the squares about small gaps add to an autoregression's quadratic form: see energy.hpp.
#pragma once

#include <array>
#include <cstring>
#include <spatlat/detail/energy.hpp>

namespace spatlat::detail {

/// For the sites of one block. A gap is a set of missing cells that share squares. A fixed number
/// of `Layers` keeps the sums in registers; the first layer stands in for any that are lacking.
template <class T, int Layers>
class GapSquares {
 public:
  GapSquares(const std::vector<View<T>>& layers, const Eigen::VectorXd& shifts,
             const std::vector<Square>& squares, const Box& block)
      : given_(shifts.size()), m_(std::max<Size>(given_, Layers)) {
    for (Size j = 0; j < m_; ++j) {
      layers_.push_back(layers[j < given_ ? j : 0]);
      shifts_.push_back(shifts[j < given_ ? j : 0]);
    }
    map_cells(stencils_of(squares), block);
    for (const Square& square : squares)
      if (square.weight != 0) add_shape(square);
  }

  /// Between the variables of `LaggedProducts`.
  Eigen::MatrixXd form() {
    Form total = Form::Zero(m_ + 1, m_ + 1), own = total;
    pulls_.assign(most_cells, Values::Zero(m_ + 1));
    near_.assign(links_.size(), pulls_[0]);
    value_ = pulls_[0];
    const State *first = state_.data(), *end = first + state_.size();
    for (const State* at = first; (at = next_gap(at, end)) != nullptr;) {
      const Size n = flood(at - first);
      if (n > most_cells) continue;
      own.setZero();
      for (Size i = 0; i < n; ++i) {
        state_[gap_[i]] = static_cast<State>(i);
        pulls_[i].setZero();
        for (Size j = 0; j <= i; ++j) system_[i][j] = 0;
      }
      for (Size i = 0; i < n; ++i) add_squares(i, own);
      if (eliminate(n, own)) total += own;
    }
    Eigen::MatrixXd out(given_ + 1, given_ + 1);
    for (Size a = 0; a <= given_; ++a)
      for (Size b = 0; b <= given_; ++b)
        out(a, b) = total(a < given_ ? a : m_, b < given_ ? b : m_);
    return out;
  }

 private:
  static constexpr Size most_cells = 48;
  static constexpr int variables = Layers == Eigen::Dynamic ? Layers : Layers + 1;
  using Values = Eigen::Matrix<double, variables, 1>;
  using Form = Eigen::Matrix<double, variables, variables>;
  /// Any other state is a missing cell's position in its gap.
  enum State : signed char { outside = -1, observed = -2, unvisited = -3, visited = 0 };

  /// A square, seen from one of its cells. Its other cells are the taps from `first` to `end`.
  struct Seat {
    double weight, factor;
    Size site, first, own, end;  // taps before `own` come earlier in the square
  };
  struct Tap {
    double factor;
    Size step, link;
  };

  [[nodiscard]] Size layers() const { return Layers == Eigen::Dynamic ? m_ : Layers; }
  [[nodiscard]] Size place(const Index& site) const { return ((site - corner_) * strides_).sum(); }
  static const State* next_gap(const State* from, const State* end) {
    return static_cast<const State*>(std::memchr(from, unvisited, end - from));
  }

  void map_cells(const std::vector<Stencil>& stencils, const Box& block) {
    const Box cells = cells_about(block, stencils, layers_[0].shape);
    Index pad = Index::Zero(cells.lo.size());
    for (const Stencil& stencil : stencils) pad = pad.max(2 * reach(stencil, pad.size()));
    corner_ = cells.lo - pad;
    strides_ = row_major_strides(cells.hi + pad - corner_);
    state_.assign((cells.hi + pad - corner_).prod(), outside);
    is_site_.assign(state_.size(), 0);
    const Size last = pad.size() - 1, stride = layers_[0].strides[last];
    const Size length = cells.hi[last] - cells.lo[last];
    cells.for_each_row([&](const Index& site) {
      const T* row = &layers_[0][site];
      State* to = &state_[place(site)];
      for (Size i = 0; i < length; ++i)
        to[i] = static_cast<State>(observed - static_cast<int>(std::isnan(row[i * stride])));
    });
    block.for_each_row([&](const Index& site) {
      std::fill_n(&is_site_[place(site)], block.hi[last] - block.lo[last], 1);
    });
  }

  void add_shape(const Square& square) {
    std::vector<std::pair<double, Index>> cells{{square.b[0], 0 * corner_}};
    for (Size g = 1; g < square.b.size(); ++g)
      for (const Index& offset : square.stencil[g - 1]) cells.emplace_back(square.b[g], offset);
    for (std::size_t own = 0; own < cells.size(); ++own) {
      const auto first = static_cast<Size>(taps_.size());
      for (std::size_t k = 0; k < cells.size(); ++k) {
        if (k == own) continue;
        const Index move = cells[k].second - cells[own].second;
        const Size step = (move * strides_).sum();
        const Size link = std::find(links_.begin(), links_.end(), step) - links_.begin();
        taps_.push_back({cells[k].first, step, link});
        if (link < static_cast<Size>(links_.size())) continue;
        links_.push_back(step);
        for (const View<T>& layer : layers_) moves_.push_back((move * layer.strides).sum());
      }
      seats_.push_back({square.weight, cells[own].first, -(cells[own].second * strides_).sum(),
                        first, first + static_cast<Size>(own), static_cast<Size>(taps_.size())});
    }
  }

  Size flood(Size start) {
    gap_.assign(1, start);
    State* const state = state_.data();
    state[start] = visited;
    for (std::size_t i = 0; i < gap_.size(); ++i) {
      const Size cell = gap_[i];
      for (const Size link : links_) {
        if (state[cell + link] != unvisited) continue;
        state[cell + link] = visited;
        gap_.push_back(cell + link);
      }
    }
    return static_cast<Size>(gap_.size());
  }

  /// The variables at the cells that share a square with this one; zero where they are missing.
  void gather(Size cell) {
    const Size m = layers(), d = corner_.size(), count = static_cast<Size>(links_.size());
    std::array<Size, max_ndim> site{};
    for (Size axis = 0, rest = cell; axis < d; ++axis) {
      const Size along = strides_[axis] == 1 ? rest : rest / strides_[axis];
      rest -= along * strides_[axis];
      site[axis] = corner_[axis] + along;
    }
    for (Size l = 0; l < count; ++l) near_[l][m] = state_[cell + links_[l]] == observed ? 1 : 0;
    for (Size j = 0; j < m; ++j) {
      const T* at = layers_[j].data;
      for (Size axis = 0; axis < d; ++axis) at += site[axis] * layers_[j].strides[axis];
      const double shift = shifts_[j];
      for (Size l = 0; l < count; ++l)
        near_[l][j] = state_[cell + links_[l]] == observed ? at[moves_[l * m + j]] - shift : 0;
      // Gaps are met in order, so the rows that follow will be wanted.
      for (Size line = 0; line < 4; ++line)
        __builtin_prefetch(at + 4 * layers_[j].strides[d > 1 ? d - 2 : 0] + 8 * line);
    }
  }

  /// Each square whose first missing cell is this one of the gap.
  void add_squares(Size index, Form& own) {
    const Size cell = gap_[index];
    const State* const state = &state_[cell];
    gather(cell);
    Values value = std::move(value_);
    for (const Seat& seat : seats_) {
      if (is_site_[cell + seat.site] == 0) continue;
      value.setZero();
      bool alone = true;
      Size k = seat.first;
      for (; k < seat.end; ++k) {
        const Tap& tap = taps_[k];
        value += tap.factor * near_[tap.link];
        if (state[tap.step] == observed) continue;
        if (state[tap.step] == outside || k < seat.own) break;
        alone = false;
      }
      if (k < seat.end) continue;
      own.noalias() += (seat.weight * value).lazyProduct(value.transpose());
      pulls_[index] += seat.weight * seat.factor * value;
      system_[index][index] += seat.weight * seat.factor * seat.factor;
      if (!alone) add_shared(seat, index, value);
    }
    value_ = std::move(value);
  }

  /// For the square's other missing cells.
  void add_shared(const Seat& seat, Size index, const Values& value) {
    const State* const state = &state_[gap_[index]];
    const auto add = [&](Size a, Size b, double product) {
      system_[std::max(a, b)][std::min(a, b)] += a == b ? 2 * product : product;
    };
    for (Size k = seat.own; k < seat.end; ++k) {
      const Size i = state[taps_[k].step];
      if (i < 0) continue;
      const double weighted = seat.weight * taps_[k].factor;
      pulls_[i] += weighted * value;
      system_[i][i] += weighted * taps_[k].factor;
      add(i, index, weighted * seat.factor);
      for (Size l = seat.own; l < k; ++l)
        if (const Size j = state[taps_[l].step]; j >= 0) add(i, j, weighted * taps_[l].factor);
    }
  }

  /// Leaves the Schur complement of the gap's cells; unless the squares do not determine them.
  bool eliminate(Size n, Form& own) {
    for (Size i = 0; i < n; ++i) {
      if (!(system_[i][i] > 1e-8)) return false;
      const double inverse = 1 / system_[i][i];
      own.noalias() -= (inverse * pulls_[i]).lazyProduct(pulls_[i].transpose());
      for (Size a = i + 1; a < n; ++a) {
        const double share = system_[a][i] * inverse;
        pulls_[a] -= share * pulls_[i];
        for (Size b = i + 1; b <= a; ++b) system_[a][b] -= share * system_[b][i];
      }
    }
    return true;
  }

  Size given_, m_;
  std::vector<View<T>> layers_;
  std::vector<double> shifts_;
  Index corner_, strides_;  // of the map of states, which has a margin
  std::vector<State> state_;
  std::vector<char> is_site_;
  std::vector<Seat> seats_;
  std::vector<Tap> taps_;
  std::vector<Size> moves_;  // [links, layers]
  std::vector<Size> links_, gap_;
  std::vector<Values> near_;  // at each link from the cell at hand
  // The form among a gap's cells, and between each and the variables.
  std::array<std::array<double, most_cells>, most_cells> system_{};
  std::vector<Values> pulls_;
  Values value_;
};

/// Gaps are integrated out in blocks of this shape, each apart from the rest.
inline Index gap_block(const Index& shape) {
  Index sides = shape.max(Size{1});
  while (sides.cast<double>().prod() > 0x1p18) {
    Size longest = 0;
    sides.maxCoeff(&longest);
    Size half = 1;
    while (2 * half < sides[longest]) half *= 2;
    sides[longest] = half;
  }
  return sides;
}

/// What the small gaps add to the `observed_form`, over blocks of the sites.
template <class T>
Eigen::MatrixXd gap_form(const std::vector<View<T>>& layers, const Eigen::VectorXd& shifts,
                         const std::vector<Square>& squares, const Box& sites, const Index& sides) {
  check_layers(layers, shifts.size());
  if (Slabs(sites, stencils_of(squares), layers[0].shape).count == 0 ||
      sides.size() != sites.lo.size() || (sides < 1).any())
    throw std::invalid_argument("the blocks must cover some sites");
  const Index blocks = (sites.hi - sites.lo + sides - 1) / sides;
  const Eigen::MatrixXd zero = Eigen::MatrixXd::Zero(shifts.size() + 1, shifts.size() + 1);
  return parallel_sum(blocks.prod(), zero, [&](Size i) {
    const Index lo = sites.lo + unravel(i, blocks) * sides;
    const Box block{lo, (lo + sides).min(sites.hi)};
    return layers.size() <= 3
               ? GapSquares<T, 3>(layers, shifts, squares, block).form()
               : GapSquares<T, Eigen::Dynamic>(layers, shifts, squares, block).form();
  });
}

}  // namespace spatlat::detail
