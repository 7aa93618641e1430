// Exposes a beam search that takes its frames a few at a time.
#pragma once

#include "bindings/beam.h"
#include "cpu/decoding/recent_words.h"

namespace ssvm {

// Emissions whose first row is frame `first` of the search.
template <class Emissions>
struct LaterEmissions {
  Emissions& emissions;
  Index first;

  void seek(Index t) { emissions.seek(t - first); }
  SSVM_INLINE float operator()(Index label) { return emissions(label); }
};

// The search is made with the first frames, which tell what look-ahead it can have.
struct BeamStream {
  const BeamGraph& graph;
  BeamOptions options;
  bool look_ahead;
  std::vector<float> transitions;
  std::optional<BeamSearch<MoreOfTheSame>> search;
  Index frames = 0;

  template <class Emissions>
  void advance(Emissions& emissions, Index count, const float* given, bool last) {
    if (!search) {
      const bool guesses = look_ahead && std::is_same_v<Emissions, MixtureEmissions>;
      transitions.assign(given, given + 2 * graph.contexts->labels);
      options.transitions = transitions.data();
      options.word_end_share = guesses ? kWordEndShare : 1;
      search.emplace(graph, options, MoreOfTheSame{guesses ? kSimilarFrames : 0});
    }
    LaterEmissions<Emissions> later{emissions, frames};
    for (Index t = 0; t < count; ++t)
      search->advance(later, last ? count - t : std::numeric_limits<Index>::max());
    frames += count;
  }
};

inline BeamStream& stream_of(const nb::capsule& x) {
  return *static_cast<BeamStream*>(x.data("stream"));
}

inline void bind_beam_stream(nb::module_& module) {
  // The caller keeps the graph alive for as long as the result.
  module.def("beam_stream", [](const nb::capsule& capsule, double scale, double penalty,
                               double beam, Index max_active, double lattice_beam,
                               bool look_ahead) {
    const auto& graph = from_capsule<BeamGraph>(capsule, "graph");
    check_beams(beam, max_active, lattice_beam);
    const BeamOptions options{scale, penalty, beam, max_active, lattice_beam, nullptr, 1};
    look_ahead &= graph.contexts->lefts > 1 && std::isfinite(beam);
    return to_capsule(
        std::unique_ptr<BeamStream>(new BeamStream{graph, options, look_ahead, {}, {}}), "stream");
  });
  module.def("stream_advance", [](const nb::capsule& capsule, const Tensors& tensors, bool last) {
    BeamStream& stream = stream_of(capsule);
    with_emissions(stream.graph, tensors, stream.options.scale,
                   [&](auto& emissions, Index frames, const float* transitions) {
                     stream.advance(emissions, frames, transitions, last);
                   });
  });
  module.def("stream_words", [](const nb::capsule& capsule, Index since, bool ended) {
    const BeamStream& stream = stream_of(capsule);
    require(stream.search.has_value(), "the search has had no frames");
    const nb::gil_scoped_release unlocked;
    auto finals = ended ? stream.search->finals() : decltype(stream.search->finals()){};
    if (finals.empty()) finals = stream.search->open_ends();
    RecentWords words(stream.search->history(), finals, stream.options.lattice_beam, since);
    return std::pair(std::move(words.best), std::move(words.spans));
  });
}

}  // namespace ssvm
