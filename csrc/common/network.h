// The arcs of a Graph or Lattice, sorted for a search, and their product with a transcript.
#pragma once

#include <numeric>
#include <unordered_map>

#include "common/transcripts.h"

namespace ssvm {

// The caller's rows of (source, target, label) or (source, target, label, output), and for a
// lattice the frame at which each state lies. A row with a negative label is padding.
class ArcTable {
 public:
  const Index count;
  const bool timed;

  explicit ArcTable(const Call& call)
      : count(call.structure.size("arcs", 1)),
        timed(call.structure.has("times")),
        batch_(call.structure.size("lengths", 0)),
        columns_(call.structure.size("arcs", 2)),
        shared_(call.structure.size("arcs", 0) != batch_),
        all_rows_(call.structure.get<Index>("arcs", {shared_ ? 1 : batch_, count, columns_})),
        rows_(all_rows_) {
    require(columns_ == 3 || columns_ == 4, "arcs must have 3 or 4 columns");
    if (timed) {
      states_ = call.structure.size("times", 1);
      all_times_ = call.structure.get<Index>("times", {batch_, states_});
    } else if (call.scores.has("start") || call.scores.has("end")) {
      states_ = call.scores.size(call.scores.has("start") ? "start" : "end", 1);
    } else {
      for (Index a = 0; a < (shared_ ? 1 : batch_) * count; ++a) {
        if (label(a) < 0) continue;
        require_range("arcs (a state)", std::max(source(a), target(a)), 0, kMostStates - 1);
        states_ = std::max({states_, source(a) + 1, target(a) + 1});
      }
    }
  }

  void check(Index labels) const {
    ArcTable table = *this;
    for (Index b = 0; b < (same_for_all() ? std::min<Index>(batch_, 1) : batch_); ++b) {
      table.select(b);
      for (Index a = 0; a < count; ++a) {
        if (table.label(a) < 0) continue;
        require_range("arcs (a label)", table.label(a), 0, labels - 1);
        require_range("arcs (a source)", table.source(a), 0, states_ - 1);
        require_range("arcs (a target)", table.target(a), 0, states_ - 1);
        if (timed && !(0 <= table.first(a) && table.first(a) < table.end(a))) {
          require(false,
                  "arcs must run forward in times, but arc " + std::to_string(a) + " does not");
        }
      }
    }
  }

  void select(Index b) {
    if (!shared_) rows_ = all_rows_ + b * count * columns_;
    if (timed) times_ = all_times_ + b * states_;
  }

  bool same_for_all() const { return shared_ && !timed; }
  bool has_outputs() const { return columns_ == 4; }
  Index states() const { return states_; }
  Index source(Index a) const { return rows_[a * columns_]; }
  Index target(Index a) const { return rows_[a * columns_ + 1]; }
  Index label(Index a) const { return rows_[a * columns_ + 2]; }
  Index token(Index a) const { return rows_[(a + 1) * columns_ - 1]; }  // what a transcript sees
  Index time(Index state) const { return timed ? times_[state] : 0; }
  Index first(Index a) const { return time(source(a)); }
  Index end(Index a) const { return time(target(a)); }

 private:
  static constexpr Index kMostStates = Index(1) << 30;

  const Index batch_, columns_;
  const bool shared_;
  const Index *all_rows_, *rows_, *all_times_ = nullptr, *times_ = nullptr;
  Index states_ = 1;
};

// States in order of time, and edges in order of their target.
struct Network {
  struct State {
    Index origin;  // in the caller's numbering
    bool may_start, may_end;
  };
  struct Edge {
    Index source, target, label, arc;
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
        const bool matches = spelt > 0 && token == text.tokens[spelt - 1];
        if (token < 0 || (matches && text.loops[spelt - 1])) {
          edges.push_back({find(edge.source, spelt), state, edge.label, edge.arc});
        }
        if (matches) edges.push_back({find(edge.source, spelt - 1), state, edge.label, edge.arc});
      }
    }
    sort(table);
  }

 private:
  void sort(const ArcTable& table) {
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
