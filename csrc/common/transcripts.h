// The transcripts of a batch, if a search is confined to them.
#pragma once

#include "common/call.h"

namespace ssvm {

class Transcripts {
 public:
  Index size = 0;
  const Index* tokens = nullptr;
  const Index* loops = nullptr;  // nonzero where a token may repeat

  explicit Transcripts(const Call& call) : given_(call.structure.has("transcript")) {
    if (!given_) return;
    batch_ = call.structure.size("lengths", 0);
    width_ = call.structure.size("transcript", 1);
    all_tokens_ = call.structure.get<Index>("transcript", {batch_, width_});
    all_loops_ = call.structure.get<Index>("loops", {batch_, width_});
    sizes_ = call.structure.get<Index>("transcript_lengths", {batch_});
  }

  SSVM_SHARED explicit operator bool() const { return given_; }

  void check(Index vocabulary) const {
    for (Index b = 0; b < batch_; ++b) {
      require_range("reference.lengths", sizes_[b], 0, width_);
      for (Index u = 0; u < sizes_[b]; ++u) {
        require_range("reference.labels", all_tokens_[b * width_ + u], 0, vocabulary - 1);
      }
    }
  }

  SSVM_SHARED void select(Index b) {
    if (!given_) return;
    tokens = all_tokens_ + b * width_;
    loops = all_loops_ + b * width_;
    size = sizes_[b];
  }

  SSVM_SHARED Index width() const { return width_; }

  // As check(), for a share of the selected transcript.
  SSVM_SHARED bool in_range(Index vocabulary, Index first, Index stride) const {
    bool all = 0 <= size && size <= width_;
    for (Index u = first; all && u < size; u += stride)
      all = 0 <= tokens[u] && tokens[u] < vocabulary;
    return all;
  }

  // With `spelt` tokens behind it, whether a path may read `token` and stay, or move on.
  SSVM_SHARED bool stays(Index spelt, Index token) const {
    return token < 0 || (spelt > 0 && loops[spelt - 1] && token == tokens[spelt - 1]);
  }
  SSVM_SHARED bool advances(Index spelt, Index token) const {
    return spelt < size && token == tokens[spelt];
  }

 private:
  const bool given_;
  Index batch_ = 0, width_ = 0;
  const Index *all_tokens_ = nullptr, *all_loops_ = nullptr, *sizes_ = nullptr;
};

}  // namespace ssvm
