// Sums over frequencies.
#include <optional>
#include <spatlat/detail/averages.hpp>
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

void bind_quadrature(py::module_& module) {
  using detail::Averages;
  using detail::Quadrature;
  using Unlocked = py::call_guard<py::gil_scoped_release>;
  using Shape = std::vector<Size>;

  py::class_<Averages>(module, "Averages")
      .def_property_readonly("log", &Averages::log_spectrum)
      .def("scatter", &Averages::scatter)
      .def(
          "lag_rule", [](const Averages& a, const Shape& far) { return a.lag_rule(to_index(far)); },
          Unlocked())
      .def(
          "window_variance",
          [](const Averages& a, const Shape& shape) { return a.window_variance(to_index(shape)); },
          Unlocked())
      .def(
          "edge_variance",
          [](const Averages& a, const Shape& shape) { return a.edge_variance(to_index(shape)); },
          Unlocked())
      .def("misses_variance", &Averages::misses_variance, Unlocked());

  py::class_<Quadrature>(module, "Quadrature")
      .def(py::init([](const Spectrum& spectrum, Size ndim) {
        return Quadrature(spectrum, checked_ndim(ndim));
      }))
      .def_readonly("even", &Quadrature::even)
      .def_property_readonly("first_level", &Quadrature::first_level)
      .def_property_readonly("last_level", &Quadrature::last_level)
      .def("peaks", &Quadrature::peaks, Unlocked())
      .def("rule", &Quadrature::rule)
      .def("fourier_rule",
           [](const Quadrature& q, const Shape& shape) { return q.fourier_rule(to_index(shape)); })
      .def(
          "averages",
          [](const Quadrature& q, const Eigen::VectorXd& phi) {
            Averages averages(q);
            averages.move_to(phi);
            averages.settle();
            return averages;
          },
          Unlocked());
}

}  // namespace

void bind_spectra(py::module_& module) {
  using Unlocked = py::call_guard<py::gil_scoped_release>;

  py::class_<FrequencyAxis>(module, "FrequencyAxis")
      .def(py::init<Eigen::ArrayXd, Eigen::ArrayXd>())
      .def_readonly("nodes", &FrequencyAxis::nodes)
      .def_readonly("weights", &FrequencyAxis::weights);
  module.def("fourier_axis", fourier_axis);
  bind_quadrature(module);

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
      "integrated_sums",
      [](const Spectrum& spectrum, const Eigen::VectorXd& theta, const FrequencyRule& rule) {
        return as_tuple(detail::integrated_sums(spectrum, theta, rule));
      },
      Unlocked());
  module.def(
      "whittle_sums",
      [](const detail::Columns2d& values, const detail::Column& weights,
         const detail::Column& periodogram) {
        return as_tuple(detail::whittle_sums(values, weights, periodogram));
      },
      Unlocked());
  module.def("spectrum_values", spectrum_values, Unlocked());
  module.def("transfer_function", transfer_function, Unlocked());
  module.def(
      "lag_tables",
      [](const Spectrum& spectrum, const Eigen::VectorXd& theta, const FrequencyRule& rule,
         const std::vector<Size>& reach, bool gradient) {
        const Index far = to_index(reach);
        if (far.size() != shape_of(rule).size() || (far < 0).any() || (shape_of(rule) < 1).any())
          throw std::invalid_argument("each axis needs nodes, and a reach that is not negative");
        return detail::lag_tables(spectrum_values(spectrum, theta, rule, gradient), rule, far);
      },
      Unlocked());
}

}  // namespace spatlat::bindings
