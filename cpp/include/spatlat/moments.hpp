// The count, mean and variance of a grid's observed cells, gathered during other passes.
#pragma once

#include <cmath>

namespace spatlat {

struct Moments {
  double shift = 0;  // the sums here and beside it are of x − shift
  double count = 0, sum = 0, squares = 0;

  /// Takes in x − shift, unless it is missing.
  void add(double shifted) {
    if (std::isnan(shifted)) return;
    count += 1;
    sum += shifted;
    squares += shifted * shifted;
  }

  [[nodiscard]] double mean() const { return count > 0 ? shift + sum / count : shift; }
  [[nodiscard]] double variance() const {
    return count > 0 ? (squares - sum * sum / count) / count : 0;
  }
};

}  // namespace spatlat
