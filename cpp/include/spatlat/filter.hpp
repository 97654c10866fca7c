// Lattice filters, and the spectra that are products of their powers.
#pragma once

#include <spatlat/stencil.hpp>
#include <vector>

namespace spatlat {

/// F(ω) = 1 + sign Σ_g θ_g Σ_{k in group g} exp(i k·ω). It enters the spectrum as |F|^power.
struct Filter {
  Stencil stencil;
  double sign, power;

  static Filter sar(Stencil stencil) { return {std::move(stencil), -1, -2}; }
  static Filter car(Stencil stencil) { return {std::move(stencil), -1, -1}; }
  static Filter ma(Stencil stencil) { return {std::move(stencil), 1, 2}; }

  [[nodiscard]] Size size() const { return static_cast<Size>(stencil.size()); }
};

/// S(ω) = Π |F|^power, for unit noise. Its parameters are those of each filter in turn.
using Spectrum = std::vector<Filter>;

inline Size parameter_count(const Spectrum& spectrum) {
  Size count = 0;
  for (const Filter& filter : spectrum) count += filter.size();
  return count;
}

}  // namespace spatlat
