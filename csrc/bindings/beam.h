// Exposes beam search as the class BeamGraph.
#pragma once

#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <numeric>

#include "bindings/arrays.h"
#include "cpu/decoding/beam.h"

namespace ssvm {

// `arcs` has rows of (source, target, label, mark). The other arrays are as in BeamGraph.
inline BeamGraph make_beam_graph(const Arrays& given) {
  const Index count = given.size("arcs", 0), states = given.size("end", 0),
              marks = given.size("endings", 0);
  const Index *rows = given.get<Index>("arcs", {count, 4}),
              *endings = given.get<Index>("endings", {marks});
  const float *weights = given.get<float>("weights", {count}),
              *start = given.get<float>("start", {states}),
              *end = given.get<float>("end", {states});
  BeamGraph graph;
  for (Index m = 0; m < marks; ++m) {
    require_range("endings", endings[m], 0, Index(Ending::kSilence));
    graph.endings.push_back(Ending(endings[m]));
  }
  graph.end.assign(end, end + states);
  for (Index s = 0; s < states; ++s) {
    if (start[s] > kForbidden<float>) graph.starts.emplace_back(s, start[s]);
  }
  graph.first_arc.assign(states + 1, 0);
  for (const Index* row = rows; row < rows + 4 * count; row += 4) {
    require_range("arcs (a source)", row[0], 0, states - 1);
    require_range("arcs (a target)", row[1], 0, states - 1);
    require_range("arcs (a label)", row[2], 0, std::numeric_limits<int>::max());
    require_range("arcs (a mark)", row[3], -1, marks - 1);
    if (end[row[1]] > kForbidden<float> &&
        (row[3] < 0 || graph.endings[row[3]] == Ending::kPhone)) {
      require(false, "arcs into a final state must end a word or a silence");
    }
    ++graph.first_arc[row[0] + 1];
    graph.labels = std::max(graph.labels, row[2] + 1);
  }
  std::partial_sum(graph.first_arc.begin(), graph.first_arc.end(), graph.first_arc.begin());
  std::vector<Index> next = graph.first_arc;
  graph.arcs.resize(count);
  for (Index a = 0; a < count; ++a) {
    const Index* row = rows + 4 * a;
    graph.arcs[next[row[0]]++] = {row[1], row[2], row[3], weights[a]};
  }
  return graph;
}

inline void bind_beam_search(nb::module_& module) {
  using Emissions = nb::ndarray<const float, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
  nb::class_<BeamGraph>(module, "BeamGraph")
      .def("__init__",
           [](BeamGraph* self, const Tensors& arrays) {
             new (self) BeamGraph(make_beam_graph(to_arrays(arrays)));
           })
      .def("search", [](const BeamGraph& graph, const Emissions& emissions, double scale,
                        double penalty, double beam, Index max_active, double lattice_beam) {
        const Index frames = emissions.shape(0), labels = emissions.shape(1);
        require(labels >= graph.labels, "emissions has fewer labels than the graph");
        require(beam > 0 && max_active > 0 && lattice_beam >= 0,
                "beam and max_active must be positive, and lattice_beam not negative");
        const nb::gil_scoped_release unlocked;
        BeamSearch search(graph, {scale, penalty, beam, max_active, lattice_beam});
        for (Index t = 0; t < frames; ++t) search.advance(emissions.data() + t * labels);
        WordLattice lattice = search.lattice();
        return std::tuple(std::move(lattice.frames), std::move(lattice.links), search.pruned());
      });
}

}  // namespace ssvm
