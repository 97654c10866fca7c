// Conditioning on neighbours.
#include <spatlat/detail/inverse_root.hpp>
#include <spatlat/detail/local_kriging.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

void bind_conditioning(py::module_& module) {
  using namespace detail;
  using Unlocked = py::call_guard<py::gil_scoped_release>;
  using Places = decltype(Lattice::places);
  using Positions = Eigen::Ref<const Rows<float>>;
  using Numbers = Eigen::Ref<const Ids>;
  using Table = Eigen::Ref<const Rows<double>>;

  py::class_<NeighbourTree>(module, "NeighbourTree")
      .def(py::init<const Positions&, const Numbers&>(), Unlocked())
      .def("spread_out", &NeighbourTree::spread_out, Unlocked());
  module.def("find_terms", find_terms, Unlocked());
  py::class_<InverseRoot>(module, "InverseRoot")
      .def(py::init<const NeighbourTree&, const Numbers&, const Numbers&, const Values&,
                    const Terms&, const Values&, Size>(),
           Unlocked())
      .def_property_readonly("least_variance", &InverseRoot::least_variance)
      .def("times", &InverseRoot::times, Unlocked())
      .def("transposed_times", &InverseRoot::transposed_times, Unlocked());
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
         const Positions& centres, const Numbers& ends, const Places& targets, const Values& table,
         double own, Size nearest, Size sparser) {
        return local_kriging(tree, {observed}, design, centres, ends, {targets}, table, own,
                             nearest, sparser);
      },
      Unlocked());
}

}  // namespace spatlat::bindings
