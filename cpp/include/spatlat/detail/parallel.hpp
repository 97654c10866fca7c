// The one parallel loop. Callers fix their blocks from the data's shape alone, and partial results
// are combined in block order, so no result depends on the number of threads.
#pragma once

#include <algorithm>
#include <exception>
#include <spatlat/lattice.hpp>
#include <vector>

namespace spatlat::detail {

/// Threads that a parallel loop may use: 1 without OpenMP, and in a forked child, where a second
/// use of the parent's thread pool would hang.
int thread_count();

/// Sets that number for loops that the calling thread starts.
void set_thread_count(int count);

/// Called from the calling thread between waves of blocks; it may throw to abandon the loop.
inline void (*poll_interrupt)() = nullptr;

inline Size ceil_div(Size total, Size step) { return (total + step - 1) / step; }

inline Size wave_size() { return Size{32} * thread_count(); }

/// Runs work(block) for blocks 0 … count − 1.
template <class Work>
void parallel_for(Size count, Work&& work) {
  const Size wave = wave_size();
  for (Size first = 0; first < count; first += wave) {
    const Size last = std::min(count, first + wave);
    if (first > 0 && poll_interrupt) poll_interrupt();
    [[maybe_unused]] const bool threaded = last - first > 1 && thread_count() > 1;
    std::exception_ptr failure;
#pragma omp parallel for schedule(dynamic) if (threaded)
    for (Size block = first; block < last; ++block) {
      try {
        work(block);
      } catch (...) {
#pragma omp critical(spatlat_failure)
        failure = std::current_exception();
      }
    }
    if (failure) std::rethrow_exception(failure);
  }
}

/// Runs work(begin, end) over 0 … count − 1, `grain` items at a time.
template <class Work>
void parallel_ranges(Size count, Size grain, Work&& work) {
  parallel_for(ceil_div(count, grain),
               [&](Size block) { work(block * grain, std::min(count, (block + 1) * grain)); });
}

/// zero + part(0) + part(1) + …, added in that order.
template <class Sum, class Part>
Sum parallel_sum(Size count, Sum zero, Part&& part) {
  std::vector<Sum> parts(std::min(count, wave_size()), zero);
  const auto wave = static_cast<Size>(parts.size());
  for (Size first = 0; first < count; first += wave) {
    if (first > 0 && poll_interrupt) poll_interrupt();
    const Size length = std::min(wave, count - first);
    parallel_for(length, [&](Size i) { parts[i] = part(first + i); });
    for (Size i = 0; i < length; ++i) zero += parts[i];
  }
  return zero;
}

}  // namespace spatlat::detail
