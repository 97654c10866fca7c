// Vecchia's sparse factor of an inverse covariance, for the observed cells of a lattice.
#pragma once

#include <array>
#include <spatlat/detail/vecchia.hpp>
#include <unordered_map>

namespace spatlat::detail {

/// L, with L'L close to Σ⁻¹. Cells whose neighbours lie alike share a row of weights, which is
/// worked out and stored once.
class InverseRoot {
 public:
  /// `ranks` covers the lattice, and is negative in the gaps. A cell whose indices are multiples of
  /// a power of two must come before any whose indices are not. Neighbours are sought at `offsets`,
  /// [many, d] and nearest first, times that power; failing that, in the tree, where the positions
  /// are the indices times `stretch`. `table` is the half of every lag's that starts at lag zero.
  InverseRoot(const NeighbourTree& tree, const Eigen::Ref<const Ids>& shape,
              const Eigen::Ref<const Ids>& ranks, const Values& stretch, const Terms& offsets,
              const Values& table, Size neighbours)
      : size_(ranks.size()), width_(neighbours + 1) {
    const Size d = shape.size();
    for (Id i = 0; i < size_; ++i)
      if (ranks[i] >= 0) cells_.push_back(i);
    if (d != tree.ndim() || stretch.size() != d || offsets.cols() != d || neighbours < 0 ||
        shape.cast<Size>().prod() != size_ || count() != tree.size() ||
        table.size() <= (2 * shape.cast<Size>() - 1).prod() / 2)
      throw std::invalid_argument("the tree, the ranks and the table must be of one lattice");
    const Search search(shape, offsets);
    grain_ = std::clamp<Size>(ceil_div(count(), 8), 1024, 32768);
    parts_.resize(ceil_div(count(), grain_));
    rows_.resize(cells_.size());
    parallel_ranges(count(), grain_, [&](Size begin, Size end) {
      Part& part = parts_[begin / grain_];
      std::unordered_map<std::uint64_t, Id> known;
      std::vector<Id> lags, steps(width_), own(width_);
      std::vector<NeighbourTree::Found> found;
      Conditional given;
      for (Size t = begin; t < end; ++t) {
        const Id cell = cells_[t];
        const Site site = search.site(cell);
        Size n = search.scan(site, ranks.data() + cell, neighbours, steps.data(), own.data());
        if (n < neighbours) {
          std::array<float, max_ndim> at{};
          for (Size a = 0; a < d; ++a) at[a] = static_cast<float>(site[a] * stretch[a]);
          tree.nearest(at.data(), ranks[cell], neighbours, found);
          n = 0;
          for (const auto& entry : found) {
            steps[n] = cells_[entry.second] - cell;
            own[n++] = search.place(search.site(cells_[entry.second])) - search.place(site);
          }
        }
        std::fill(steps.begin() + n, steps.end(), 0);
        std::fill(own.begin() + n, own.end(), 0);
        std::uint64_t hash = 0;
        for (const Id lag : own)
          hash = hash * 0x9E3779B97F4A7C15U + static_cast<std::uint32_t>(lag);
        const auto fresh = static_cast<Id>(lags.size());
        const auto [entry, added] = known.try_emplace(hash, fresh);
        const bool seen = !added && std::equal(own.begin(), own.end(), &lags[entry->second]);
        rows_[t] = seen ? entry->second : fresh;
        if (seen) continue;
        given.factor(n + 1, [&](Size i, Size j) { return table[Lattice::lag(own[i], own[j])]; });
        lags.insert(lags.end(), own.begin(), own.end());
        part.steps.insert(part.steps.end(), steps.begin(), steps.end());
        part.weights.insert(part.weights.end(), given.weights().begin(), given.weights().end());
        part.weights.resize(lags.size());
        part.least = std::min(part.least, given.variance());
      }
    });
  }

  /// The least variance that any cell's neighbours leave it.
  [[nodiscard]] double least_variance() const {
    double least = HUGE_VAL;
    for (const Part& part : parts_) least = std::min(least, part.least);
    return least;
  }

  /// out = L x
  void times(const Values& x, Eigen::Ref<Eigen::ArrayXd> out) {
    check(x, out);
    Eigen::ArrayXd& grid = grids_[0];
    grid.resize(size_);
    parallel_ranges(count(), grain_, [&](Size begin, Size end) {
      for (Size t = begin; t < end; ++t) grid[cells_[t]] = x[t];
    });
    parallel_for(static_cast<Size>(parts_.size()), [&](Size index) {
      each_row(index, [&](Size t, const Id* steps, const double* weights) {
        const double* at = &grid[cells_[t]];
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Size i = 0; i < width_; ++i) sum += weights[i] * at[steps[i]];
        out[t] = sum;
      });
    });
  }

