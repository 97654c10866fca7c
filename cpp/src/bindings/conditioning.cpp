// Conditioning on neighbours.
#include <spatlat/detail/local_kriging.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

void bind_conditioning(py::module_& module) {
  using namespace detail;
  using Unlocked = py::call_guard<py::gil_scoped_release>;
  using Places = decltype(Lattice::places);
  using Positions = Eigen::Ref<const Rows<float>>;
  using Table = Eigen::Ref<const Rows<double>>;

  py::class_<NeighbourTree>(module, "NeighbourTree")
      .def(py::init<const Positions&, const Eigen::Ref<const Ids>&>(), Unlocked())
      .def("spread_out", &NeighbourTree::spread_out, Unlocked());
  module.def("find_terms", find_terms, Unlocked());
  module.def(
      "vecchia_factor",
      [](const Terms& terms, const Places& places, const Values& table) {
        return vecchia_factor(terms, {places}, table);
      },
      Unlocked());
  py::class_<VecchiaSums>(module, "VecchiaSums")
      .def(py::init(
          [](const Terms& terms, const Places& places) { return VecchiaSums(terms, {places}); }))
      .def_property_readonly("lags", &VecchiaSums::lags)
      .def(
          "evaluate",
          [](const VecchiaSums& sums, const Table& covariances, const Table& data) {
            auto out = sums.evaluate(covariances, data);
            return std::tuple(std::move(out.log_variance), std::move(out.errors), out.information);
          },
          Unlocked());
  module.def(
      "local_kriging",
      [](const NeighbourTree& tree, const Places& observed, const Table& design,
         const Positions& at, const Places& targets, const Values& table, double own,
         Size nearest) {
        return local_kriging(tree, {observed}, design, at, {targets}, table, own, nearest);
      },
      Unlocked());
}

}  // namespace spatlat::bindings
