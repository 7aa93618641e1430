// The best paths through a Graph that a batch shares. Its sums are in float64 and in the order of
// arcs.h, so both find the same path among equals.
#pragma once

#include "cpu/spaces/shared_trellis.h"

namespace ssvm {

template <class V, class Score>
class SharedViterbi : SharedTrellis<V, Score, true> {
  using Trellis = SharedTrellis<V, Score, true>;
  using Trellis::count, Trellis::length, Trellis::graph_, Trellis::lanes_;

 public:
  struct Weights {
    explicit Weights(const FoldedGraph& graph)
        : forward(graph, [](const auto& link) { return link.weight; }) {}

    ForwardLinks<double> forward;
  };

  SharedViterbi(const ArcScores<Score>& scores, const FoldedGraph& graph, const Weights& weights)
      : Trellis(scores, graph, weights.forward) {}

  // Writes `paths` [B, T], and calls answer(lane, its scores) for each sequence that has one.
  template <class Answer>
  void run(std::span<const Index> sequences, Index* paths, Answer answer) {
    this->forward(sequences);
    std::array<Index, V::kLanes> states;
    states.fill(-1);
    for (Index t = this->frames_; t >= 0; --t) {
      const V* row = this->recall(t);
      for (int lane = 0; lane < count(); ++lane) {
        if (t == length(lane) && !this->failed_.raw[lane]) {
          states[lane] = last_state(row, lane);
        } else if (states[lane] >= 0) {
          const auto& edge = best_edge(states[lane], t, row, lane);
          paths[sequences[lane] * this->all_.frames.width + t] = 2 * Index(edge.arc) + 1;
          states[lane] = edge.source;
        }
      }
    }
    for (int lane = 0; lane < count(); ++lane) {
      if (states[lane] >= 0) answer(lane, lanes_[lane]);
    }
  }

 private:
  // The first of the indices from `first` to `end` that have the best score, or -1 if it is -inf.
  template <class Measure>
  static Index best_of(Index first, Index end, Measure measure) {
    Index best = -1;
    for (double top = kForbidden<double>; first < end; ++first) {
      if (const double score = measure(first); score > top) top = score, best = first;
    }
    return best;
  }

  Index last_state(const V* row, int lane) const {
    const auto score = [&](Index s) {
      return row[graph_.nodes[s]].raw[lane] + this->ends_[0][graph_.nodes[s]].raw[lane];
    };
    const Index best = best_of(0, graph_.net.size(), score);
    return best >= 0 && std::isfinite(score(best)) ? best : -1;
  }

  const Network::Edge& best_edge(Index state, Index t, const V* row, int lane) const {
    const Network& net = graph_.net;
    const auto& own = lanes_[lane];
    return net.edges[best_of(net.first_edge[state], net.first_edge[state + 1], [&](Index i) {
      const auto& edge = net.edges[i];
      return row[graph_.nodes[edge.source]].raw[lane] + own.weights.value[edge.arc] +
             own.emitted(t, edge.label);
    })];
  }
};

}  // namespace ssvm
