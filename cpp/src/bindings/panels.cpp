// Fixed sites in time.
#include <spatlat/detail/panel_gaps.hpp>
#include <spatlat/detail/panel_links.hpp>

#include "blas.hpp"
#include "convert.hpp"

namespace spatlat::bindings {

namespace {

using Unlocked = py::call_guard<py::gil_scoped_release>;

/// Of one of SciPy's matrices of compressed rows.
detail::Pattern to_pattern(const py::object& matrix) {
  const auto listed = [&](const char* name) {
    const Contiguous<int> given(matrix.attr(name));
    return std::vector<int>(given.data(), given.data() + given.size());
  };
  return {listed("indptr"), listed("indices")};
}

void bind_networks(py::module_& module) {
  using namespace detail;
  module.def("paired_sums", paired_sums, Unlocked());
  module.def("filter_series",
             [](const py::object& matrix, const Series& series, const Eigen::Ref<RowMatrix>& out) {
               const Pattern pattern = to_pattern(matrix);
               const auto values = matrix.attr("data").cast<Eigen::VectorXd>();
               const py::gil_scoped_release unlocked;
               filter_series(pattern, values, series, out);
             });
  py::class_<GapLinks, std::shared_ptr<GapLinks>>(module, "GapLinks")
      .def(py::init([](const py::object& matrix, Size sites, Size times, GapLinks::Cells cells) {
        borrow_routines();
        Pattern pattern = to_pattern(matrix);
        const py::gil_scoped_release unlocked;
        return std::make_shared<GapLinks>(std::move(pattern), sites, times, std::move(cells));
      }))
      .def_property_readonly("stored", &GapLinks::stored)
      .def("gradient", &GapLinks::gradient, Unlocked());
  py::class_<LinkedGaps>(module, "LinkedGaps")
      .def(py::init<std::shared_ptr<GapLinks>, const Eigen::VectorXd&, const Eigen::VectorXd&>(),
           Unlocked())
      .def_property_readonly("log_det", &LinkedGaps::log_det)
      .def("draw", &LinkedGaps::draw, Unlocked())
      .def("covariances", &LinkedGaps::covariances, Unlocked());
}

}  // namespace

void bind_panels(py::module_& module) {
  using Gaps = detail::PanelGaps;

  bind_networks(module);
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
