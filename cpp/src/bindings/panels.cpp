// Fixed sites in time.
#include <spatlat/detail/panel_gaps.hpp>

#include "blas.hpp"
#include "convert.hpp"

namespace spatlat::bindings {

void bind_panels(py::module_& module) {
  using Gaps = detail::PanelGaps;
  using Unlocked = py::call_guard<py::gil_scoped_release>;

  py::class_<Gaps>(module, "PanelGaps")
      .def(py::init([](const Eigen::Ref<const Gaps::Matrix>& weights, const Gaps::Vector& prior,
                       Size times, const Gaps::Cells& cells) {
        borrow_routines();
        const py::gil_scoped_release unlocked;
        return Gaps(weights, prior, times, cells);
      }))
      .def_property_readonly("log_det", &Gaps::log_det)
      .def("draw", &Gaps::draw, Unlocked())
      .def(
          "covariances",
          [](Gaps& gaps) {
            auto found = gaps.covariances();
            return std::tuple(std::move(found.variances), std::move(found.products),
                              std::move(found.tail));
          },
          Unlocked());
}

}  // namespace spatlat::bindings
