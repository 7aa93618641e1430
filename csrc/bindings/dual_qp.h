// Exposes the dual ascents, which change their arguments in place.
#pragma once

#include "bindings/arrays.h"
#include "cpu/math/dual_qp.h"

namespace ssvm {

template <class Real, int kAxes>
using Dense = nb::ndarray<Real, nb::ndim<kAxes>, nb::c_contig, nb::device::cpu>;
using Vector = Dense<double, 1>;

inline Index check_dual(const Dense<double, 2>& gram, const Vector& values, const Vector& alpha) {
  const std::size_t size = alpha.size();
  require(size > 0 && gram.shape(0) == size && gram.shape(1) == size && values.size() == size,
          "gram, offsets and alpha must have one entry for each constraint");
  return size;
}

template <class Real>
double run_block(Dense<Real, 2> rows, Dense<double, 2> gram, Vector offsets, Vector alpha,
                 Vector weights, double tolerance) {
  const Index size = check_dual(gram, offsets, alpha);
  require(rows.shape(0) == alpha.size() && rows.shape(1) == weights.size(),
          "rows must be as many as alpha, and as wide as weights");
  return ascend_block(size, weights.size(), rows.data(), gram.data(), offsets.data(), alpha.data(),
                      weights.data(), tolerance);
}

inline void bind_dual_ascent(nb::module_& module) {
  module.def("ascend", [](Dense<double, 2> gram, Vector slope, Vector alpha, double tolerance,
                          Index most_steps) {
    const Index size = check_dual(gram, slope, alpha);
    const nb::gil_scoped_release unlocked;
    ascend(size, gram.data(), slope.data(), alpha.data(), tolerance, most_steps);
  });
  module.def("ascend_block", &run_block<float>);
  module.def("ascend_block", &run_block<double>);
}

}  // namespace ssvm
