// The score tensors of a segmental space, and which of their cells a path uses.
// A path holds 2 * state + 1 at the first frame of each segment, and 2 * state at the others.
// A state is a label, or a position in the transcript if there is one.
#pragma once

#include "common/frames.h"
#include "common/transcripts.h"

namespace ssvm {

template <class T>
class SegmentScores {
 public:
  Frames frames;
  Transcripts text;
  const Index longest;  // D
  const Index places;   // U, the width of the transcripts
  Slot<T> emissions, transitions, start, end, segments, durations, onset, offset;
  Slot<T> positions;  // [B, T, U]: for being at a position of the transcript
  Slot<T> steps;      // [B, T - 1, C, C]: added to the transitions, by the frame that they enter

  explicit SegmentScores(const Call& call)
      : frames(call),
        text(call),
        longest(call.scores.has("segments")    ? call.scores.size("segments", 2)
                : call.scores.has("durations") ? call.scores.size("durations", -2)
                                               : 1),
        places(text ? call.structure.size("transcript", 1) : 0),
        emissions(call, "emissions", {frames.width, frames.labels}),
        transitions(call, "transitions", {frames.labels, frames.labels}),
        start(call, "start", {frames.labels}),
        end(call, "end", {frames.labels}),
        segments(call, "segments", {frames.width, longest, frames.labels}),
        durations(call, "durations", {longest, frames.labels}),
        onset(call, "onset", {frames.width, frames.labels}),
        offset(call, "offset", {frames.width, frames.labels}),
        positions(call, "positions", {frames.width, places}),
        steps(call, "steps", {std::max<Index>(frames.width - 1, 0), frames.labels, frames.labels}),
        plain_(!segmental() && !positions && !steps) {
    require(call.scores.has("transitions"), "transitions is missing");
    require(longest >= 1, "the longest duration must be at least 1");
    require(!call.structure.has("mask") || !(segmental() || call.structure.has("starts")),
            "only a chain takes a mask");
    require(!steps || !segmental(), "only a chain takes transitions for each position");
  }

  template <class Visit>
  SSVM_SHARED void for_slots(Visit visit) {
    visit(emissions), visit(transitions), visit(start), visit(end), visit(segments);
    visit(durations), visit(onset), visit(offset), visit(positions), visit(steps);
  }

  SSVM_SHARED void select(Index b) {
    frames.select(b);
    text.select(b);
    for_slots([b](Slot<T>& slot) { slot.select(b); });
  }

  SSVM_SHARED bool segmental() const { return segments || durations || onset || offset; }
  SSVM_SHARED Index states() const { return text ? text.size : frames.labels; }
  SSVM_SHARED Index label(Index state) const { return text ? text.tokens[state] : state; }
  SSVM_SHARED Index segment_row(Index first, Index d) const { return first * longest + d; }

  // The first row of C scores in the matrix of `steps` that leads into frame t.
  SSVM_SHARED Index step_row(Index t) const { return (frames.at(t) - 1) * frames.labels; }

  // How far back the reference's last start lies, or `longest` if that is out of reach.
  SSVM_SHARED Index frames_since_start(Index t) const {
    Index d = 0;
    while (d < longest && d < t && !frames.starts[t - d]) ++d;
    return d;
  }

  // The path of a reference that fixes every label and boundary, if this space holds it.
  bool only_path(std::vector<Index>& path) const {
    if (text || frames.margin != kForbidden<double> || (segmental() && !frames.starts))
      return false;
    path.resize(frames.length);
    for (Index t = 0, first = 0; t < frames.length; ++t) {
      if (!segmental() || frames.starts[t]) first = t;
      if (!frames.known(t) || t - first >= longest) return false;
      if (frames.reference[t] != frames.reference[first]) return false;
      path[t] = 2 * frames.reference[t] + (t == first);
    }
    return true;
  }

  // Whether terms() can be taken at frame t, given that it can at the earlier ones.
  SSVM_SHARED bool fits(const Index* path, Index t) const {
    return 0 <= path[t] && path[t] < 2 * states() && (!is_last(path, t) || age(path, t) < longest);
  }

  // Calls visit(slot, index) for each score that the path takes at frame t. Returns its cost there.
  template <class Visit>
  SSVM_SHARED __attribute__((always_inline)) double terms(const Index* path, Index t,
                                                          Visit visit) const {
    const Index labels = frames.labels, state = path[t] >> 1, own = label(state);
    const Index row = frames.at(t);
    visit(emissions, row * labels + own);
    if (t == 0 && start) visit(start, own);
    if (t > 0 && path[t] & 1) visit(transitions, label(path[t - 1] >> 1) * labels + own);
    if (t + 1 == frames.length && end) visit(end, own);
    if (plain_) return frames.cost(t, own);
    if (positions && text) visit(positions, row * places + state);
    if (steps && t > 0) visit(steps, (step_row(t) + label(path[t - 1] >> 1)) * labels + own);
    if (onset && path[t] & 1) visit(onset, t * labels + own);
    if (segmental() && is_last(path, t)) {
      const Index d = age(path, t);
      if (segments) visit(segments, segment_row(t - d, d) * labels + own);
      if (durations) visit(durations, d * labels + own);
      if (offset) visit(offset, t * labels + own);
    }
    return frames.cost(t, own);
  }

 private:
  SSVM_SHARED bool is_last(const Index* path, Index t) const {
    return t + 1 == frames.length || path[t + 1] & 1;
  }

  // Frames since the path's last start.
  static SSVM_SHARED Index age(const Index* path, Index t) {
    Index d = 0;
    while (d < t && !(path[t - d] & 1)) ++d;
    return d;
  }

  const bool plain_;  // whether there are only emissions, transitions, start and end
};

}  // namespace ssvm
