// Vectors of doubles: a part of row_kernels.cpp, under its rules.
// NOLINTBEGIN(*-avoid-c-arrays, misc-redundant-expression)
#pragma once

#include <spatlat/detail/row_kernels.hpp>

namespace spatlat::detail {
namespace {

using Size = std::ptrdiff_t;
constexpr int lanes = SPATLAT_LANES;
using Doubles = double __attribute__((vector_size(lanes * sizeof(double)), may_alias));

// Rows are read one after another, so this reaches into memory that is about to be used.
constexpr Size prefetch_bytes = 4096;

Doubles& sum_at(double* sums, Size index) {
  return *reinterpret_cast<Doubles*>(sums + index * max_lanes);
}

void prefetch(const void* cell) {
  __builtin_prefetch(static_cast<const char*>(cell) + prefetch_bytes);
}

double total(Doubles values) {
  double sum = 0;
  for (int i = 0; i < lanes; ++i) sum += values[i];
  return sum;
}

bool has_nan(Doubles values) { return __builtin_isnan(total(values)); }

/// `value` in the lanes where `test` is not NaN, and zero elsewhere.
Doubles where_seen(Doubles test, Doubles value) { return test == test ? value : Doubles{}; }

template <class T>
Doubles load_adjacent(const T* cell) {
  Doubles out{};
#pragma GCC unroll 8
  for (int i = 0; i < lanes; ++i) out[i] = cell[i];
  return out;
}

}  // namespace
}  // namespace spatlat::detail
// NOLINTEND(*-avoid-c-arrays, misc-redundant-expression)
