// The single-precision loops of a stack of images: a part of row_kernels.cpp, under its rules.
// NOLINTBEGIN(*-avoid-c-arrays,modernize-use-using)
#pragma once

#include <spatlat/detail/row_kernels.hpp>

namespace spatlat::detail {
namespace {
namespace waves {

using Size = std::ptrdiff_t;
constexpr Size width = Size{2} * SPATLAT_LANES;
// Clang lowers the alignment of a typedef, but not that of the type in a `using`.
typedef float Floats __attribute__((vector_size(width * sizeof(float)), may_alias, aligned(4)));

Floats load(const float* at) { return *reinterpret_cast<const Floats*>(at); }

/// Two sets of real columns, which one complex transform takes together.
struct Pair {
  Floats re, im;
  Pair operator+(const Pair& other) const { return {re + other.re, im + other.im}; }
  Pair operator-(const Pair& other) const { return {re - other.re, im - other.im}; }
  Pair operator*(float factor) const { return {re * factor, im * factor}; }
  [[nodiscard]] Pair times(const float* z) const {
    return {re * z[0] - im * z[1], re * z[1] + im * z[0]};
  }
  [[nodiscard]] Pair over_i() const { return {im, -re}; }
};

/// The transform of length P. Its roots of unity are `step` floats apart.
template <int P>
[[gnu::always_inline]] inline void butterfly(Pair (&a)[P], const float* roots, Size step) {
  if constexpr (P == 2) {
    const Pair sum = a[0] + a[1];
    a[1] = a[0] - a[1];
    a[0] = sum;
  } else if constexpr (P == 4) {
    const Pair s = a[0] + a[2], d = a[0] - a[2], t = a[1] + a[3], e = (a[1] - a[3]).over_i();
    a[0] = s + t;
    a[1] = d + e;
    a[2] = s - t;
    a[3] = d - e;
  } else {
    constexpr int half = P / 2;
    const Pair first = a[0];
    Pair sums[half], gaps[half];
#pragma GCC unroll 4
    for (int j = 0; j < half; ++j) {
      sums[j] = a[j + 1] + a[P - 1 - j];
      gaps[j] = (a[P - 1 - j] - a[j + 1]).over_i();
      a[0] = a[0] + sums[j];
    }
#pragma GCC unroll 4
    for (int k = 1; k <= half; ++k) {
      Pair even = first, odd{};
#pragma GCC unroll 4
      for (int j = 0; j < half; ++j) {
        const float* root = roots + (j + 1) * k % P * step;
        even = even + sums[j] * root[0];
        odd = odd + gaps[j] * root[1];
      }
      a[k] = even + odd;
      a[P - k] = even - odd;
    }
  }
}

/// One pass of Stockham's transform: `count` interleaved sequences, each of length P · rest.
template <int P>
void pass(const Pair* from, Pair* to, Size rest, Size count, const float* roots) {
  for (Size i = 0; i < rest; ++i)
    for (Size q = 0; q < count; ++q) {
      Pair a[P];
#pragma GCC unroll 8
      for (int j = 0; j < P; ++j) a[j] = from[q + count * (i + rest * j)];
      butterfly(a, roots, 2 * rest * count);
      to[q + count * P * i] = a[0];
#pragma GCC unroll 8
      for (int j = 1; j < P; ++j)
        to[q + count * (P * i + j)] = a[j].times(roots + 2 * i * j * count);
    }
}

/// Leaves the transform of `a` in `a`, after swapping it with `b` as needed.
void fourier(Pair*& a, Pair*& b, const CosinePlan& plan) {
  for (Size rest = plan.length, count = 1; rest > 1; count = plan.length / rest) {
    if (rest % 4 == 0)
      pass<4>(a, b, rest /= 4, count, plan.roots);
    else if (rest % 2 == 0)
      pass<2>(a, b, rest /= 2, count, plan.roots);
    else if (rest % 3 == 0)
      pass<3>(a, b, rest /= 3, count, plan.roots);
    else if (rest % 5 == 0)
      pass<5>(a, b, rest /= 5, count, plan.roots);
    else
      pass<7>(a, b, rest /= 7, count, plan.roots);
    Pair* done = b;
    b = a;
    a = done;
  }
}

// Makhoul (1980): the even cells forwards and then the odd ones backwards.
Size folded(Size i, Size length) { return i % 2 == 0 ? i / 2 : length - 1 - i / 2; }

void forward(Pair*& a, Pair*& b, const CosinePlan& plan) {
  fourier(a, b, plan);
  for (Size k = 0, n = plan.length; k < n; ++k) {
    const Pair own = a[k], mirror = a[k == 0 ? 0 : n - k];
    const float* w = plan.turns + 2 * k;
    b[k] = (own + mirror) * w[0] - (own - mirror).over_i() * w[1];
  }
}

/// The inverse transform is the forward one with the real and imaginary parts exchanged.
void backward(Pair*& a, Pair*& b, const CosinePlan& plan) {
  for (Size k = 0, n = plan.length; k < n; ++k) {
    const Pair z = k == 0 ? b[0] * 2 : b[k] + b[n - k].over_i();
    a[k] = Pair{z.im, z.re}.times(plan.turns + 2 * k);
  }
  fourier(a, b, plan);
  for (Size i = 0; i < plan.length; ++i) {
    const Pair z = a[folded(i, plan.length)];
    b[i] = Pair{z.im, z.re};
  }
}

typedef float Four __attribute__((vector_size(16), may_alias, aligned(4)));
static_assert(alignof(Four) == alignof(float) && alignof(Pair) == alignof(float));

/// to[c][i] = from[i][c], for a block of four by four.
void turn_four(const float* from, float* to, Size pitch) {
  const auto row = [&](Size i) { return *reinterpret_cast<const Four*>(from + i * 2 * width); };
  const Four a = row(0), b = row(1), c = row(2), d = row(3);
  const Four s{a[0], b[0], a[1], b[1]}, t{a[2], b[2], a[3], b[3]};
  const Four u{c[0], d[0], c[1], d[1]}, v{c[2], d[2], c[3], d[3]};
  *reinterpret_cast<Four*>(to) = Four{s[0], s[1], u[0], u[1]};
  *reinterpret_cast<Four*>(to + pitch) = Four{s[2], s[3], u[2], u[3]};
  *reinterpret_cast<Four*>(to + 2 * pitch) = Four{t[0], t[1], v[0], v[1]};
  *reinterpret_cast<Four*>(to + 3 * pitch) = Four{t[2], t[3], v[2], v[3]};
}

void cosines(const CosinePlan& plan, bool inverse, const float* from, Size columns, float* to,
             float* scratch) {
  const Size n = plan.length;
  for (Size start = 0; start < columns; start += 2 * width) {
    // The last strip overlaps the one before it.
    const Size taken = columns < 2 * width ? columns : 2 * width;
    const Size first = start + taken > columns ? columns - taken : start;
    Pair *a = reinterpret_cast<Pair*>(scratch), *b = a + n;
    for (Size i = 0; i < n; ++i) {
      Pair& own = inverse ? b[i] : a[folded(i, n)];
      const float* row = from + i * columns + first;
      if (taken == 2 * width) {
        own = Pair{load(row), load(row + width)};
      } else {
        own = Pair{};
        __builtin_memcpy(static_cast<void*>(&own), row, taken * sizeof(float));
      }
    }
    (inverse ? backward : forward)(a, b, plan);
    const auto* done = reinterpret_cast<const float*>(b);
    for (Size c = 0; c < taken; c += 4) {
      float* out = to + (first + c) * n;
      Size i = 0;
      for (; c + 4 <= taken && i + 4 <= n; i += 4) turn_four(done + i * 2 * width + c, out + i, n);
      for (; i < n; ++i)
        for (Size k = 0; k < 4 && c + k < taken; ++k) out[k * n + i] = done[i * 2 * width + c + k];
    }
  }
}

void combine(float* block, Size target, const int* sources, const float* weights, Size count) {
  constexpr Size group = wave_block / width < 8 ? wave_block / width : 8;
  for (Size first = 0; first < wave_block; first += group * width) {
    Floats sums[group] = {};
    for (Size k = 0; k < count; ++k) {
      const float* row = block + sources[k] * wave_block + first;
#pragma GCC unroll 8
      for (Size i = 0; i < group; ++i) sums[i] += load(row + i * width) * weights[k];
    }
    __builtin_memcpy(block + target * wave_block + first, static_cast<void*>(sums), sizeof sums);
  }
}

void products(const float* block, const int* pairs, Size count, double* sums) {
  for (Size k = 0; k < count; ++k) {
    const float *a = block + pairs[2 * k] * wave_block, *b = block + pairs[2 * k + 1] * wave_block;
    Floats sum{};
#pragma GCC unroll 16
    for (Size i = 0; i < wave_block; i += width) sum += load(a + i) * load(b + i);
    double total = 0;
    for (Size i = 0; i < width; ++i) total += sum[i];
    sums[k] += total;
  }
}

}  // namespace waves
}  // namespace
}  // namespace spatlat::detail
// NOLINTEND(*-avoid-c-arrays,modernize-use-using)
