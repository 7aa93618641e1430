// Exposes the second-order search. The arrays are named as in SecondOrderProblem.
#pragma once

#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "bindings/arrays.h"
#include "cpu/decoding/second_order.h"

namespace ssvm {

inline void bind_second_order(nb::module_& module) {
  module.def("second_order", [](const Tensors& tensors, double rate_weight, double beam,
                                Index max_active) {
    const Arrays given = to_arrays(tensors);
    const Index count = given.size("arcs", 0), states = given.size("end", 0),
                frames = given.size("emissions", 0), labels = given.size("emissions", 1),
                longest = given.size("durations", 0), listed = given.size("ngrams", 0);
    const Index* arcs = given.get<Index>("arcs", {count, 4});
    require(longest > 0 && beam > 0 && max_active > 0,
            "durations must have a row, and beam and max_active must be positive");
    for (Index a = 0; a < count; ++a) {
      require_range("arcs (a source, in order)", arcs[4 * a], a ? arcs[4 * a - 4] : 0, states - 1);
      require_range("arcs (a target)", arcs[4 * a + 1], 0, states - 1);
      require_range("arcs (a label)", arcs[4 * a + 2], 0, labels - 1);
      require_range("arcs (a word)", arcs[4 * a + 3], -2, 1 << 30);
    }
    Index width = 0, depth = 0;
    const Index* chains = nullptr;
    if (given.has("chains")) {
      width = given.size("state_scores", 1), depth = given.size("chains", 1);
      chains = given.get<Index>("chains", {labels, depth});
    }
    for (Index i = 0; i < labels * depth; ++i) {
      require_range("chains", chains[i], i % depth ? -1 : 0, width - 1);
    }
    const auto get = [&](const char* name, const Shape& shape) {
      return given.get<double>(name, shape);
    };
    const NgramFeatures ngrams(given.get<Index>("ngrams", {listed, 3}),
                               get("ngram_weights", {listed}), listed);
    SecondOrderSearch search({arcs,
                              get("weights", {count}),
                              get("start", {states}),
                              get("end", {states}),
                              get("emissions", {frames, labels}),
                              get("boundaries", {frames}),
                              get("durations", {longest, labels}),
                              get("rates", {longest, labels}),
                              count,
                              states,
                              frames,
                              labels,
                              longest,
                              rate_weight,
                              beam,
                              max_active,
                              depth ? get("state_scores", {frames, width}) : nullptr,
                              chains,
                              width,
                              depth},
                             ngrams);
    const nb::gil_scoped_release unlocked;
    return search.run();
  });
}

}  // namespace ssvm
