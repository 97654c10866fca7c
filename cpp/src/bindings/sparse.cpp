// Sparse positive definite systems, and the mixed models that are built on them.
#include <mutex>
#include <shared_mutex>
#include <spatlat/detail/laplace.hpp>
#include <spatlat/detail/mixed_equations.hpp>

#include "blas.hpp"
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

using detail::RowMatrix;
using Unlocked = py::call_guard<py::gil_scoped_release>;

void bind_noises(py::module_& module) {
  using namespace detail;
  py::register_local_exception<std::domain_error>(module, "Singular", PyExc_ValueError);
  py::class_<Pattern, std::shared_ptr<Pattern>>(module, "Pattern").def(py::init([](int size) {
    borrow_routines();
    if (size < 0 || size > 40'000) throw std::invalid_argument("the size is out of range");
    Pattern full;
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j) full.indices.push_back(j);
      full.starts.push_back(static_cast<int>(full.entries()));
    }
    return full;
  }));
  py::class_<Elimination, std::shared_ptr<Elimination>>(module, "Elimination")
      .def(py::init([](const py::object& indptr, const py::object& indices) {
        borrow_routines();
        return std::make_shared<Elimination>(Pattern{to_indices(indptr), to_indices(indices)});
      }));
  using Made = std::shared_ptr<Noise>;
  py::class_<Noise, Made>(module, "Noise")
      .def_static(
          "sparse",
          [](const std::shared_ptr<Elimination>& plan, Vector values) -> Made {
            return std::make_shared<SparseNoise>(plan, std::move(values));
          },
          Unlocked())
      .def_static(
          "dense",
          [](const std::shared_ptr<Pattern>& full, const RowMatrix& covariance) -> Made {
            return std::make_shared<DenseNoise>(full, covariance);
          },
          Unlocked())
      .def("scaled",
           [](const Made& self, double variance) -> Made {
             return std::make_shared<ScaledNoise>(self, variance);
           })
      .def("precisions", [](const Noise& self) { return self.pattern->diagonal(self.precision); })
      .def("coloured", [](const Noise& self, const Vector& white) -> Vector {
        if (white.size() != self.size()) throw std::invalid_argument("the noise has another size");
        return self.coloured(white);
      });
}

/// A method that takes the slopes first, which it reads in place.
template <class Result, class... More>
auto with_slopes(Result (detail::MixedEquations::*method)(const detail::MixedEquations::Slopes&,
                                                          More...) const) {
  return [method](const detail::MixedEquations& self, const std::vector<Contiguous<double>>& given,
                  More... more) {
    detail::MixedEquations::Slopes slopes;
    for (const auto& rows : given) slopes.emplace_back(rows.data(), rows.shape(0), rows.shape(1));
    const py::gil_scoped_release unlocked;
    return (self.*method)(slopes, more...);
  };
}

void bind_mixed(py::module_& module) {
  using namespace detail;
  using Terms = std::vector<std::tuple<std::shared_ptr<Noise>, int, bool>>;
  py::class_<MixedSystem, std::shared_ptr<MixedSystem>>(module, "MixedSystem")
      .def(py::init([](const py::object& design, const Terms& given, int late) {
        SparseRows rows{{to_indices(design.attr("indptr")), to_indices(design.attr("indices"))},
                        {}};
        const Contiguous<double> values(design.attr("data"));
        rows.values.assign(values.data(), values.data() + values.size());
        const int width = design.attr("shape").cast<std::pair<int, int>>().second;
        std::vector<MixedTerm> terms;
        for (const auto& [noise, first, residual] : given)
          terms.push_back({noise->pattern, first, residual});
        const py::gil_scoped_release unlocked;
        return std::make_shared<MixedSystem>(std::move(rows), width, std::move(terms), late);
      }));
  py::class_<MixedEquations>(module, "MixedEquations")
      .def(py::init([](const std::shared_ptr<MixedSystem>& system,
                       const std::vector<std::shared_ptr<Noise>>& noises, const Vector& y) {
        const py::gil_scoped_release unlocked;
        return std::make_unique<MixedEquations>(
            system, MixedSystem::Noises(noises.begin(), noises.end()), y);
      }))
      .def_readonly("solution", &MixedEquations::solution)
      .def_readonly("residuals", &MixedEquations::residuals)
      .def_readonly("weights", &MixedEquations::weights)
      .def_readonly("log_det", &MixedEquations::log_det)
      .def_readonly("squares", &MixedEquations::squares)
      .def("traces", with_slopes(&MixedEquations::traces))
      .def("average_information", with_slopes(&MixedEquations::average_information))
      .def("expected_information", with_slopes(&MixedEquations::expected_information))
      .def("inflation", with_slopes(&MixedEquations::inflation))
      .def("projection_diagonal", &MixedEquations::projection_diagonal, Unlocked())
      .def("errors", &MixedEquations::errors, Unlocked())
      .def("variances", &MixedEquations::variances, Unlocked());
}

void bind_laplace(py::module_& module) {
  using detail::Laplace;
  using Vector = Laplace::Vector;
  using Posterior = Laplace::Posterior;
  py::class_<Posterior>(module, "Posterior")
      .def_readonly("eta", &Posterior::eta)
      .def_readonly("variances", &Posterior::variances)
      .def_readonly("beta", &Posterior::beta)
      .def_readonly("beta_cov", &Posterior::beta_cov)
      .def_readonly("weights", &Posterior::weights)
      .def_readonly("working", &Posterior::working)
      .def_readonly("in_precision", &Posterior::in_precision)
      .def_readonly("in_nugget", &Posterior::in_nugget)
      .def_readonly("in_spread", &Posterior::in_spread);
  py::class_<Laplace>(module, "Laplace")
      .def(py::init([](const py::object& indptr, const py::object& indices, int family,
                       const Vector& y, const Vector& size, const Vector& offset,
                       const Laplace::Matrix& design, const py::object& nodes,
                       const py::object& groups) {
        borrow_routines();
        if (family < 0 || family > 3) throw std::invalid_argument("there is no such family");
        std::vector<int> parts = to_indices(groups);  // from 1, with 0 for none
        for (int& part : parts) --part;
        return std::make_unique<Laplace>(detail::Pattern{to_indices(indptr), to_indices(indices)},
                                         Laplace::Data{static_cast<detail::Family>(family), y, size,
                                                       offset, design, to_indices(nodes), parts});
      }))
      .def("restart", &Laplace::restart)
      .def_property_readonly("beta", [](const Laplace& self) { return Vector(self.beta()); })
      .def(
          "climb",
          [](Laplace& self, const Vector& precision, double nugget, double spread,
             double tolerance) {
            const auto mode = self.climb(precision, nugget, spread, tolerance);
            return std::tuple(mode.found, mode.height, mode.log_det, mode.log_det_mean);
          },
          Unlocked())
      .def("posterior", &Laplace::posterior, Unlocked());
}

}  // namespace

void bind_sparse(py::module_& module) {
  bind_noises(module);
  bind_mixed(module);
  bind_laplace(module);

  py::class_<SharedCholesky>(module, "SparseCholesky")
      .def(py::init([](const py::object& indptr, const py::object& indices) {
             borrow_routines();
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
          [](const SharedCholesky& self, RowMatrix right) {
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
