// The scores of a CTC space (Graves et al. 2006), and which of their cells a path uses.
// A path holds 2 * state at each frame. A state is a label. Along a transcript of U tokens there
// are 2 U + 1: state 2 u + 1 is token u, and state 2 u is the blank before it.
#pragma once

#include "common/frames.h"
#include "common/transcripts.h"

namespace ssvm {

template <class T>
class CtcScores {
 public:
  Frames frames;
  Transcripts text;
  Slot<T> emissions;
  Index blank = 0;

  explicit CtcScores(const Call& call)
      : frames(call),
        text(call),
        emissions(call, "emissions", {frames.width, frames.labels}),
        blanks_(call.structure.get<Index>("blank", {frames.batch})) {}

  void check() const {
    frames.check();
    text.check(frames.labels);
    CtcScores one = *this;
    for (Index b = 0; b < frames.batch; ++b) {
      one.select(b);
      require_range("blank", one.blank, 0, frames.labels - 1);
      if (!one.in_range(0, 1)) {
        require(false, "reference.labels holds " + std::to_string(one.blank) +
                           ", which is the blank, in sequence " + std::to_string(b));
      }
    }
  }

  // As check(), for a share of the selected sequence's blank and transcript.
  SSVM_SHARED bool in_range(Index first, Index stride) const {
    bool all = 0 <= blank && blank < frames.labels && text.in_range(frames.labels, first, stride);
    for (Index u = first; all && u < text.size; u += stride) all = text.tokens[u] != blank;
    return all;
  }

  template <class Visit>
  SSVM_SHARED void for_slots(Visit visit) {
    visit(emissions);
  }

  SSVM_SHARED void select(Index b) {
    frames.select(b);
    text.select(b);
    emissions.select(b);
    blank = blanks_[b];
  }

  SSVM_SHARED bool segmental() const { return false; }
  SSVM_SHARED Index states() const { return text ? 2 * text.size + 1 : frames.labels; }
  SSVM_SHARED Index label(Index state) const {
    return !text ? state : state & 1 ? text.tokens[state >> 1] : blank;
  }

  // Whether token u may follow the one before it with no blank between them.
  SSVM_SHARED bool skips_blank(Index u) const {
    return u > 0 && text.tokens[u] != text.tokens[u - 1];
  }

  SSVM_SHARED bool fits(const Index* path, Index t) const {
    return 0 <= path[t] && path[t] < 2 * states();
  }

  // Calls visit(slot, index) for the score that the path takes at frame t. Returns its cost there.
  template <class Visit>
  SSVM_SHARED double terms(const Index* path, Index t, Visit visit) const {
    const Index own = label(path[t] >> 1);
    visit(emissions, t * frames.labels + own);
    return frames.cost(t, own);
  }

 private:
  const Index* blanks_;
};

}  // namespace ssvm
