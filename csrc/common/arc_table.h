// The arcs of a Graph or Lattice, as the caller gave them.
#pragma once

#include "common/call.h"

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
      states_ = call.scores.size(call.scores.has("start") ? "start" : "end", -1);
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

  SSVM_SHARED void select(Index b) {
    if (!shared_) rows_ = all_rows_ + b * count * columns_;
    if (timed) times_ = all_times_ + b * states_;
  }

  SSVM_SHARED bool same_for_all() const { return shared_ && !timed; }
  SSVM_SHARED bool has_outputs() const { return columns_ == 4; }
  SSVM_SHARED Index states() const { return states_; }
  SSVM_SHARED Index source(Index a) const { return rows_[a * columns_]; }
  SSVM_SHARED Index target(Index a) const { return rows_[a * columns_ + 1]; }
  SSVM_SHARED Index label(Index a) const { return rows_[a * columns_ + 2]; }
  SSVM_SHARED Index token(Index a) const {
    return rows_[(a + 1) * columns_ - 1];
  }  // what a transcript sees
  SSVM_SHARED Index time(Index state) const { return timed ? times_[state] : 0; }
  SSVM_SHARED Index first(Index a) const { return time(source(a)); }
  SSVM_SHARED Index end(Index a) const { return time(target(a)); }

 private:
  static constexpr Index kMostStates = Index(1) << 30;

  const Index batch_, columns_;
  const bool shared_;
  const Index *all_rows_, *rows_, *all_times_ = nullptr, *times_ = nullptr;
  Index states_ = 1;
};

}  // namespace ssvm
