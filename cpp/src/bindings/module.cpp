#include <chrono>
#include <spatlat/detail/parallel.hpp>
#include <spatlat/detail/row_kernels.hpp>

#include "convert.hpp"

namespace {

// Lets Ctrl-C through a long loop. Taking the GIL can wait on other threads, hence the pause.
void check_signals() {
  using Clock = std::chrono::steady_clock;
  thread_local Clock::time_point checked = Clock::now();
  if (Clock::now() - checked < std::chrono::milliseconds(100)) return;
  checked = Clock::now();
  const pybind11::gil_scoped_acquire locked;
  if (PyErr_CheckSignals() != 0) throw pybind11::error_already_set();
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  using namespace spatlat;
  detail::poll_interrupt = check_signals;
  module.attr("max_ndim") = max_ndim;
  module.def("thread_count", detail::thread_count);
  module.def("set_thread_count", detail::set_thread_count);
  module.def("instruction_set", [] { return detail::instruction_set().name; });
  bindings::bind_statistics(module);
  bindings::bind_filters(module);
  bindings::bind_spectra(module);
  bindings::bind_conditioning(module);
  bindings::bind_points(module);
  bindings::bind_panels(module);
  bindings::bind_sparse(module);
  bindings::bind_stacks(module);
  bindings::bind_fits(module);
}
