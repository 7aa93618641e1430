// The score tensors of a segmental space, and which of their cells a path uses.
// A path holds 2 * state + 1 at the first frame of each segment, and 2 * state at the others.
#pragma once

#include "common/frames.h"

namespace ssvm {

template <class T>
class SegmentScores {
  const Frames& frames_;

 public:
  const Index longest;  // D
  const Index places;   // U, the width of the transcripts
  Slot<T> emissions, transitions, start, end, segments, durations, onset, offset;
  Slot<T> positions;  // [B, T, U]: for being at a position of the transcript

  SegmentScores(const Call& call, const Frames& frames)
      : frames_(frames),
        longest(call.scores.has("segments")    ? call.scores.size("segments", 2)
                : call.scores.has("durations") ? call.scores.size("durations", 1)
                                               : 1),
        places(call.structure.has("transcript") ? call.structure.size("transcript", 1) : 0),
        emissions(call, "emissions", {frames.width, frames.labels}),
        transitions(call, "transitions", {frames.labels, frames.labels}),
        start(call, "start", {frames.labels}),
        end(call, "end", {frames.labels}),
        segments(call, "segments", {frames.width, longest, frames.labels}),
        durations(call, "durations", {longest, frames.labels}),
        onset(call, "onset", {frames.width, frames.labels}),
        offset(call, "offset", {frames.width, frames.labels}),
        positions(call, "positions", {frames.width, places}) {
    require(call.scores.has("transitions"), "transitions is missing");
    require(longest >= 1, "the longest duration must be at least 1");
  }

  void select(Index b) {
    for (Slot<T>* slot : {&emissions, &transitions, &start, &end, &segments, &durations, &onset,
                          &offset, &positions}) {
      slot->select(b);
    }
  }

  bool is_chain() const { return !segments && !durations && !onset && !offset; }

  Index segment_row(Index first, Index d) const { return first * longest + d; }

  // How far back the reference's last start lies, or `longest` if that is out of reach.
  Index frames_since_start(Index t) const {
    Index d = 0;
    while (d < longest && d < t && !frames_.starts[t - d]) ++d;
    return d;
  }

  // The path of a reference that fixes every label and boundary, if this space holds it.
  bool only_path(std::vector<Index>& path) const {
    if (frames_.margin != kForbidden<double> || !(is_chain() || frames_.starts)) return false;
    path.resize(frames_.length);
    for (Index t = 0, first = 0; t < frames_.length; ++t) {
      if (is_chain() || frames_.starts[t]) first = t;
      if (!frames_.known(t) || t - first >= longest) return false;
      if (frames_.reference[t] != frames_.reference[first]) return false;
      path[t] = 2 * frames_.reference[t] + (t == first);
    }
    return true;
  }

  template <class Labels, class Visit>
  double terms(const Index* path, const Labels& states, Visit visit) const {
    const Index length = frames_.length, labels = frames_.labels;
    double cost = 0;
    for (Index t = 0, first = 0, previous = 0; t < length; ++t) {
      const Index state = path[t] >> 1;
      if (path[t] & 1) first = t;
      require_range("paths", state, 0, states.size() - 1);
      require_range("a path's durations", t - first + 1, 1, longest);
      const Index label = states.label(state), cell = t * labels + label;
      visit(emissions, cell);
      cost += frames_.cost(t, label);
      if (positions && !Labels::kFree) visit(positions, t * places + state);
      if (t == first) {
        if (t > 0) visit(transitions, previous * labels + label);
        if (t == 0 && start) visit(start, label);
        if (onset) visit(onset, cell);
      }
      if (t + 1 == length || path[t + 1] & 1) {
        if (segments) visit(segments, segment_row(first, t - first) * labels + label);
        if (durations) visit(durations, (t - first) * labels + label);
        if (offset) visit(offset, cell);
        if (t + 1 == length && end) visit(end, label);
      }
      previous = label;
    }
    return cost;
  }
};

}  // namespace ssvm
