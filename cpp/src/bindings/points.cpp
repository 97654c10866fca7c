// Scattered points.
#include <spatlat/detail/cokriging.hpp>
#include <spatlat/detail/matern_kernel.hpp>
#include <spatlat/detail/point_likelihood.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

namespace {

/// A method of LocalKriging, as a function of its members.
template <class Result, class Last>
auto kriging(Result (detail::LocalKriging::*method)(Last) const) {
  using namespace detail;
  return [method](const PointKernel& kernel, const Sites& sites, const PointIndex& index,
                  const Sites& targets, const PointIndex::Points& centres,
                  const Eigen::Ref<const Rows<Id>>& skips, std::tuple<Size, Size, double> given,
                  Last last) {
    const Reach reach{std::get<0>(given), std::get<1>(given), std::get<2>(given)};
    return (LocalKriging{kernel, sites, index, targets, centres, skips, reach}.*method)(last);
  };
}

}  // namespace

void bind_points(py::module_& module) {
  using namespace detail;
  using Unlocked = py::call_guard<py::gil_scoped_release>;

  module.def(
      "matern_correlation",
      [](double nu, const Eigen::ArrayXd& x) { return MaternCorrelation(nu)(x); }, Unlocked());
  module.def("usual_reach", [](Size ndim, double share) {
    const Reach reach = Reach::usual(ndim, share);
    return std::tuple(reach.nearest, reach.spread, reach.growth);
  });
  py::class_<RadialTable>(module, "RadialTable")
      .def(py::init(&RadialTable::through))
      .def_static("distances", &RadialTable::distances);
  py::class_<PointKernel>(module, "PointKernel")
      .def(py::init<std::vector<RadialTable>, Rows<double>, Size>())
      .def_property_readonly("parameters", &PointKernel::parameters);
  py::class_<Sites>(module, "Sites").def(py::init<Rows<double>, Ids, Ids, Eigen::ArrayXd>());
  py::class_<PointIndex>(module, "PointIndex")
      .def(py::init<const Sites&, const PointIndex::Points&, Ids>(), Unlocked())
      .def("earlier", &PointIndex::earlier, Unlocked());
  module.def("point_factor", point_factor, Unlocked());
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
  module.def("cokrige", kriging(&LocalKriging::predict), Unlocked());
  module.def("cokriging_weights", kriging(&LocalKriging::weights), Unlocked());
  module.def("sum_variance", sum_variance, Unlocked());
  module.def("simulate_in_order", simulate_in_order, Unlocked());
}

}  // namespace spatlat::bindings
