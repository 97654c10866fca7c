// Whole fits of many grids.
#include <spatlat/fit.hpp>
#include <variant>

#include "convert.hpp"

namespace spatlat::bindings {

namespace {

using AnyView = std::variant<View<float>, View<double>>;

AnyView any_view(const py::array& array) {
  if (py::isinstance<py::array_t<float>>(array)) return to_view<float>(array);
  if (py::isinstance<py::array_t<double>>(array)) return to_view<double>(array);
  throw py::type_error("the array must be native float32 or float64");
}

/// A row for each grid: the parameters, their standard errors, llf, nobs, converged, the observed
/// cells and the coverage. Then each grid's warnings; or, where the row is NaN, why it was refused.
auto fit_each(const std::vector<py::array>& grids, const std::vector<IndexList>& groups,
              bool conditional) {
  std::vector<AnyView> views;
  views.reserve(grids.size());
  for (const py::array& grid : grids) views.push_back(any_view(grid));
  const Filter filter = detail::checked_filter(
      to_stencil(groups), static_cast<Size>(groups.at(0).at(0).size()), conditional);
  const Size count = static_cast<Size>(views.size()), k = filter.size() + 2, width = 2 * k + 5;
  Contiguous<double> table({count, width});
  double* const first = table.mutable_data();
  std::vector<std::vector<std::string>> notes(count);
  {
    const py::gil_scoped_release unlocked;
    detail::parallel_for(count, [&](Size i) {
      double* row = first + i * width;
      try {
        const detail::Reduction data =
            std::visit([&](const auto& grid) { return detail::reduce(grid, filter); }, views[i]);
        Fit fit = detail::fit_reduction(filter, data);
        row = std::copy_n(fit.bse().data(), k, std::copy_n(fit.params.data(), k, row));
        for (const double value :
             {fit.llf, data.nobs, fit.converged ? 1.0 : 0.0, data.cells.count, data.coverage})
          *row++ = value;
        notes[i] = std::move(fit.warnings);
      } catch (const std::invalid_argument& refusal) {
        std::fill_n(row, width, NAN);
        notes[i] = {refusal.what()};
      }
    });
  }
  return std::pair(table, std::move(notes));
}

}  // namespace

void bind_fits(py::module_& module) { module.def("fit_each", fit_each); }

}  // namespace spatlat::bindings
