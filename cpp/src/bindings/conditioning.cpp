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
  // NumPy's memory is the cheaper to fill, as it asks for large pages.
  const auto product = [](auto method) {
    return [method](InverseRoot& root, const Values& x) {
      py::array_t<double> out(x.size());
      Eigen::Map<Eigen::ArrayXd> view(out.mutable_data(), x.size());
      {
        const py::gil_scoped_release unlocked;
        (root.*method)(x, view);
      }
      return out;
    };
  };
  py::class_<InverseRoot>(module, "InverseRoot")
      .def(py::init<const NeighbourTree&, const Numbers&, const Numbers&, const Values&,
                    const Terms&, const Values&, Size>(),
           Unlocked())
      .def_property_readonly("least_variance", &InverseRoot::least_variance)
      .def("times", product(&InverseRoot::times))
      .def("transposed_times", product(&InverseRoot::transposed_times));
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
         double own, Size nearest, Size sparser, Size beside, const Positions& corners) {
        return local_kriging(tree, {observed}, design, centres, ends, {targets}, table, own,
                             {nearest, sparser, beside, corners});
      },
      Unlocked());
}

}  // namespace spatlat::bindings
