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

}  // namespace

void bind_fits(py::module_& module) {
  using detail::LaggedProducts;
  module.def("fit_each", fit_each);
  py::class_<LaggedProducts>(module, "LaggedProducts")
      .def(py::init([](Size columns, const Eigen::MatrixXd& products, double sites) {
        if (columns < 1 || products.rows() != products.cols() || products.rows() % columns != 0)
          throw std::invalid_argument("the products must be square, with whole variables");
        return LaggedProducts{columns, products, sites};
      }))
      .def("form", &LaggedProducts::form)
      .def("statistic", &LaggedProducts::statistic);
  module.def("lagged_products", [](const std::vector<py::array>& arrays,
                                   const Eigen::VectorXd& shifts,
                                   const std::vector<IndexList>& groups) {
    const Stencil stencil = to_stencil(groups);
    LaggedProducts sums = with_layers(
        arrays, [&](const auto& views) { return detail::lagged_products(views, shifts, stencil); });
    return std::tuple(std::move(sums.products), sums.sites, sums.blind);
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
