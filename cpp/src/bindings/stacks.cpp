// Stacks of images.
#include <optional>
#include <spatlat/detail/stack_gaps.hpp>

#include "convert.hpp"

namespace spatlat::bindings {

void bind_stacks(py::module_& module) {
  using namespace detail;
  using Unlocked = py::call_guard<py::gil_scoped_release>;
  using Cube = Stack::Cube;
  using Table = CrossSpectrum::Table;

  module.def("smooth_length", smooth_length);
  py::class_<CrossSpectrum>(module, "CrossSpectrum")
      .def(py::init<const CrossSpectrum::Parents&, const Table&, const Table&, Eigen::ArrayXf>());
  py::class_<Stack>(module, "Stack")
      .def(py::init(
          [](Size rows, Size cols, const Contiguous<int>& order, const std::vector<Size>& ends) {
            return Stack({rows, cols, {order.data(), order.data() + order.size()}}, ends);
          }))
      .def("colour", &Stack::colour, Unlocked())
      .def("precision", &Stack::precision, Unlocked())
      .def("moments", &Stack::moments, Unlocked());
  py::class_<StackGaps>(module, "StackGaps")
      .def(py::init<std::vector<Stack>, std::vector<StackGaps::Taper>>())
      .def("fill", [](const StackGaps& gaps, const CrossSpectrum& model,
                      const StackGaps::Spectra& guides, const Eigen::Ref<Cube>& x,
                      const std::optional<Contiguous<float>>& noise, int steps, double error) {
        if (noise && noise->size() != x.size())
          throw std::invalid_argument("the noise must have the shape of the stack");
        const float* white = noise ? noise->data() : nullptr;
        const py::gil_scoped_release unlocked;
        const auto done = gaps.fill(model, guides, x, white, {steps, error});
        return std::pair(done.steps, done.error);
      });
}

}  // namespace spatlat::bindings
