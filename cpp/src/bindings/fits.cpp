// Whole fits of many grids, and the sums that fit a mean.
#include <spatlat/detail/line_products.hpp>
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

/// Calls work(views), with the GIL released, on arrays that are all float32 or all float64.
template <class Work>
auto with_layers(const std::vector<py::array>& arrays, Work&& work) {
  return std::visit(
      [&](const auto& first) {
        using One = std::decay_t<decltype(first)>;
        std::vector<One> views;
        views.reserve(arrays.size());
        for (const py::array& array : arrays) views.push_back(std::get<One>(any_view(array)));
        const py::gil_scoped_release unlocked;
        return work(views);
      },
      any_view(arrays.at(0)));
}

using StencilList = std::vector<std::vector<IndexList>>;

std::vector<Stencil> to_stencils(const StencilList& lists) {
  std::vector<Stencil> out;
  out.reserve(lists.size());
  for (const auto& groups : lists) out.push_back(to_stencil(groups));
  return out;
}

}  // namespace

void bind_fits(py::module_& module) {
  module.def("fit_each", fit_each);
  using detail::Square;
  using Squares = std::vector<Square>;
  using Corner = std::vector<Size>;
  py::class_<Square>(module, "Square")
      .def_readonly("weight", &Square::weight)
      .def_property_readonly("groups", [](const Square& square) {
        py::list groups;
        for (const Offsets& group : square.stencil) {
          py::list offsets;
          for (const Index& offset : group) offsets.append(to_tuple(offset));
          groups.append(offsets);
        }
        return groups;
      });
  module.def("squares_of",
             [](const std::vector<IndexList>& groups, const Eigen::VectorXd& b, bool conditional) {
               return detail::squares_of(to_stencil(groups), b, conditional);
             });
  module.def("observed_form", detail::observed_form);
  module.def("gap_block",
             [](const Corner& shape) { return to_tuple(detail::gap_block(to_index(shape))); });
  module.def("gap_form",
             [](const std::vector<py::array>& arrays, const Eigen::VectorXd& shifts,
                const Squares& squares, const Corner& lo, const Corner& hi, const Corner& sides) {
               return with_layers(arrays, [&](const auto& views) {
                 return detail::gap_form(views, shifts, squares, {to_index(lo), to_index(hi)},
                                         to_index(sides));
               });
             });
  module.def("lagged_products",
             [](const std::vector<py::array>& arrays, const Eigen::VectorXd& shifts,
                const StencilList& stencils, const Corner& lo, const Corner& hi) {
               detail::LaggedProducts sums = with_layers(arrays, [&](const auto& views) {
                 return detail::lagged_products(views, shifts, to_stencils(stencils),
                                                {to_index(lo), to_index(hi)});
               });
               return std::pair(std::move(sums.products), sums.blind);
             });
  module.def("line_products", [](const py::array& grid, double shift, const StencilList& stencils,
                                 const std::vector<Eigen::MatrixXd>& functions) {
    return with_view(grid, [&](const auto& x) {
      return detail::line_products(x, shift, to_stencils(stencils), functions);
    });
  });
  module.def("combine_layers", [](const std::vector<py::array>& arrays,
                                  const Eigen::VectorXd& weights, double level) {
    Contiguous<double> out(
        std::vector<Size>(arrays.at(0).shape(), arrays[0].shape() + arrays[0].ndim()));
    double* cells = out.mutable_data();
    with_layers(arrays,
                [&](const auto& views) { detail::combine_layers(views, weights, level, cells); });
    return out;
  });
}

}  // namespace spatlat::bindings
