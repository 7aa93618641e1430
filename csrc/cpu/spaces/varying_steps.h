// The step between frames when each position has scores of its own:
//
//   enter[t, j] = reduce over i of  leave[t - 1, i] + (transitions[i, j] + steps[t - 1, i, j])
//
// It stands in for the methods of the same names in FreeLabels or TranscriptLabels.
#pragma once

#include "common/segment_scores.h"
#include "cpu/spaces/free_labels.h"
#include "cpu/spaces/transcript_labels.h"

namespace ssvm {

template <class Labels>
class VaryingSteps;

// A matrix that serves once is not worth rescaling. So the sums stay in the log domain, at C^2
// exponentials a frame, and cannot underflow.
template <class N>
class VaryingSteps<FreeLabels<N>> {
 public:
  using T = typename N::Scalar;
  using V = Vec<T>;

  VaryingSteps(const SegmentScores<T>& scores, const FreeLabels<N>& labels)
      : scores_(scores), labels_(labels), size_(labels.size()), blocks_(blocks_for<N>(size_)) {
    if (scores.steps) terms_.resize(2, size_);
  }

  // Into frame t. Returns whether the scores that it read are all defined.
  template <bool kMaximise>
  [[gnu::noinline]] bool forward(Index t, const N* leave, N* enter) {
    Watch<T> watch;
    for (Index k = 0; k < blocks_; ++k) {
      const V top = fill_terms(t, leave, k, watch);
      enter[k] = (kMaximise ? N::fill(0) : log(exponentiate(top))) + top;
    }
    return !watch.undefined();
  }

  [[gnu::noinline]] void arrivals(Index t, const N* leave, Index state, N* out) const {
    const T* shared = scores_.transitions.value + state;
    const T* own = scores_.steps.value + scores_.step_row(t) * size_ + state;
    std::copy_n(leave, blocks_, out);
    for (Index i = 0; i < size_; ++i)
      N::set_element(out, i, N::element(leave, i) + V::fill(shared[i * size_] + own[i * size_]));
  }

  void begin_backward() { counts_.assign(size_, blocks_, 0); }

  [[gnu::noinline]] void backward(Index t, const N* leave, const N* entered, N* left) {
    const Index row = scores_.step_row(t);
    N *terms = terms_[0], *leaving = terms_[1];
    Watch<T> unused;
    std::fill_n(leaving, size_, N::fill(0));
    for (Index k = 0; k < blocks_; ++k) {
      const N weight = share(entered[k], exponentiate(fill_terms(t, leave, k, unused)));
      for (Index i = 0; i < size_; ++i) {
        const N posterior = terms[i] * weight;
        labels_.store(scores_.steps, (row + i) * size_, k, posterior);
        counts_[i][k] = counts_[i][k] + posterior;
        leaving[i] = leaving[i] + posterior;
      }
    }
    std::fill_n(left, blocks_, N::fill(0));
    for (Index i = 0; i < size_; ++i) N::set_element(left, i, across_sum(leaving[i]));
  }

  void end_backward() const {
    for (Index i = 0; i < size_; ++i) {
      for (Index k = 0; k < blocks_; ++k)
        labels_.store(scores_.transitions, i * size_, k, counts_[i][k]);
    }
  }

 private:
  // The score of entering block k from each label. Returns their maximum.
  SSVM_INLINE V fill_terms(Index t, const N* leave, Index k, Watch<T>& watch) {
    const Index row = scores_.step_row(t), size = size_;
    N* terms = terms_[0];
    V top = V::fill(kForbidden<T>);
    for (Index i = 0; i < size; ++i) {
      const N step = labels_.load(scores_.transitions, i * size, k) +
                     labels_.load(scores_.steps, (row + i) * size, k);
      terms[i] = N::element(leave, i) + watch(step);
      top = max(top, terms[i].value());
    }
    return top;
  }

  // Replaces the terms by exp(term - top), and returns their sum.
  SSVM_INLINE N exponentiate(V top) {
    N sum = N::fill(0), *terms = terms_[0];
    for (Index i = 0, size = size_; i < size; ++i) sum = sum + (terms[i] = exp(terms[i] - top));
    return sum;
  }

  const SegmentScores<T>& scores_;
  const FreeLabels<N>& labels_;
  const Index size_, blocks_;
  Table<N> terms_, counts_;
};

// A transcript takes only two scores a state from the matrix, so it reads them again each frame.
template <class N>
class VaryingSteps<TranscriptLabels<N>> {
 public:
  using T = typename N::Scalar;

  VaryingSteps(const SegmentScores<T>& scores, TranscriptLabels<N>& labels)
      : scores_(scores), labels_(labels) {}

  template <bool kMaximise>
  [[gnu::noinline]] bool forward(Index t, const N* leave, N* enter) {
    const bool defined = prepare(t);
    if constexpr (kMaximise) {
      labels_.best(leave, enter);
    } else {
      labels_.sum(leave, 0, enter, nullptr);
    }
    return defined;
  }

  [[gnu::noinline]] void arrivals(Index t, const N* leave, Index state, N* out) {
    prepare(t);
    labels_.arrivals(leave, state, out);
  }

  void begin_backward() {}

  [[gnu::noinline]] void backward(Index t, const N* leave, const N* entered, N* left) {
    prepare(t);
    labels_.begin_backward();
    labels_.backward(leave, nullptr, entered, left);
    labels_.end_backward(scores_.transitions);
    labels_.end_backward(scores_.steps, offset(t));
  }

  void end_backward() {}

 private:
  Index offset(Index t) const { return scores_.step_row(t) * scores_.frames.labels; }

  bool prepare(Index t) {
    return labels_.prepare(scores_.transitions) && labels_.add(scores_.steps, offset(t));
  }

  const SegmentScores<T>& scores_;
  TranscriptLabels<N>& labels_;
};

}  // namespace ssvm
