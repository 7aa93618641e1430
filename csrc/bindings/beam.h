// Exposes beam search. Its objects travel as capsules, since every instruction set has a module
// with the same types, and a class can be bound only once.
#pragma once

#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <memory>
#include <numeric>
#include <optional>

#include "bindings/interrupts.h"
#include "bindings/mixtures.h"
#include "cpu/decoding/beam.h"
#include "cpu/decoding/emissions.h"

namespace ssvm {

constexpr double kSimilarFrames = 2;  // the look-ahead for Gaussians
constexpr double kWordEndShare = 0.75;
constexpr Index kClosingSearch = 100;  // frames, in a graph that is large enough for a look-ahead

template <class T, int kAxes>
using Given = nb::ndarray<const T, nb::ndim<kAxes>, nb::c_contig, nb::device::cpu>;

template <class T>
nb::capsule to_capsule(std::unique_ptr<T> x, const char* name) {
  return nb::capsule(x.release(), name, [](void* p) noexcept { delete static_cast<T*>(p); });
}

template <class T>
const T& from_capsule(const nb::capsule& x, const char* name) {
  return *static_cast<const T*>(x.data(name));
}

template <class T>
nb::bytearray to_bytes(const std::vector<T>& x) {
  return nb::bytearray(x.data(), x.size() * sizeof(T));
}

// Checks every index, and fills in `first_arc`, `following` and `neighbours`.
inline void prepare(BeamGraph& graph, Index states) {
  const Contexts& contexts = *graph.contexts;
  const Index neighbours = std::max(contexts.lefts, contexts.rights);
  graph.neighbours.assign(contexts.kinds, Contexts::kEdge);
  for (const auto& unit : graph.units) {
    require_range("units (a kind)", unit.kind, 0, contexts.kinds - 1);
    require_range("units (a neighbour)", unit.neighbour, 0, neighbours - 1);
    require_range("units (an ending)", Id(unit.ending), 0, Id(Ending::kSilence));
    graph.neighbours[unit.kind] = unit.neighbour;
  }
  std::vector<Sketch> own(contexts.rights > 1 ? states : 0);
  graph.first_arc.assign(states + 1, 0);
  Id before = 0;
  for (const float* weight = graph.weights; const auto& [source, target, unit] : graph.arcs) {
    if (weight != graph.weights && source == before && *weight > weight[-1])
      graph.best_first = false;
    ++weight;
    require_range("arcs (a source, in order)", source, before, states - 1);
    require_range("arcs (a target)", target, 0, states - 1);
    require_range("arcs (a unit)", unit, 0, graph.units.size() - 1);
    if (graph.units[unit].ending == Ending::kPhone && graph.end[target] > kForbidden<float>)
      require(false, "arcs into a final state must end a word or a silence");
    ++graph.first_arc[(before = source) + 1];
    if (!own.empty()) own[source] |= contexts.sketch(graph.units[unit].neighbour);
  }
  std::partial_sum(graph.first_arc.begin(), graph.first_arc.end(), graph.first_arc.begin());
  graph.following.resize(own.size());
  for (Index s = 0; s < states; ++s) {
    for (Index reached = s, steps = 0; reached >= 0; reached = graph.backoff_targets[reached]) {
      require_range("backoff_targets", reached, 0, states - 1);
      if (++steps > 64) require(false, "the graph backs off in a circle");
      if (own.empty()) continue;
      graph.following[s] |= own[reached];
      if (graph.end[reached] > kForbidden<float>)
        graph.following[s] |= contexts.sketch(Contexts::kEdge);
    }
  }
}

// use(emissions, frames, transitions), for scores that are given, or that mixtures give on demand.
template <class Use>
auto with_emissions(const BeamGraph& graph, const Tensors& tensors, double scale, Use use) {
  const Arrays given = to_arrays(tensors);
  const bool dense = given.has("emissions");
  const Index frames = given.size(dense ? "emissions" : "frames", 0),
              labels = dense ? given.size("emissions", 1) : given.size("scale", 0) + 1;
  require(labels >= graph.contexts->labels, "emissions has fewer labels than the graph");
  const std::vector<float> zeros(2 * labels);
  const float* transitions =
      given.has("transitions") ? given.get<float>("transitions", {labels, 2}) : zeros.data();
  const nb::gil_scoped_release unlocked;
  if (dense) {
    DenseEmissions emissions(given.get<float>("emissions", {frames, labels}), labels);
    return use(emissions, frames, transitions);
  }
  const Mixtures mixtures = to_mixtures(given);
  MixtureEmissions emissions(mixtures, given.get<float>("frames", {frames, mixtures.size}), frames,
                             scale);
  return use(emissions, frames, transitions);
}

inline void check_beams(double beam, Index max_active, double lattice_beam) {
  require(beam > 0 && max_active > 0 && lattice_beam >= 0,
          "beam and max_active must be positive, and lattice_beam not negative");
}

// Searches all the frames. If that loses every final state, the last `again` of them are searched
// once more under wider beams.
template <class Search, class Emissions>
auto search_whole(Search search, Emissions& emissions, Index frames, bool partial, Index again) {
  Interrupts interrupts;
  auto advance = [&](Search& x, Index first, Index end) {
    for (Index t = first; t < end; ++t) {
      x.advance(emissions, frames - t);
      interrupts.poll();
    }
  };
  const Index fork = again < frames ? frames - again : frames;
  advance(search, 0, fork);
  WordLattice lattice = fork == frames ? search.lattice(partial) : WordLattice{};
  bool pruned = search.pruned();
  for (double widening : {1, 2, 4, 16}) {
    if (fork == frames || !lattice.links.empty()) break;
    Search rest = search;
    rest.widen(widening);
    advance(rest, fork, frames);
    lattice = rest.lattice(partial);
    pruned = rest.pruned();
  }
  return std::tuple(std::move(lattice.frames), std::move(lattice.links), pruned);
}

inline void bind_beam_search(nb::module_& module) {
  module.def("contexts", [](const Given<Id, 4>& table) {
    const Index lefts = table.shape(1), rights = table.shape(2);
    require(table.size() > 0 && (rights == 1 || rights == lefts), "the table has a wrong shape");
    for (std::size_t i = 0; i < table.size(); ++i)
      require_range("labels", table.data()[i], 0, std::numeric_limits<Id>::max() - 1);
    return to_capsule(
        std::make_unique<Contexts>(table.data(), table.shape(0), lefts, rights, table.shape(3)),
        "contexts");
  });
  // The caller keeps all of the arguments alive for as long as the result.
  module.def("beam_graph", [](const nb::capsule& contexts, const Given<Id, 2>& arcs,
                              const Given<float, 1>& weights, const Given<float, 1>& end,
                              const Given<Id, 1>& backoff_targets,
                              const Given<float, 1>& backoff_weights, const Given<Id, 2>& units) {
    require(arcs.shape(1) == 3 && units.shape(1) == 3 && weights.size() == arcs.shape(0) &&
                end.size() > 0 && backoff_targets.size() == end.size() &&
                backoff_weights.size() == end.size(),
            "the arrays of the graph do not match");
    auto graph = std::make_unique<BeamGraph>();
    graph->contexts = &from_capsule<Contexts>(contexts, "contexts");
    graph->arcs = {reinterpret_cast<const BeamGraph::Arc*>(arcs.data()), arcs.shape(0)};
    graph->units = {reinterpret_cast<const BeamGraph::Unit*>(units.data()), units.shape(0)};
    graph->weights = weights.data(), graph->end = end.data();
    graph->backoff_targets = backoff_targets.data();
    graph->backoff_weights = backoff_weights.data();
    prepare(*graph, end.size());
    return to_capsule(std::move(graph), "graph");
  });
  module.def("expand", [](const nb::capsule& graph) {
    const ExpandedGraph x(from_capsule<BeamGraph>(graph, "graph"));
    return std::tuple(to_bytes(x.arcs), to_bytes(x.weights), to_bytes(x.start), to_bytes(x.end));
  });
  module.def("beam_search", [](const nb::capsule& capsule, const Tensors& tensors, double scale,
                               double penalty, double beam, Index max_active, double lattice_beam,
                               bool partial, bool look_ahead) {
    const auto& graph = from_capsule<BeamGraph>(capsule, "graph");
    check_beams(beam, max_active, lattice_beam);
    const Index again = look_ahead && !partial ? kClosingSearch : 0;
    let_python_interrupt();
    return with_emissions(
        graph, tensors, scale, [&](auto& emissions, Index frames, const float* transitions) {
          auto run = [&](auto ahead, bool narrow_ends) {
            const BeamOptions options{scale,
                                      penalty,
                                      beam,
                                      max_active,
                                      lattice_beam,
                                      transitions,
                                      narrow_ends ? kWordEndShare : 1};
            return search_whole(BeamSearch(graph, options, std::move(ahead)), emissions, frames,
                                partial, again);
          };
          look_ahead &= graph.contexts->lefts > 1 && std::isfinite(beam);
          if constexpr (std::is_same_v<decltype(emissions), DenseEmissions&>) {
            if (look_ahead && graph.contexts->rights == 1)
              return run(PhoneLoop(graph, emissions, frames, scale, transitions), true);
            return run(MoreOfTheSame{0}, false);
          }
          return run(MoreOfTheSame{look_ahead ? kSimilarFrames : 0}, look_ahead);
        });
  });
  module.def("state_path", [](const nb::capsule& capsule, const Tensors& tensors, double scale,
                              const std::vector<std::pair<Id, Id>>& phones) {
    const auto& graph = from_capsule<BeamGraph>(capsule, "graph");
    const StatePath path = with_emissions(
        graph, tensors, scale, [&](auto& emissions, Index frames, const float* transitions) {
          for (Id first = 0; auto [unit, end] : phones) {
            require_range("phones (a unit)", unit, 0, graph.units.size() - 1);
            require_range("phones (an end)", end, first + 1, frames);
            first = end;
          }
          return StatePath(graph, phones, emissions, transitions);
        });
    return std::pair(to_bytes(path.labels), to_bytes(path.places));
  });
}

}  // namespace ssvm
