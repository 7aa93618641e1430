// Exposes the scores of stretches under HMMs, and the products with their Jacobian on either side.
#pragma once

#include "bindings/arrays.h"
#include "cpu/decoding/hmm_segments.h"

namespace ssvm {

inline HmmSegments make_hmm_segments(const Arrays& given, bool summed) {
  const Index frames = given.size("emissions", 0), labels = given.size("emissions", 1),
              count = given.size("chains", 0), longest = given.size("chains", 1),
              size = given.size("rows", 0), width = given.size("rows", 1);
  const Index *chains = given.get<Index>("chains", {count, longest}),
              *spans = given.get<Index>("spans", {size, 2}),
              *rows = given.get<Index>("rows", {size, width});
  require(longest > 0 || count == 0, "chains must each have a state");
  for (Index i = 0; i < count * longest; ++i) {
    require_range("chains", chains[i], i % longest ? -1 : 0, labels - 1);
  }
  for (Index n = 0; n < size; ++n) {
    require_range("spans (a first frame)", spans[2 * n], 0, frames - 1);
    require_range("spans (an end)", spans[2 * n + 1], spans[2 * n] + 1, frames);
  }
  for (Index i = 0; i < size * width; ++i) require_range("rows", rows[i], 0, count - 1);
  const double* emissions = given.get<double>("emissions", {frames, labels});
  return {emissions, chains, spans, rows, labels, count, longest, size, width, summed};
}

// Each function reads one of `by_frame` [T, labels] and `by_segment` [size, width], or neither, and
// adds its answer to the other.
inline void bind_hmm_segments(nb::module_& module) {
  const auto bind = [&](const char* name, auto use) {
    module.def(name, [use](const Tensors& tensors, bool summed) {
      const Arrays given = to_arrays(tensors);
      const HmmSegments segments = make_hmm_segments(given, summed);
      double *by_frame = given.get<double>("by_frame", given.at("emissions").shape),
             *by_segment = given.get<double>("by_segment", given.at("rows").shape);
      const nb::gil_scoped_release unlocked;
      for_each_segment(segments, [&](Index i, ChainSweep& sweep, Index end) {
        use(sweep, end, by_frame, by_segment[i]);
      });
    });
  };
  bind("hmm_scores",
       [](ChainSweep& sweep, Index end, double*, double& score) { score += sweep.score(end); });
  bind("hmm_expectations", [](ChainSweep& sweep, Index end, double* values, double& total) {
    sweep.visit(end, [&](Index cell, double share) { total += share * values[cell]; });
  });
  bind("hmm_occupancy", [](ChainSweep& sweep, Index end, double* totals, double& weight) {
    if (weight == 0) return;
    sweep.visit(end, [&](Index cell, double share) { totals[cell] += share * weight; });
  });
}

}  // namespace ssvm
