// The step between segments when the labels must spell a transcript. A state is a position u in
// it, and reads the scores of its label l[u] in place:
//
//   enter[u] = reduce( leave[u - 1] + transitions[l[u - 1], l[u]],
//                      leave[u]     + transitions[l[u], l[u]]      if loops[u] )
//
// The interface is that of FreeLabels.
#pragma once

#include "common/transcripts.h"
#include "cpu/math/dual.h"

namespace ssvm {

template <class N>
class TranscriptLabels {
 public:
  using T = typename N::Scalar;
  using V = Vec<T>;
  static constexpr bool kFree = false;

  TranscriptLabels(const Call& call, Index labels) : labels_(labels), text_(call) {}

  void check() const { text_.check(labels_); }

  void select(Index b) {
    text_.select(b);
    blocks_ = blocks_for<N>(text_.size);
  }

  Index size() const { return text_.size; }
  bool allows_empty() const { return text_.size == 0; }
  V may_start(Index k) const { return only(k, 0); }
  V may_end(Index k) const { return only(k, text_.size - 1); }

  V unless_label(Index k, Index label, T others) const {
    return gather(k, 0, [&](Index u) { return text_.tokens[u] == label ? 0 : others; });
  }

  SSVM_INLINE N load(const Slot<T>& slot, Index offset, Index k) const {
    return read<N>(slot, [&](const T* p, T rest) {
      return gather(k, rest, [&](Index u) { return p[offset + text_.tokens[u]]; });
    });
  }

  SSVM_INLINE void store(const Slot<T>& slot, Index offset, Index k, N posterior) const {
    scatter(slot, k, posterior, [&](Index u) { return offset + text_.tokens[u]; });
  }

  bool prepare(const Slot<T>& transitions) {
    steps_.assign(2, blocks_, 0);
    return add(transitions, 0);
  }

  // Adds the matrix at `offset` to the prepared transitions. Returns whether they are all defined.
  bool add(const Slot<T>& slot, Index offset) {
    Watch<T> watch;
    for (int step : {kStay, kAdvance}) {
      for (Index k = 0; k < blocks_; ++k) {
        const N more = read<N>(slot, [&](const T* p, T rest) {
          return gather(k, rest, [&](Index u) {
            const Index i = place(step, u);
            return i < 0 ? rest : p[offset + i];
          });
        });
        steps_[step][k] = watch(steps_[step][k] + more);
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
      left[k] = stayed + advanced.template window<1>(later);
      later = advanced;
    }
  }

  void end_backward(const Slot<T>& slot, Index offset = 0) const {
    for (int step : {kStay, kAdvance}) {
      for (Index k = 0; k < blocks_; ++k) {
        scatter(slot, k, counts_[step][k], [&](Index u) {
          const Index i = place(step, u);
          return i < 0 ? i : offset + i;
        });
      }
    }
  }

 private:
  static constexpr int kStay = 0, kAdvance = 1;

  // Where in the transitions a step into position u stands, or -1 if it is not allowed.
  Index place(int step, Index u) const {
    if (step == kStay ? !text_.loops[u] : u == 0) return -1;
    return text_.tokens[u - step] * labels_ + text_.tokens[u];
  }

  SSVM_INLINE N stay(const N* leave, Index k) const { return leave[k] + steps_[kStay][k]; }

  SSVM_INLINE N advance(const N* leave, Index k) const {
    const N earlier = k > 0 ? leave[k - 1] : N::fill(kForbidden<T>);
    return earlier.template window<V::kLanes - 1>(leave[k]) + steps_[kAdvance][k];
  }

  V only(Index k, Index state) const {
    return gather(k, kForbidden<T>, [&](Index u) { return u == state ? 0 : kForbidden<T>; });
  }

  template <class Get>
  SSVM_INLINE V gather(Index k, T rest, Get get) const {
    T values[V::kLanes];
    const Index first = k * V::kLanes, count = std::min<Index>(V::kLanes, text_.size - first);
    for (Index n = 0; n < count; ++n) values[n] = get(first + n);
    return V::load(values, count, rest);
  }

  template <class Place>
  SSVM_INLINE void scatter(const Slot<T>& slot, Index k, N posterior, Place where) const {
    if (!slot.gradient) return;
    const V x = answer(posterior);
    const Index first = k * V::kLanes, count = std::min<Index>(V::kLanes, text_.size - first);
    for (Index n = 0; n < count; ++n) {
      if (const Index i = where(first + n); i >= 0) slot.gradient[i] += x.raw[n];
    }
  }

  const Index labels_;
  Transcripts text_;
  Index blocks_ = 0;
  Table<N> steps_, counts_;
};

}  // namespace ssvm
