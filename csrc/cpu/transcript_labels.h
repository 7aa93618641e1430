// The step between segments when the labels must spell a transcript. A state is a position u in
// it, and reads the scores of its label l[u] in place:
//
//   enter[u] = reduce( leave[u - 1] + transitions[l[u - 1], l[u]],
//                      leave[u]     + transitions[l[u], l[u]]      if loops[u] )
//
// The interface is that of FreeLabels.
#pragma once

#include "cpu/dual.h"

namespace ssvm {

template <class N>
class TranscriptLabels {
 public:
  using T = typename N::Scalar;
  using V = Vec<T>;
  static constexpr bool kFree = false;

  TranscriptLabels(const Call& call, Index labels)
      : labels_(labels),
        batch_(call.structure.size("lengths", 0)),
        width_(call.structure.size("transcript", 1)),
        all_labels_(call.structure.get<Index>("transcript", {batch_, width_})),
        all_loops_(call.structure.get<Index>("loops", {batch_, width_})),
        sizes_(call.structure.get<Index>("transcript_lengths", {batch_})) {}

  static void check(const Call& call, Index labels) {
    const TranscriptLabels self(call, labels);
    for (Index b = 0; b < self.batch_; ++b) {
      require_range("reference.lengths", self.sizes_[b], 0, self.width_);
      for (Index u = 0; u < self.sizes_[b]; ++u) {
        require_range("reference.labels", self.all_labels_[b * self.width_ + u], 0, labels - 1);
      }
    }
  }

  void select(Index b) {
    transcript_ = all_labels_ + b * width_;
    loops_ = all_loops_ + b * width_;
    size_ = sizes_[b];
    blocks_ = blocks_for<N>(size_);
  }

  Index size() const { return size_; }
  Index label(Index state) const { return transcript_[state]; }
  bool allows_empty() const { return size_ == 0; }
  V may_start(Index k) const { return only(k, 0); }
  V may_end(Index k) const { return only(k, size_ - 1); }

  V unless_label(Index k, Index label, T others) const {
    return gather(k, 0, [&](Index u) { return transcript_[u] == label ? 0 : others; });
  }

  SSVM_INLINE N load(const Slot<T>& slot, Index offset, Index k) const {
    return read<N>(slot, [&](const T* p, T rest) {
      return gather(k, rest, [&](Index u) { return p[offset + transcript_[u]]; });
    });
  }

  SSVM_INLINE void store(const Slot<T>& slot, Index offset, Index k, N posterior) const {
    scatter(slot, k, posterior, [&](Index u) { return offset + transcript_[u]; });
  }

  bool prepare(const Slot<T>& transitions) {
    Watch<T> watch;
    steps_.resize(2, blocks_);
    for (int step : {kStay, kAdvance}) {
      for (Index k = 0; k < blocks_; ++k) {
        steps_[step][k] = watch(read<N>(transitions, [&](const T* p, T rest) {
          return gather(k, rest,
                        [&](Index u) { return place(step, u) < 0 ? rest : p[place(step, u)]; });
        }));
      }
    }
    return !watch.undefined();
  }

  void best(const N* leave, N* enter) const {
    for (Index k = 0; k < blocks_; ++k) enter[k] = max(stay(leave, k), advance(leave, k));
  }

  void sum(const N* leave, T, N* enter, N*) const {
    for (Index k = 0; k < blocks_; ++k) {
      const N a = stay(leave, k), b = advance(leave, k);
      const V top = max(a.value(), b.value());
      enter[k] = log(exp(a - top) + exp(b - top)) + top;
    }
  }

  void arrivals(const N* leave, Index state, N* out) const {
    std::fill_n(out, blocks_, N::fill(kForbidden<T>));
    N::set_element(out, state, N::element(leave, state) + N::element(steps_[kStay], state));
    if (state == 0) return;
    N::set_element(out, state - 1,
                   N::element(leave, state - 1) + N::element(steps_[kAdvance], state));
  }

  void begin_backward() { counts_.assign(2, blocks_, 0); }

  void backward(const N* leave, const N*, const N* entered, N* left) {
    N later = N::fill(0);
    for (Index k = blocks_ - 1; k >= 0; --k) {
      N a = stay(leave, k), b = advance(leave, k);
      const V top = max(a.value(), b.value());
      a = exp(a - top);
      b = exp(b - top);
      const N weight = share(entered[k], a + b), stayed = a * weight, advanced = b * weight;
      counts_[kStay][k] = counts_[kStay][k] + stayed;
      counts_[kAdvance][k] = counts_[kAdvance][k] + advanced;
      left[k] = stayed + window(advanced, later, 1);
      later = advanced;
    }
  }

  void end_backward(const Slot<T>& transitions) const {
    for (int step : {kStay, kAdvance}) {
      for (Index k = 0; k < blocks_; ++k) {
        scatter(transitions, k, counts_[step][k], [&](Index u) { return place(step, u); });
      }
    }
  }

 private:
  static constexpr int kStay = 0, kAdvance = 1;

  // Where in the transitions a step into position u stands, or -1 if it is not allowed.
  Index place(int step, Index u) const {
    if (step == kStay ? !loops_[u] : u == 0) return -1;
    return transcript_[u - step] * labels_ + transcript_[u];
  }

  SSVM_INLINE N stay(const N* leave, Index k) const { return leave[k] + steps_[kStay][k]; }

  SSVM_INLINE N advance(const N* leave, Index k) const {
    const N earlier = k > 0 ? leave[k - 1] : N::fill(kForbidden<T>);
    return window(earlier, leave[k], V::kLanes - 1) + steps_[kAdvance][k];
  }

  V only(Index k, Index state) const {
    return gather(k, kForbidden<T>, [&](Index u) { return u == state ? 0 : kForbidden<T>; });
  }

  template <class Get>
  SSVM_INLINE V gather(Index k, T rest, Get get) const {
    T values[V::kLanes];
    const Index first = k * V::kLanes, count = std::min<Index>(V::kLanes, size_ - first);
    for (Index n = 0; n < count; ++n) values[n] = get(first + n);
    return V::load(values, count, rest);
  }

  template <class Place>
  SSVM_INLINE void scatter(const Slot<T>& slot, Index k, N posterior, Place where) const {
    if (!slot.gradient) return;
    const V x = answer(posterior);
    const Index first = k * V::kLanes, count = std::min<Index>(V::kLanes, size_ - first);
    for (Index n = 0; n < count; ++n) {
      if (const Index i = where(first + n); i >= 0) slot.gradient[i] += x.raw[n];
    }
  }

  const Index labels_, batch_, width_;
  const Index *all_labels_, *all_loops_, *sizes_;
  const Index *transcript_ = nullptr, *loops_ = nullptr;
  Index size_ = 0, blocks_ = 0;
  Table<N> steps_, counts_;
};

}  // namespace ssvm
