// Scattered points.
#include <spatlat/detail/cokriging.hpp>
#include <spatlat/detail/point_likelihood.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

void bind_points(py::module_& module) {
  using namespace detail;
  using Unlocked = py::call_guard<py::gil_scoped_release>;

  py::class_<RadialTable>(module, "RadialTable").def(py::init<Rows<double>, int, Rows<double>>());
  py::class_<PointKernel>(module, "PointKernel")
      .def(py::init<std::vector<RadialTable>, Rows<double>, Size>())
      .def_property_readonly("parameters", &PointKernel::parameters);
  py::class_<Sites>(module, "Sites").def(py::init<Rows<double>, Ids, Ids>());
  py::class_<PointIndex>(module, "PointIndex").def(py::init<const Sites&>(), Unlocked());
  module.def("earlier_neighbours", earlier_neighbours, Unlocked());
  module.def(
      "point_vecchia",
      [](const PointKernel& kernel, const Sites& sites, const Eigen::Ref<const Rows<Id>>& terms,
         const Eigen::Ref<const Rows<double>>& data, bool with_scores) {
        Rows<double> scores = Rows<double>::Zero(with_scores ? terms.rows() : 0,
                                                 kernel.parameters() + kernel.variables());
        PointSums sums = point_vecchia(kernel, sites, terms, data, scores);
        return std::tuple(std::move(sums.log_det), std::move(sums.products),
                          std::move(sums.information), std::move(scores));
      },
      Unlocked());
  module.def("point_covariances", point_covariances, Unlocked());
  module.def("point_traces", point_traces, Unlocked());
  module.def("cokrige", cokrige, Unlocked());
  module.def("simulate_in_order", simulate_in_order, Unlocked());
}

}  // namespace spatlat::bindings
