// The steps of a search over a graph, and where the rows of its trellis lie.
//
// A trellis that is too large keeps only every span-th row. On the way back, the rows of a span are
// computed again before they are used. That is 2 sqrt(T) rows, for a second forward pass.
#pragma once

#include "common/call.h"

namespace ssvm::cuda {

struct Step {
  enum Kind { kOpen, kStart, kAdvance, kFinish, kSeed, kRedo, kRetreat, kTrace, kClose, kDone };

  Kind kind;
  int t = 0;  // the frame that it takes; for kTrace, the first of a span

  SSVM_SHARED bool is(Step other) const { return kind == other.kind && t == other.t; }
};

struct Schedule {
  enum Return { kNever, kTracing, kSumming };

  int frames, span;  // a span of all the frames keeps every row
  Return back;

  SSVM_SHARED Index rows() const { return back == kNever ? 2 : frames / span + span; }

  // Of the row after t frames.
  SSVM_SHARED Index place(int t) const {
    return back == kNever ? t % 2 : t % span ? frames / span + t % span : t / span;
  }

  SSVM_SHARED Step after(Step step) const {
    const int t = step.t;
    switch (step.kind) {
      case Step::kOpen:
        return {frames ? Step::kStart : Step::kClose};
      case Step::kStart:
        return {Step::kAdvance};
      case Step::kAdvance:
        return t + 1 < frames ? Step{Step::kAdvance, t + 1} : Step{Step::kFinish};
      case Step::kFinish:
        return back == kTracing ? leave_span(frames - 1)
                                : Step{back == kNever ? Step::kClose : Step::kSeed};
      case Step::kSeed:
        return leave_span(frames - 1);
      case Step::kRedo:
        return (t + 2) % span ? Step{Step::kRedo, t + 1} : leave_span(t + 1);
      case Step::kRetreat:
        return t % span ? Step{Step::kRetreat, t - 1} : before_span(t);
      case Step::kTrace:
        return before_span(t);
      default:
        return {Step::kDone};
    }
  }

 private:
  // The first step back through the span whose last frame is t.
  SSVM_SHARED Step leave_span(int t) const {
    return back == kTracing ? Step{Step::kTrace, t - t % span} : Step{Step::kRetreat, t};
  }

  SSVM_SHARED Step before_span(int first) const {
    return first == 0  ? Step{Step::kClose}
           : span == 1 ? leave_span(first - 1)
                       : Step{Step::kRedo, first - span};
  }
};

}  // namespace ssvm::cuda
