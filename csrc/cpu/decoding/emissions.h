// Where a beam search gets its scores. After seek(t), the call operator gives a label's at frame t.
#pragma once

#include "cpu/math/mixtures.h"

namespace ssvm {

class DenseEmissions {
 public:
  DenseEmissions(const float* scores, Index labels) : scores_(scores), labels_(labels) {}

  void seek(Index t) { row_ = scores_ + t * labels_; }
  float operator()(Index label) const { return row_[label]; }

 private:
  const float *scores_, *row_ = nullptr;
  Index labels_;
};

// A label is scored when it is first asked for, for the whole block of frames around that one.
// The label after the mixtures' is garbage: at the acoustic scale, the mean likelihood of the rest.
class MixtureEmissions {
  static constexpr Index kFrames = MixtureBlock::kFrames;

 public:
  MixtureEmissions(const Mixtures& mixtures, const float* frames, Index count, double scale)
      : block_(mixtures),
        frames_(frames),
        count_(count),
        size_(mixtures.size),
        garbage_(mixtures.labels),
        scale_(scale),
        scores_((garbage_ + 1) * kFrames),
        firsts_(garbage_ + 1, -1) {}

  void seek(Index t) {
    offset_ = t % kFrames;
    if (t - offset_ == first_) return;
    first_ = t - offset_;
    block_.load(frames_ + first_ * size_, std::min(kFrames, count_ - first_));
  }

  SSVM_INLINE float operator()(Index label) {
    if (firsts_[label] != first_) [[unlikely]]
      score(label);
    return scores_[label * kFrames + offset_];
  }

 private:
  __attribute__((noinline)) void score(Index label) {
    firsts_[label] = first_;
    if (label < garbage_) return block_.score(label, &scores_[label * kFrames]);
    using V = Vec<float>;
    for (Index c = 0; c < garbage_; ++c) (*this)(c);
    for (Index k = 0; k < kFrames; k += V::kLanes) {
      auto at = [&](Index c) { return V::load(&scores_[c * kFrames + k], V::kLanes, 0); };
      const V scale = V::fill(scale_);
      V top = at(0), sum = V::fill(0);
      for (Index c = 1; c < garbage_; ++c) top = max(top, at(c));
      for (Index c = 0; c < garbage_; ++c) sum = sum + exp(scale * (at(c) - top));
      (top + log(sum / V::fill(garbage_)) / scale).store(&scores_[label * kFrames + k], V::kLanes);
    }
  }

  MixtureBlock block_;
  const float* frames_;
  const Index count_, size_, garbage_;
  const float scale_;
  std::vector<float> scores_;
  std::vector<Index> firsts_;  // the first frame of the block that each label's scores are for
  Index first_ = -1, offset_ = 0;
};

}  // namespace ssvm
