// The arcs of a Graph or Lattice, sorted for a search, and their product with a transcript.
#pragma once

#include <numeric>
#include <unordered_map>

#include "common/arc_table.h"
#include "common/transcripts.h"

namespace ssvm {

// States in order of time, and edges in order of their target.
struct Network {
  struct State {
    Index origin;  // in the caller's numbering
    bool may_start, may_end;
  };
  struct Edge {
    Edge(Index source, Index target, Index label, Index arc)
        : source(source), target(target), label(label), arc(arc) {}

    std::uint32_t source, target, label, arc;  // narrow, since a search reads them at every frame
  };

  std::vector<State> states;
  std::vector<Edge> edges;
  std::vector<Index> first_edge;  // into each state, and one past the last

  Index size() const { return states.size(); }

  // The arcs that lie within `length` frames.
  void assign(const ArcTable& table, Index length) {
    states.clear();
    edges.clear();
    for (Index s = 0; s < table.states(); ++s) states.push_back({s, true, true});
    for (Index a = 0; a < table.count; ++a) {
      if (table.label(a) >= 0 && table.end(a) <= length) {
        edges.push_back({table.source(a), table.target(a), table.label(a), a});
      }
    }
    sort(table);
  }

  // The paths of `whole` that spell a transcript. A state is a state of `whole` with the number of
  // tokens spelt so far. The search runs back from the ends, since compiled graphs name a word on
  // its last arc, which rules out all other words at once.
  template <class IsFinal>
  void assign_product(const Network& whole, const ArcTable& table, const Transcripts& text,
                      IsFinal is_final) {
    const Index count = text.size;
    states.clear();
    edges.clear();
    std::vector<std::pair<Index, Index>> pairs;
    std::unordered_map<Index, Index> known;
    auto find = [&](Index s, Index spelt) {
      const auto [entry, added] = known.try_emplace(s * (count + 1) + spelt, size());
      if (added) {
        pairs.emplace_back(s, spelt);
        states.push_back({whole.states[s].origin, spelt == 0, spelt == count});
      }
      return entry->second;
    };
    for (Index s = 0; s < whole.size(); ++s) {
      if (is_final(whole.states[s].origin)) find(s, count);
    }
    for (Index state = 0; state < size(); ++state) {
      const auto [s, spelt] = pairs[state];
      for (Index i = whole.first_edge[s]; i < whole.first_edge[s + 1]; ++i) {
        const Edge& edge = whole.edges[i];
        const Index token = table.token(edge.arc);
        if (text.stays(spelt, token)) {
          edges.push_back({find(edge.source, spelt), state, edge.label, edge.arc});
        }
        if (spelt > 0 && text.advances(spelt - 1, token))
          edges.push_back({find(edge.source, spelt - 1), state, edge.label, edge.arc});
      }
    }
    sort(table);
  }

 private:
  void sort(const ArcTable& table) {
    require(std::max(size(), table.count) <= UINT32_MAX, "the graph is too large");
    if (table.timed) sort_states(table);
    first_edge.assign(size() + 1, 0);
    for (const Edge& edge : edges) ++first_edge[edge.target + 1];
    std::partial_sum(first_edge.begin(), first_edge.end(), first_edge.begin());
    std::vector<Index> next = first_edge;
    for (const Edge& edge : std::vector<Edge>(edges)) edges[next[edge.target]++] = edge;
  }

  void sort_states(const ArcTable& table) {
    const std::vector<State> unsorted = states;
    std::vector<Index> order(size()), rank(size());
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](Index a, Index b) {
      return table.time(unsorted[a].origin) < table.time(unsorted[b].origin);
    });
    for (Index s = 0; s < size(); ++s) {
      states[s] = unsorted[order[s]];
      rank[order[s]] = s;
    }
    for (Edge& edge : edges) {
      edge.source = rank[edge.source];
      edge.target = rank[edge.target];
    }
  }
};

}  // namespace ssvm
