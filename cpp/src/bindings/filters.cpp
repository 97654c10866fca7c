// The filters of a rational spectrum, singly and multiplied out.
#include <spatlat/detail/newton.hpp>
#include <spatlat/detail/thinning.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

namespace {

using Vector = Eigen::VectorXd;

/// A filter that takes all of a model's parameters, and knows where its own start.
struct Factor : Filter {
  Size first;

  [[nodiscard]] Size ndim() const { return stencil[0][0].size(); }

  [[nodiscard]] Vector own(const Vector& theta) const {
    if (theta.size() < first + size())
      throw std::invalid_argument("the filter needs one coefficient for each group");
    return theta.segment(first, size());
  }
};

Factor make_factor(const std::vector<IndexList>& groups, int power, Size first) {
  if (groups.empty() || groups[0].empty() || first < 0)
    throw std::invalid_argument("a filter needs offsets, and a place among the parameters");
  Factor out{{to_stencil(groups), power < 0 ? -1.0 : 1.0, static_cast<double>(power)}, first};
  bounds(out.stencil, out.ndim());
  return out;
}

/// [offsets, d]
Contiguous<Size> to_array(const Offsets& offsets) {
  Contiguous<Size> out({static_cast<Size>(offsets.size()), offsets[0].size()});
  Size* next = out.mutable_data();
  for (const Index& offset : offsets) next = std::copy_n(offset.data(), offset.size(), next);
  return out;
}

py::list to_groups(const Stencil& stencil) {
  py::list groups;
  for (const Offsets& group : stencil) {
    py::list offsets;
    for (const Index& offset : group) offsets.append(to_tuple(offset));
    groups.append(py::tuple(offsets));
  }
  return groups;
}

Contiguous<std::complex<double>> responses(const Factor& f, const Vector& theta,
                                           const Contiguous<double>& omega) {
  if (omega.ndim() == 0 || omega.shape(omega.ndim() - 1) != f.ndim())
    throw std::invalid_argument("a frequency needs an entry for each of the filter's axes");
  const Vector phi = f.own(theta);
  Contiguous<std::complex<double>> out(
      std::vector<Size>(omega.shape(), omega.shape() + omega.ndim() - 1));
  const double* from = omega.data();
  std::complex<double>* to = out.mutable_data();
  const Size count = out.size();
  {
    const py::gil_scoped_release unlocked;
    detail::parallel_ranges(count, 4096, [&](Size begin, Size end) {
      for (Size i = begin; i < end; ++i) to[i] = detail::response(f, phi, from + i * f.ndim());
    });
  }
  return out;
}

void bind_factor(py::module_& module) {
  using Unlocked = py::call_guard<py::gil_scoped_release>;

  py::class_<Filter>(module, "AnyFilter").def_readonly("sign", &Filter::sign);
  py::class_<Factor, Filter>(module, "Filter")
      .def(py::init(&make_factor))
      .def("__reduce__",
           [](const Factor& f) {
             const auto power = static_cast<int>(f.power);
             return py::make_tuple(py::type::of<Factor>(),
                                   py::make_tuple(to_groups(f.stencil), power, f.first));
           })
      .def_property_readonly("power", [](const Factor& f) { return static_cast<int>(f.power); })
      .def_property_readonly("groups", [](const Factor& f) { return to_groups(f.stencil); })
      .def_property_readonly(
          "span", [](const Factor& f) { return py::slice(f.first, f.first + f.size(), {}); })
      .def_property_readonly("widths",
                             [](const Factor& f) {
                               Contiguous<Size> out(f.size());
                               for (Size g = 0; g < f.size(); ++g)
                                 out.mutable_at(g) = static_cast<Size>(f.stencil[g].size());
                               return out;
                             })
      .def_property_readonly("offsets",
                             [](const Factor& f) { return to_array(detail::joined(f.stencil)); })
      .def_property_readonly("reach",
                             [](const Factor& f) {
                               return Contiguous<Size>(f.ndim(), reach(f.stencil, f.ndim()).data());
                             })
      .def_property_readonly("one_sided",
                             [](const Factor& f) { return detail::is_one_sided(f.stencil); })
      .def_property_readonly("symmetric",
                             [](const Factor& f) { return detail::is_symmetric(f.stencil); })
      .def("weights",
           [](const Factor& f, const Vector& theta) {
             const Vector phi = f.own(theta);
             std::vector<double> out;
             for (Size g = 0; g < f.size(); ++g)
               out.insert(out.end(), f.stencil[g].size(), f.sign * phi[g]);
             return Contiguous<double>(static_cast<Size>(out.size()), out.data());
           })
      .def("at", responses)
      .def(
          "margin",
          [](const Factor& f, const Vector& theta) { return margin(f, f.own(theta)).modulus; },
          Unlocked())
      .def("is_small",
           [](const Factor& f, const Vector& theta) {
             return detail::least_modulus(f.stencil, f.own(theta)) > detail::clear_modulus;
           })
      .def(
          "has_zero",
          [](const Factor& f, const Vector& theta, double tolerance) {
            return detail::has_zero(f, f.own(theta), tolerance);
          },
          py::arg("theta"), py::arg("tolerance") = detail::zero_modulus, Unlocked())
      .def(
          "descend",
          [](const Factor& f, const Eigen::MatrixXd& statistic, const FrequencyRule& rule,
             const Vector& theta, bool integral) {
            if (statistic.rows() != f.size() + 1 ||
                statistic.cols() != (f.power == -1 ? 1 : statistic.rows()))
              throw std::invalid_argument("the statistic must be that of the filter");
            const detail::Effort effort{detail::clear_modulus, 60, 30, integral};
            const detail::Search found = detail::search(f, statistic, rule, f.own(theta), effort);
            return std::pair(found.phi, found.gain);
          },
          Unlocked())
      .def("winds",
           [](const Factor& f, const Vector& theta) { return detail::winds(f, f.own(theta)); })
      .def("is_causal",
           [](const Factor& f, const Vector& theta) { return detail::is_causal(f, f.own(theta)); })
      .def("edge", [](const Factor& f, const Vector& theta, const Eigen::MatrixXd& cov) {
        if (cov.rows() != f.size() || cov.cols() != f.size())
          throw std::invalid_argument("the covariance must be that of the filter's coefficients");
        const detail::Edge edge = detail::edge_of(f, f.own(theta), cov);
        return py::make_tuple(edge.modulus, edge.close, edge.unresolved);
      });
  module.attr("clear_modulus") = detail::clear_modulus;
}

void bind_expansion(py::module_& module) {
  using detail::Expansion;

  py::class_<Expansion>(module, "Expansion")
      .def(py::init([](const std::vector<std::vector<IndexList>>& factors, Size ndim) {
        std::vector<Stencil> stencils(factors.size());
        std::transform(factors.begin(), factors.end(), stencils.begin(), to_stencil);
        return Expansion(std::move(stencils), checked_ndim(ndim));
      }))
      .def("__reduce__",
           [](const Expansion& e) {
             py::list factors;
             for (const Stencil& stencil : e.factors) factors.append(to_groups(stencil));
             return py::make_tuple(py::type::of<Expansion>(),
                                   py::make_tuple(factors, e.offsets[0].size()));
           })
      .def_readonly("parameters", &Expansion::parameters)
      .def_property_readonly("columns", [](const Expansion& e) { return to_groups(e.columns); })
      .def_property_readonly("offsets", [](const Expansion& e) { return to_array(e.offsets); })
      .def("coefficients", &Expansion::coefficients)
      .def("weights", &Expansion::weights)
      .def("quadratic",
           [](const Expansion& e, const Eigen::MatrixXd& statistic, const Vector& phi) {
             const Jet jet = e.quadratic(statistic, phi);
             return std::tuple(jet.value, jet.gradient, jet.hessian);
           })
      .def("precision",
           [](const Expansion& e, bool conditional) {
             const detail::Precision found = e.precision(conditional);
             std::vector<Size> shape(conditional ? 1 : 2, e.size());
             shape.push_back(found.form.rows());
             return py::make_tuple(to_array(found.lags),
                                   Contiguous<double>(shape, found.form.data()));
           })
      .def("newton", detail::newton, py::arg(), py::arg(), py::arg(), py::arg(),
           py::arg("integral") = true, py::call_guard<py::gil_scoped_release>())
      .def(
          "polished",
          [](const Expansion& e, bool conditional, const Eigen::MatrixXd& statistic,
             const FrequencyRule& rule, const Vector& phi, bool integral) {
            const detail::Search found = polished(e, conditional, statistic, rule, phi, integral);
            return std::pair(found.phi, found.gain);
          },
          py::call_guard<py::gil_scoped_release>())
      .def("thinning", [](const Expansion& e, const Vector& phi, bool conditional, bool by_pairs,
                          double coverage, const py::function& covariances) {
        const py::gil_scoped_release unlocked;
        const auto [share, added] =
            detail::thinning(e, phi, conditional, by_pairs, coverage, [&](const Index& far) {
              const py::gil_scoped_acquire locked;
              const Contiguous<double> table(covariances(to_tuple(far)));
              return Vector(Eigen::Map<const Vector>(table.data(), table.size()));
            });
        return std::pair(share, added);
      });
}

}  // namespace

void bind_filters(py::module_& module) {
  bind_factor(module);
  bind_expansion(module);
}

}  // namespace spatlat::bindings
