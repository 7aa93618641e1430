// The frames of a batch: how many each sequence has, and what a reference says about them.
#pragma once

#include "common/call.h"

namespace ssvm {

class Frames {
 public:
  const Index batch, width, labels;  // B, T and C
  const double margin;               // -inf confines the search to the reference
  Index length = 0;
  const Index* reference = nullptr;  // a label for each frame, negative where unknown
  const Index* starts = nullptr;     // nonzero at exactly the frames where segments must start

  explicit Frames(const Call& call)
      : batch(call.structure.size("lengths", 0)),
        width(call.scores.size("emissions", 1)),
        labels(call.scores.size("emissions", 2)),
        margin(call.margin),
        lengths_(call.structure.get<Index>("lengths", {batch})),
        references_(call.structure.find<Index>("reference", {batch, width})),
        all_starts_(call.structure.find<Index>("starts", {batch, width})) {
    require(labels >= 1, "emissions must have at least one label");
  }

  void check() const {
    for (Index b = 0; b < batch; ++b) {
      require_range("lengths", lengths_[b], 0, width);
      for (Index t = 0; references_ && t < lengths_[b]; ++t) {
        const Index label = references_[b * width + t];
        if (label >= labels) require_range("reference", label, 0, labels - 1);
      }
    }
  }

  SSVM_SHARED void select(Index b) {
    length = lengths_[b];
    if (references_) reference = references_ + b * width;
    if (all_starts_) starts = all_starts_ + b * width;
  }

  // As check(), for a share of the selected sequence.
  SSVM_SHARED bool in_range(Index first, Index stride) const {
    bool all = 0 <= length && length <= width;
    for (Index t = first; all && reference && t < length; t += stride) all = reference[t] < labels;
    return all;
  }

  SSVM_SHARED bool known(Index t) const { return reference && reference[t] >= 0; }

  // The Hamming cost, times the margin.
  SSVM_SHARED double cost(Index t, Index label) const {
    return known(t) && reference[t] != label ? margin : 0;
  }

 private:
  const Index *lengths_, *references_, *all_starts_;
};

}  // namespace ssvm
