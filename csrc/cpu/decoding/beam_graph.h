// A graph of phones, seen as the graph of HMM states that it stands for. That one is never built
// for a search: a place in it is named by its parts, and its arcs are worked out when needed.
#pragma once

#include "cpu/decoding/contexts.h"
#include "cpu/math/simd.h"

namespace ssvm {

// What ends together with a phone.
enum class Ending : Id { kPhone, kWord, kSilence };

// Within a phone: the state that its arc leads to, its unit, and a node of its HMM.
// At a junction between phones: the state, the left neighbour, and ~set of the right ones allowed.
struct Place {
  Id state, unit, node;

  bool is_junction() const { return node < 0; }
  auto operator<=>(const Place&) const = default;
};

// It refers to the caller's arrays, which may be mapped from a file.
struct BeamGraph {
  struct Arc {
    Id source, target, unit;
  };
  struct Unit {
    Id kind, neighbour;  // its HMMs in `contexts`, and what it is to the phones beside it
    Ending ending;
  };

  const Contexts* contexts;
  std::span<const Arc> arcs;  // sorted by source
  std::span<const Unit> units;
  const float *weights, *end, *backoff_weights;
  const Id* backoff_targets;
  std::vector<Id> first_arc;      // out of each state, and one past the last
  std::vector<Sketch> following;  // the phones that can follow each state, if that matters
  std::vector<Id> neighbours;     // what each kind of HMM is to the phones beside it
  bool best_first = true;         // whether each state's arcs are sorted by descending weight

  // visit(place, weight) for the junctions where paths begin.
  template <class Visit>
  void for_starts(Visit visit) const {
    back_off({0, Contexts::kEdge, ~Contexts::kAll}, visit);
  }

  // visit(place, weight, node, whether it stays) for the places that the next frame can be in. Arcs
  // whose weight is below `least` are left out.
  template <class Visit>
  SSVM_INLINE void for_moves(Place from, float least, Visit visit) const {
    auto enter = [&](std::span<const Id> nodes, Id state, Id unit, float weight) SSVM_ALWAYS {
      const Sketch next = following.empty() || nodes.size() < 2 ? ~Sketch(0) : following[state];
      for (Id i : nodes) {
        const auto& node = contexts->node(i);
        if (node.rights & next) visit(Place{state, unit, i}, weight, node, false);
      }
    };
    if (!from.is_junction()) {
      const auto& node = contexts->node(from.node);
      visit(from, 0.f, node, true);
      enter(contexts->children(node), from.state, from.unit, 0.f);
      return;
    }
    for (Id a = first_arc[from.state]; a < first_arc[from.state + 1]; ++a) {
      if (weights[a] < least) {
        if (best_first) break;
        continue;
      }
      const Unit& unit = units[arcs[a].unit];
      if (contexts->holds(~from.node, contexts->as_right(unit.neighbour)))
        enter(contexts->roots(unit.kind, from.unit), arcs[a].target, arcs[a].unit, weights[a]);
    }
  }

  // visit(place, weight) for the junctions that are reached, in no time, from a leaf.
  template <class Visit>
  SSVM_INLINE void for_exits(Place from, const Contexts::Node& leaf, Visit visit) const {
    back_off({from.state, contexts->as_left(units[from.unit].neighbour), ~leaf.set}, visit);
  }

  float end_weight(Place x) const {
    const bool ends = x.is_junction() && contexts->holds(~x.node, Contexts::kEdge);
    return ends ? end[x.state] : kForbidden<float>;
  }

 private:
  template <class Visit>
  SSVM_INLINE void back_off(Place x, Visit visit) const {
    for (float weight = 0; x.state >= 0; x.state = backoff_targets[x.state]) {
      visit(x, weight);
      if (backoff_targets[x.state] >= 0) weight += backoff_weights[x.state];
    }
  }
};

// The whole graph of HMM states, for exact searches. Every arc takes a frame, so one into a leaf is
// repeated to the junctions after it.
struct ExpandedGraph {
  std::vector<Id> arcs;  // rows of source, target, label, the unit finished or -1, whether it stays
  std::vector<float> weights, start, end;

  explicit ExpandedGraph(const BeamGraph& graph) {
    std::map<Place, Id> numbers;
    std::vector<Place> places;
    auto number = [&](Place x) {
      const auto [found, added] = numbers.try_emplace(x, places.size());
      if (added) places.push_back(x);
      return found->second;
    };
    graph.for_starts([&](Place x, float weight) { number(x), start.push_back(weight); });
    for (Id source = 0; source < Id(places.size()); ++source) {
      end.push_back(graph.end_weight(places[source]));
      graph.for_moves(
          places[source], kForbidden<float>,
          [&](Place to, float weight, const auto& node, bool stays) {
            auto add = [&](Place target, float total, Id finished) {
              arcs.insert(arcs.end(), {source, number(target), node.label, finished, stays});
              weights.push_back(total);
            };
            add(to, weight, -1);
            if (node.set < 0) return;
            graph.for_exits(to, node, [&](Place x, float more) { add(x, weight + more, to.unit); });
          });
    }
    start.resize(places.size(), kForbidden<float>);
  }
};

}  // namespace ssvm
