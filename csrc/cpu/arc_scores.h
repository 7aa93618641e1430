// The score tensors of a Graph or Lattice, and which of their cells a path uses.
// A path holds 2 * arc + 1 at the first frame of each of its arcs, and 2 * arc at the others.
#pragma once

#include "common/frames.h"
#include "common/network.h"

namespace ssvm {

template <class T>
class ArcScores {
  const Frames& frames_;
  const ArcTable& table_;

 public:
  Slot<T> emissions, weights, start, end;

  ArcScores(const Call& call, const Frames& frames, const ArcTable& table)
      : frames_(frames),
        table_(table),
        emissions(call, "emissions", {frames.width, frames.labels}),
        weights(call, "weights", {table.count}),
        start(call, "start", {table.states()}),
        end(call, "end", {table.states()}) {
    require(call.scores.has("weights"), "weights is missing");
  }

  void select(Index b) {
    for (Slot<T>* slot : {&emissions, &weights, &start, &end}) slot->select(b);
  }

  // Without `start`, a graph begins in state 0, and a lattice in any state at time 0.
  double entering(Index state) const {
    if (table_.timed ? table_.time(state) != 0 : !start && state != 0) return kForbidden<double>;
    return start ? start.value[state] : 0;
  }

  double leaving(Index state) const {
    if (table_.timed && table_.time(state) != frames_.length) return kForbidden<double>;
    return end ? end.value[state] : 0;
  }

  double emitted(Index t, Index label) const {
    return emissions.value[t * frames_.labels + label] + frames_.cost(t, label);
  }

  // A lattice arc's emissions, or -inf if it crosses or makes a boundary against the reference.
  double spanned(Index arc) const {
    double sum = 0;
    for (Index t = table_.first(arc); t < table_.end(arc); ++t) {
      if (frames_.starts && t > 0 && bool(frames_.starts[t]) != (t == table_.first(arc))) {
        return kForbidden<double>;
      }
      sum += emitted(t, table_.label(arc));
    }
    return sum;
  }

  // Whether no score that belongs to the sequence is NaN or +inf.
  bool defined(const Network& whole) const {
    bool all = true;
    auto see = [&](double x) { all &= x < -kForbidden<double>; };
    for (Index i = 0; i < frames_.length * frames_.labels; ++i) see(emissions.value[i]);
    for (const auto& edge : whole.edges) see(weights.value[edge.arc]);
    for (Index s = 0; s < table_.states(); ++s) see(entering(s) + leaving(s));
    return all;
  }

  template <class Visit>
  double terms(const Index* path, Visit visit) const {
    double cost = 0;
    for (Index t = 0; t < frames_.length; ++t) {
      const Index arc = path[t] >> 1;
      require_range("paths", arc, 0, table_.count - 1);
      require_range("a path's labels", table_.label(arc), 0, frames_.labels - 1);
      visit(emissions, t * frames_.labels + table_.label(arc));
      cost += frames_.cost(t, table_.label(arc));
      if (path[t] & 1) visit(weights, arc);
      if (t == 0 && start) visit(start, table_.source(arc));
      if (t + 1 == frames_.length && end) visit(end, table_.target(arc));
    }
    return cost;
  }
};

}  // namespace ssvm
