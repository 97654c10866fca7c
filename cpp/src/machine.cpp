// What this process may use: which vector instructions, and how many threads.
#include <cstdlib>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/row_kernels.hpp>
#include <string>

#ifdef _OPENMP
#include <omp.h>
#include <pthread.h>
#endif

namespace spatlat::detail {

extern const InstructionSet baseline, avx2, avx512;

namespace {

const InstructionSet& choose_instruction_set() {
#ifdef SPATLAT_X86
  const char* variable = std::getenv("SPATLAT_SIMD");
  const std::string widest = variable ? variable : "";
  if (widest != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return widest != "avx2" && __builtin_cpu_supports("avx512f") ? avx512 : avx2;
#endif
  return baseline;
}

#ifdef _OPENMP
bool forked = false;
[[maybe_unused]] const int fork_hook = pthread_atfork(nullptr, nullptr, [] { forked = true; });
#endif

}  // namespace

const InstructionSet& instruction_set() {
  static const InstructionSet& chosen = choose_instruction_set();
  return chosen;
}

int thread_count() {
#ifdef _OPENMP
  return forked ? 1 : omp_get_max_threads();
#else
  return 1;
#endif
}

void set_thread_count([[maybe_unused]] int count) {
#ifdef _OPENMP
  omp_set_num_threads(count);
#endif
}

}  // namespace spatlat::detail
