// The score tensors of a Graph or Lattice, and which of their cells a path uses.
// A path holds 2 * arc + 1 at the first frame of each of its arcs, and 2 * arc at the others.
#pragma once

#include "common/arc_table.h"
#include "common/frames.h"
#include "common/transcripts.h"

namespace ssvm {

template <class T>
class ArcScores {
 public:
  Frames frames;
  Transcripts text;
  ArcTable table;
  Slot<T> emissions, weights, start, end;

  explicit ArcScores(const Call& call)
      : frames(call),
        text(call),
        table(call),
        emissions(call, "emissions", {frames.width, frames.labels}),
        weights(call, "weights", {table.count}),
        start(call, "start", {table.states()}),
        end(call, "end", {table.states()}) {
    require(call.scores.has("weights"), "weights is missing");
  }

  template <class Visit>
  SSVM_SHARED void for_slots(Visit visit) {
    visit(emissions), visit(weights), visit(start), visit(end);
  }

  SSVM_SHARED void select(Index b) {
    frames.select(b);
    text.select(b);
    table.select(b);
    for_slots([b](Slot<T>& slot) { slot.select(b); });
  }

  SSVM_SHARED bool segmental() const { return table.timed; }
  SSVM_SHARED Index label(Index arc) const { return table.label(arc); }
  SSVM_SHARED Index vocabulary() const { return table.has_outputs() ? INT64_MAX : frames.labels; }

  SSVM_SHARED bool is_arc(Index a) const {
    auto within = [](Index i, Index size) { return 0 <= i && i < size; };
    return within(a, table.count) && within(table.label(a), frames.labels) &&
           within(table.source(a), table.states()) && within(table.target(a), table.states());
  }

  // Without `start`, a graph begins in state 0, and a lattice in any state at time 0.
  SSVM_SHARED T entering(Index state) const {
    if (table.timed ? table.time(state) != 0 : !start && state != 0) return kForbidden<T>;
    return start ? start.value[state] : 0;
  }

  SSVM_SHARED T leaving(Index state) const {
    if (table.timed && table.time(state) != frames.length) return kForbidden<T>;
    return end ? end.value[state] : 0;
  }

  double emitted(Index t, Index label) const {
    return emissions.value[t * frames.labels + label] + frames.cost(t, label);
  }

  // A lattice arc's emissions, or -inf if it crosses or makes a boundary against the reference.
  double spanned(Index arc) const {
    double sum = 0;
    for (Index t = table.first(arc); t < table.end(arc); ++t) {
      if (frames.starts && t > 0 && bool(frames.starts[t]) != (t == table.first(arc))) {
        return kForbidden<double>;
      }
      sum += emitted(t, table.label(arc));
    }
    return sum;
  }

  // Whether no score in a share of those that belong to the sequence is NaN or +inf.
  SSVM_SHARED bool defined(Index first = 0, Index stride = 1) const {
    bool all = true;
    auto see = [&](T x) { all &= x < -kForbidden<T>; };
    for (Index i = first; i < frames.length * frames.labels; i += stride) see(emissions.value[i]);
    for (Index s = first; s < table.states(); s += stride) see(entering(s)), see(leaving(s));
    for (Index a = first; a < table.count; a += stride) {
      if (table.label(a) >= 0 && table.end(a) <= frames.length) see(weights.value[a]);
    }
    return all;
  }

  SSVM_SHARED bool fits(const Index* path, Index t) const { return is_arc(path[t] >> 1); }

  // Calls visit(slot, index) for each score that the path takes at frame t. Returns its cost there.
  template <class Visit>
  SSVM_SHARED double terms(const Index* path, Index t, Visit visit) const {
    const Index arc = path[t] >> 1;
    visit(emissions, t * frames.labels + table.label(arc));
    if (path[t] & 1) visit(weights, arc);
    if (t == 0 && start) visit(start, table.source(arc));
    if (t + 1 == frames.length && end) visit(end, table.target(arc));
    return frames.cost(t, table.label(arc));
  }
};

}  // namespace ssvm
