// Passes over a grid.
#include <spatlat/gram.hpp>
#include <spatlat/lag_products.hpp>
#include <spatlat/periodogram.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

void bind_statistics(py::module_& module) {
  py::class_<Moments>(module, "Moments")
      .def(py::init<double, double, double, double>())
      .def_readonly("shift", &Moments::shift)
      .def_readonly("count", &Moments::count)
      .def_readonly("sum", &Moments::sum)
      .def_readonly("squares", &Moments::squares)
      .def_property_readonly("mean", &Moments::mean)
      .def_property_readonly("variance", &Moments::variance);
  py::class_<Gram>(module, "Gram")
      .def_readonly("cells", &Gram::cells)
      .def_readonly("sites", &Gram::sites)
      .def_readonly("widths", &Gram::widths)
      .def_readonly("sums", &Gram::sums)
      .def_readonly("products", &Gram::products)
      .def("about", &Gram::about);
  py::class_<LagProducts>(module, "LagProducts")
      .def_readonly("cells", &LagProducts::cells)
      .def_readonly("pairs", &LagProducts::pairs)
      .def_readonly("sums", &LagProducts::sums)
      .def_readonly("products", &LagProducts::products)
      .def("about", &LagProducts::about);

  module.def("gram", [](const py::array& grid, const std::vector<IndexList>& groups) {
    return with_view(grid, [&](const auto& x) { return gram(x, to_stencil(groups)); });
  });
  module.def("lag_products", [](const py::array& grid, const IndexList& lags) {
    return with_view(grid, [&](const auto& x) { return lag_products(x, to_offsets(lags)); });
  });
  module.def("centred", [](const py::array& grid, double mean) {
    return with_view(grid, [&](const auto& x) { return centred(x, mean); });
  });
}

}  // namespace spatlat::bindings
