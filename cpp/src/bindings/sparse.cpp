// Sparse positive definite systems.
#include <mutex>
#include <shared_mutex>
#include <spatlat/detail/sparse_cholesky.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

namespace {

/// Without the GIL, one thread could factorise while another reads the factor.
struct SharedCholesky : detail::SparseCholesky {
  using SparseCholesky::SparseCholesky;
  mutable std::shared_mutex mutex;
};

std::vector<int> to_indices(const py::object& object) {
  const py::array given = py::array::ensure(object);
  if (!given || given.ndim() != 1 ||
      (given.size() > 0 && given.dtype().kind() != 'i' && given.dtype().kind() != 'u'))
    throw std::invalid_argument("a pattern is two one-dimensional arrays of integers");
  const Contiguous<Size> wide(given);
  std::vector<int> out(wide.size());
  std::transform(wide.data(), wide.data() + wide.size(), out.begin(), [](Size index) {
    if (index < 0 || index > std::numeric_limits<int>::max())
      throw std::invalid_argument("a pattern's indices must lie between 0 and 2^31 - 1");
    return static_cast<int>(index);
  });
  return out;
}

}  // namespace

void bind_sparse(py::module_& module) {
  using Unlocked = py::call_guard<py::gil_scoped_release>;
  using Rows = detail::SparseCholesky::Rows;

  py::class_<SharedCholesky>(module, "SparseCholesky")
      .def(py::init([](const py::object& indptr, const py::object& indices) {
             std::vector<int> starts = to_indices(indptr), entries = to_indices(indices);
             const py::gil_scoped_release unlocked;
             return std::make_unique<SharedCholesky>(std::move(starts), std::move(entries));
           }),
           py::arg("indptr"), py::arg("indices"))
      .def(
          "factorise",
          [](SharedCholesky& self, const Eigen::VectorXd& values) {
            const std::unique_lock lock(self.mutex);
            return self.factorise(values);
          },
          py::arg("values"), Unlocked())
      .def_property_readonly("log_det",
                             [](const SharedCholesky& self) {
                               const py::gil_scoped_release unlocked;
                               const std::shared_lock lock(self.mutex);
                               return self.log_det();
                             })
      .def(
          "solve",
          [](const SharedCholesky& self, Rows right) {
            const std::shared_lock lock(self.mutex);
            return self.solve(std::move(right));
          },
          py::arg("right"), Unlocked())
      .def(
          "selected_inverse",
          [](const SharedCholesky& self) {
            const std::shared_lock lock(self.mutex);
            return self.selected_inverse();
          },
          Unlocked());
}

}  // namespace spatlat::bindings
