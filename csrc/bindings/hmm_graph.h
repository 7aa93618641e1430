// Exposes the search over a graph of HMMs that a batch shares.
#pragma once

#include "bindings/arrays.h"
#include "cpu/math/parallel.h"
#include "cpu/spaces/hmm_graph.h"

namespace ssvm {

template <class T>
HmmGraphCall<T> make_hmm_graph_call(const Arrays& given, Index junctions, double scale) {
  const Index batch = given.size("emissions", 0), frames = given.size("emissions", 1),
              labels = given.size("emissions", 2), groups = given.size("bonus", 2),
              hmms = given.size("labels", 0), states = given.size("labels", 1),
              arcs = given.size("arcs", 0);
  require(hmms > 0 && states > 0 && junctions > 0, "the graph must have an HMM state");
  require(std::max(hmms * states + junctions, arcs) < Index(1) << 31, "the graph is too large");
  require(frames < 1 << 24, "emissions has too many frames");
  const HmmGraphCall<T> call{
      .batch = batch,
      .frames = frames,
      .labels = labels,
      .group_count = groups,
      .junctions = junctions,
      .hmms = hmms,
      .states = states,
      .arc_count = arcs,
      .emissions = given.get<T>("emissions", {batch, frames, labels}),
      .bonus = given.get<T>("bonus", {batch, frames, groups}),
      .each_frame = given.get<T>("each_frame", {labels}),
      .loops = given.get<T>("loops", {labels}),
      .weights = given.get<T>("weights", {arcs}),
      .start = given.get<T>("start", {hmms}),
      .lengths = given.get<Index>("lengths", {batch}),
      .groups = given.get<Index>("groups", {labels}),
      .arcs = given.get<Index>("arcs", {arcs, 2}),
      .targets = given.get<Index>("targets", {hmms}),
      .state_labels = given.get<Index>("labels", {hmms, states}),
      .scale = scale,
      .totals = given.get<double>("totals", {batch}),
      .marginals =
          given.has("paths") ? nullptr : given.get<T>("marginals", {batch, frames, labels}),
      .paths = given.find<Index>("paths", {batch, frames}),
  };
  for (Index b = 0; b < batch; ++b) require_range("lengths", call.lengths[b], 0, frames);
  for (Index c = 0; c < labels; ++c) require_range("groups", call.groups[c], 0, groups - 1);
  for (Index h = 0; h < hmms; ++h) require_range("targets", call.targets[h], 0, junctions - 1);
  for (Index s = 0; s < hmms * states; ++s) {
    require_range("labels", call.state_labels[s], 0, labels - 1);
  }
  for (Index a = 0; a < arcs; ++a) {
    require_range("arcs (a junction)", call.arcs[2 * a], 0, junctions - 1);
    require_range("arcs (an HMM)", call.arcs[2 * a + 1], 0, hmms - 1);
  }
  return call;
}

template <class T, bool kMaximise>
void search_hmm_graph(const Arrays& given, Index junctions, double scale, int threads) {
  const HmmGraphCall<T> call = make_hmm_graph_call<T>(given, junctions, scale);
  const HmmGraph<T, kMaximise> graph(call);
  in_parallel(blocks_for<Vec<T>>(call.batch), std::max(threads, 1), [&](auto next) {
    HmmGraphSearch<T, kMaximise> search(call, graph);
    for (Index block; (block = next()) >= 0;) search.run(block * Vec<T>::kLanes);
  });
}

// With "paths" among the tensors it finds the best ones, and otherwise log Z and "marginals".
inline void bind_hmm_graph(nb::module_& module) {
  module.def("hmm_graph", [](const Tensors& tensors, Index junctions, double scale, int threads) {
    const Arrays given = to_arrays(tensors);
    const bool single = given.at("emissions").dtype == Dtype::kFloat32;
    const auto search =
        given.has("paths")
            ? (single ? search_hmm_graph<float, true> : search_hmm_graph<double, true>)
            : (single ? search_hmm_graph<float, false> : search_hmm_graph<double, false>);
    prefer_huge_pages(given);
    const nb::gil_scoped_release unlocked;
    search(given, junctions, scale, threads);
  });
}

}  // namespace ssvm
