// Exposes the scores of diagonal Gaussian mixtures, and their gradients.
#pragma once

#include "bindings/arrays.h"
#include "cpu/math/mixtures.h"

namespace ssvm {

inline Mixtures to_mixtures(const Arrays& given) {
  const Index labels = given.size("scale", 0), components = given.size("scale", 1),
              size = given.size("scale", 2);
  require(labels > 0, "scale must have a label");
  return {given.get<float>("scale", {labels, components, size}),
          given.get<float>("shift", {labels, components, size + 1}),
          given.get<float>("bias", {labels, components}),
          labels,
          components,
          size};
}

inline void bind_mixtures(nb::module_& module) {
  module.def("mixtures", [](const Tensors& tensors, float negligible, int threads) {
    const Arrays given = to_arrays(tensors);
    const Mixtures mixtures = to_mixtures(given);
    const Index count = given.size("frames", 0);
    const float* frames = given.get<float>("frames", {count, mixtures.size});
    float* scores = given.get<float>("scores", {count, mixtures.labels});
    const nb::gil_scoped_release unlocked;
    if (!given.has("slopes")) return score_mixtures(mixtures, frames, count, scores, threads);
    add_mixture_gradients(mixtures, frames, count, scores,
                          given.get<float>("slopes", {count, mixtures.labels}), negligible,
                          given.get<float>("by_scale", given.at("scale").shape),
                          given.get<float>("by_shift", given.at("shift").shape), threads);
  });
}

}  // namespace ssvm