  /// out = L'x. Any row may reach any cell, so each half of the rows adds to a lattice of its own.
  void transposed_times(const Values& x, Eigen::Ref<Eigen::ArrayXd> out) {
    check(x, out);
    parallel_for(2, [&](Size half) {
      grids_[half].setZero(size_);
      for (Size index = half; index < static_cast<Size>(parts_.size()); index += 2)
        each_row(index, [&](Size t, const Id* steps, const double* weights) {
          double* at = &grids_[half][cells_[t]];
          const double value = x[t];
          for (Size i = 0; i < width_; ++i) at[steps[i]] += weights[i] * value;
        });
    });
    parallel_ranges(count(), grain_, [&](Size begin, Size end) {
      for (Size t = begin; t < end; ++t) out[t] = grids_[0][cells_[t]] + grids_[1][cells_[t]];
    });
  }

 private:
  using Site = std::array<Id, max_ndim>;

  /// Finds neighbours by looking at the cells around, which is far quicker than a tree.
  class Search {
   public:
    Search(const Eigen::Ref<const Ids>& shape, const Terms& offsets)
        : shape_(shape), offsets_(offsets) {
      for (Size k = 0; k < offsets.rows(); ++k) {
        Site offset{};
        Id step = 0;
        for (Size a = 0; a < shape.size(); ++a) {
          offset[a] = offsets(k, a);
          reach_[a] = std::max(reach_[a], std::abs(offset[a]));
          step = step * shape[a] + offset[a];
        }
        steps_.push_back(step);
        lags_.push_back(place(offset));
      }
    }

    [[nodiscard]] Site site(Id cell) const {
      Site out{};
      for (Size a = shape_.size() - 1; a >= 0; cell /= shape_[a--]) out[a] = cell % shape_[a];
      return out;
    }

    [[nodiscard]] Id place(const Site& site) const {
      Id out = 0;
      for (Size a = 0; a < shape_.size(); ++a) out = out * (2 * shape_[a] - 1) + site[a];
      return out;
    }

    /// Up to `most` earlier cells, as steps through the lattice and lags in the table.
    Size scan(const Site& site, const Id* rank, Size most, Id* steps, Id* lags) const {
      std::uint32_t bits = 64;
      for (const Id index : site) bits |= static_cast<std::uint32_t>(index);
      const auto scale = static_cast<Id>(bits & (~bits + 1));
      bool inner = true;
      for (Size a = 0; a < shape_.size(); ++a)
        inner = inner && site[a] >= scale * reach_[a] && site[a] + scale * reach_[a] < shape_[a];
      Size n = 0;
      for (Size k = 0; k < offsets_.rows() && n < most; ++k) {
        if (!inner && !inside(site, k, scale)) continue;
        steps[n] = scale * steps_[k];
        lags[n] = scale * lags_[k];
        // As an unsigned number, a gap's rank is later than any.
        n += static_cast<std::uint32_t>(rank[steps[n]]) < static_cast<std::uint32_t>(*rank) ? 1 : 0;
      }
      return n;
    }

   private:
    [[nodiscard]] bool inside(const Site& site, Size k, Id scale) const {
      for (Size a = 0; a < shape_.size(); ++a)
        if (const Id index = site[a] + scale * offsets_(k, a); index < 0 || index >= shape_[a])
          return false;
      return true;
    }

    Ids shape_;
    Rows<Id> offsets_;
    Site reach_{};
    std::vector<Id> steps_, lags_;
  };

  /// The distinct rows of `grain_` cells: the neighbours, the cell itself, then zeros.
  struct Part {
    std::vector<Id> steps;
    std::vector<double> weights;
    double least = HUGE_VAL;
  };

  [[nodiscard]] Size count() const { return static_cast<Size>(cells_.size()); }

  void check(const Values& x, const Values& out) const {
    if (x.size() != count() || out.size() != count())
      throw std::invalid_argument("expected a value for each cell");
  }

  template <class Visit>
  void each_row(Size index, Visit&& visit) const {
    const Part& part = parts_[index];
    for (Size t = index * grain_; t < std::min(count(), (index + 1) * grain_); ++t)
      visit(t, &part.steps[rows_[t]], &part.weights[rows_[t]]);
  }

  Size size_, width_, grain_ = 0;
  std::vector<Id> cells_, rows_;  // for each cell: where it is, and where its row starts
  std::vector<Part> parts_;
  std::array<Eigen::ArrayXd, 2> grids_;  // room to work in
};

}  // namespace spatlat::detail
