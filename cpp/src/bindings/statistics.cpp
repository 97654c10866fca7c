// Passes over the data.
#include <spatlat/detail/reduction.hpp>
#include <spatlat/detail/transposing.hpp>
#include <spatlat/detail/variogram.hpp>
#include <spatlat/gram.hpp>
#include <spatlat/lag_products.hpp>
#include <spatlat/periodogram.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

namespace {

/// The step between the rows of a matrix whose entries lie side by side.
template <class T>
Size row_stride(const py::array& matrix) {
  if (!py::isinstance<py::array_t<T>>(matrix) || matrix.ndim() != 2 ||
      (matrix.shape(1) > 1 && matrix.strides(1) != matrix.itemsize()) ||
      matrix.strides(0) % matrix.itemsize() != 0)
    throw std::invalid_argument("a block must be a matrix of the right type, with contiguous rows");
  return matrix.strides(0) / matrix.itemsize();
}

template <class T>
void lay_across(const py::array& from, py::array& to) {
  using Complex = std::complex<double>;
  const Size from_stride = row_stride<Complex>(from), to_stride = row_stride<T>(to);
  const Size rows = from.shape(0), columns = from.shape(1);
  if (to.shape(0) != columns || to.shape(1) != rows)
    throw std::invalid_argument("the target must have the shape of the block's transpose");
  const auto* source = static_cast<const Complex*>(from.data());
  auto* target = static_cast<T*>(to.mutable_data());
  const py::gil_scoped_release unlocked;
  detail::lay_across(source, from_stride, rows, columns, target, to_stride);
}

}  // namespace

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
  module.def("observed_box", [](const py::array& grid) {
    const Box box = with_view(grid, [](const auto& x) { return detail::observed_box(x); });
    py::list slices;
    for (Size axis = 0; axis < box.lo.size() && !box.empty(); ++axis)
      slices.append(py::slice(box.lo[axis], box.hi[axis], {}));
    return py::tuple(slices);
  });
  module.def("stencil_coverage", [](const std::vector<IndexList>& groups,
                                    const std::vector<Size>& shape, double sites, double cells) {
    return detail::stencil_coverage(to_stencil(groups), to_index(shape), sites, cells);
  });
  module.def("pair_coverage", [](const IndexList& lags, const std::vector<Size>& shape,
                                 const Eigen::ArrayXd& pairs) {
    return detail::pair_coverage(to_offsets(lags), to_index(shape), pairs);
  });
  using detail::PairClasses;
  py::class_<PairClasses>(module, "PairClasses")
      .def(py::init<PairClasses::Table, Size, double, Eigen::ArrayXd, PairClasses::Table, bool>());
  module.def("pair_sums", detail::pair_sums, py::call_guard<py::gil_scoped_release>());
  module.def("lay_across", [](const py::array& from, py::array& to) {
    if (py::isinstance<py::array_t<double>>(to))
      lay_across<double>(from, to);
    else
      lay_across<std::complex<double>>(from, to);
  });
}

}  // namespace spatlat::bindings
