// Sums over frequencies.
#include <optional>
#include <spatlat/detail/newton.hpp>
#include <spatlat/detail/whittle.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

namespace {

auto as_tuple(const SpectralSums& sums) {
  const auto parts = [](const Jet& jet) {
    return std::tuple(jet.value, jet.gradient, jet.hessian);
  };
  return std::tuple(parts(sums.log_det), parts(sums.quadratic), sums.scatter);
}

}  // namespace

void bind_spectra(py::module_& module) {
  using Unlocked = py::call_guard<py::gil_scoped_release>;

  py::class_<FrequencyAxis>(module, "FrequencyAxis")
      .def(py::init<Eigen::ArrayXd, Eigen::ArrayXd>())
      .def_readonly("nodes", &FrequencyAxis::nodes)
      .def_readonly("weights", &FrequencyAxis::weights);
  module.def("fourier_axis", fourier_axis);
  module.def("graded_axis", graded_axis);

  py::class_<Filter>(module, "Filter")
      .def(py::init([](const std::vector<IndexList>& groups, double sign, double power) {
        return Filter{to_stencil(groups), sign, power};
      }));

  module.def("spectral_sums",
             [](const Spectrum& spectrum, const Eigen::VectorXd& theta, const FrequencyRule& rule,
                const std::optional<Contiguous<double>>& periodogram) {
               if (periodogram && periodogram->size() != shape_of(rule).prod())
                 throw std::invalid_argument("the periodogram needs a value for each frequency");
               const double* values = periodogram ? periodogram->data() : nullptr;
               const py::gil_scoped_release unlocked;
               return as_tuple(spectral_sums(spectrum, theta, rule, values));
             });
  module.def(
      "whittle_sums",
      [](const detail::Columns2d& values, const detail::Column& weights,
         const detail::Column& periodogram) {
        return as_tuple(detail::whittle_sums(values, weights, periodogram));
      },
      Unlocked());
  module.def("newton", detail::newton, Unlocked());
  module.def("spectrum_values", spectrum_values, Unlocked());
  module.def("transfer_function", transfer_function, Unlocked());
  module.def(
      "margin",
      [](const Filter& filter, const Eigen::VectorXd& theta) {
        const Margin found = margin(filter, theta);
        return std::pair(found.modulus, found.omega);
      },
      Unlocked());
}

}  // namespace spatlat::bindings
