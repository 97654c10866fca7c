// Conversions between NumPy arrays and the core's types.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cstdint>
#include <spatlat/stencil.hpp>

namespace spatlat::bindings {

namespace py = pybind11;

template <class T>
using Contiguous = py::array_t<T, py::array::c_style | py::array::forcecast>;
using IndexList = std::vector<std::vector<Size>>;

inline Size checked_ndim(Size ndim) {
  if (ndim < 1 || ndim > max_ndim) throw std::invalid_argument("grids have 1 to 8 dimensions");
  return ndim;
}

inline py::tuple to_tuple(const Index& index) {
  py::tuple out(index.size());
  for (Size axis = 0; axis < index.size(); ++axis) out[axis] = index[axis];
  return out;
}

inline Index to_index(const std::vector<Size>& entries) {
  return Eigen::Map<const Eigen::Array<Size, Eigen::Dynamic, 1>>(
      entries.data(), checked_ndim(static_cast<Size>(entries.size())));
}

inline Offsets to_offsets(const IndexList& list) {
  Offsets out;
  for (const auto& entries : list) out.push_back(to_index(entries));
  return out;
}

inline Stencil to_stencil(const std::vector<IndexList>& groups) {
  Stencil out;
  for (const IndexList& group : groups) out.push_back(to_offsets(group));
  return out;
}

template <class T>
View<T> to_view(const py::array& array) {
  constexpr auto width = static_cast<Size>(sizeof(T));
  const Index shape = to_index({array.shape(), array.shape() + array.ndim()});
  const Index bytes = to_index({array.strides(), array.strides() + array.ndim()});
  if (reinterpret_cast<std::uintptr_t>(array.data()) % width != 0 ||
      (shape > 1 && bytes / width * width != bytes).any())
    throw std::invalid_argument("the array is not aligned");
  return {static_cast<const T*>(array.data()), shape, bytes / width};
}

/// Calls work(view) on a float32 or float64 array in place, with the GIL released.
template <class Work>
auto with_view(const py::array& array, Work&& work) {
  const auto run = [&](const auto& view) {
    const py::gil_scoped_release unlocked;
    return work(view);
  };
  if (py::isinstance<py::array_t<float>>(array)) return run(to_view<float>(array));
  if (py::isinstance<py::array_t<double>>(array)) return run(to_view<double>(array));
  throw py::type_error("the array must be native float32 or float64");
}

void bind_statistics(py::module_& module);
void bind_filters(py::module_& module);
void bind_spectra(py::module_& module);
void bind_conditioning(py::module_& module);
void bind_points(py::module_& module);
void bind_panels(py::module_& module);
void bind_sparse(py::module_& module);
void bind_stacks(py::module_& module);
void bind_fits(py::module_& module);

}  // namespace spatlat::bindings
