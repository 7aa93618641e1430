// The frames of a batch: how many each sequence has, and what a reference says about them.
//
// A mask cuts frames out. A search and its paths then count the kept frames alone, and at(t) says
// where frame t stands in the caller's tensors.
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
        narrow_margin_(call.margin),
        lengths_(call.structure.get<Index>("lengths", {batch})),
        references_(call.structure.find<Index>("reference", {batch, width})),
        all_starts_(call.structure.find<Index>("starts", {batch, width})),
        masks_(call.structure.find<Index>("mask", {batch, width})) {
    require(labels >= 1, "emissions must have at least one label");
  }

  void check() const {
    for (Index b = 0; b < batch; ++b) {
      require_range("lengths", lengths_[b], 0, width);
      const Index* mask = masks_ ? masks_ + b * width : nullptr;
      if (mask && !is_binary(mask, lengths_[b])) {
        for (Index t = 0; t < lengths_[b]; ++t) require_range("mask", mask[t], 0, 1);
      }
      for (Index t = 0; references_ && t < lengths_[b]; ++t) {
        const Index label = references_[b * width + t];
        if (label >= labels && (!mask || mask[t])) require_range("reference", label, 0, labels - 1);
      }
    }
  }

  SSVM_SHARED void select(Index b) {
    length = extent_ = lengths_[b];
    if (masks_) mask_ = masks_ + b * width;
    if (references_) reference = references_ + b * width;
    if (all_starts_) starts = all_starts_ + b * width;
  }

  // How many integers apply_mask() needs.
  SSVM_SHARED Index mask_memory() const { return masks_ ? 2 * width : 0; }

  // Follows select(), and cuts the skipped frames out of `length` and `reference`. A mask that is
  // out of range leaves a length that is too.
  SSVM_SHARED void apply_mask(Index* memory) {
    if (!masks_ || length < 0 || length > width) return;
    const Index *mask = mask_, *given = reference, extent = length;
    Index count = 0, bits = 0, *kept = memory + width;
    for (Index p = 0; p < extent; ++p) {
      memory[count] = p;
      count += mask[p] & 1;
      bits |= mask[p];
    }
    for (Index t = 0; given && t < count; ++t) kept[t] = given[memory[t]];
    if (given) reference = kept;
    places_ = memory;
    length = bits >> 1 ? -1 : count;
  }

  Index extent() const { return extent_; }
  SSVM_SHARED Index at(Index t) const { return places_ ? places_[t] : t; }

  // Whether place p of the caller's tensors is a frame of the search.
  SSVM_SHARED bool keeps(Index p) const { return p < extent_ && (!mask_ || mask_[p]); }

  // As check(), for a share of the selected sequence.
  SSVM_SHARED bool in_range(Index first, Index stride) const {
    bool all = 0 <= length && length <= width;
    for (Index t = first; all && reference && t < length; t += stride) all = reference[t] < labels;
    return all;
  }

  SSVM_SHARED bool known(Index t) const { return reference && reference[t] >= 0; }

  // The Hamming cost, times the margin.
  template <class T = double>
  SSVM_SHARED T cost(Index t, Index label) const {
    return known(t) && reference[t] != label ? (sizeof(T) == 4 ? T(narrow_margin_) : T(margin)) : 0;
  }

 private:
  static bool is_binary(const Index* values, Index count) {
    Index bits = 0;
    for (Index i = 0; i < count; ++i) bits |= values[i];
    return bits >> 1 == 0;
  }

  const float narrow_margin_;  // even converting a float64 is slow on most GPUs
  const Index *lengths_, *references_, *all_starts_, *masks_;
  const Index *mask_ = nullptr, *places_ = nullptr;
  Index extent_ = 0;  // the length before the mask
};

}  // namespace ssvm
