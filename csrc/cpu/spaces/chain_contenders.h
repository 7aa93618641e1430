// The labels from which the best step into any label can come, for chains of many labels.
//
// Every label is reached with at least
//
//   floor = max over i of (leave[i] + the least transition from i)
//
// so a label i is no contender if leave[i] + the largest transition from i is below that. Rounding
// keeps the order of sums, so the maximum over the contenders is the same to the last bit. Under a
// trained model, they are few.
#pragma once

#include "cpu/spaces/chain_layouts.h"

namespace ssvm {

template <class Layout>
class Contenders {
  using W = typename Layout::W;
  using T = typename W::Scalar;
  using V = Vec<T>;

 public:
  // transitions(i, k) is block k of row i.
  template <class Transitions>
  void assign(Index labels, Transitions transitions) {
    blocks_ = Layout::kLabelLanes && labels >= kManyLabels ? blocks_for<V>(labels) : 0;
    if (blocks_ == 0) return;
    bounds_.assign(2, blocks_, kForbidden<T>);
    const V last = V::lanes() + V::fill((blocks_ - 1) * V::kLanes), zero = V::fill(0);
    for (Index i = 0; i < labels; ++i) {
      V largest = transitions(i, blocks_ - 1);
      V least = where_greater(V::fill(labels), last, largest, V::fill(-kForbidden<T>));
      for (Index k = 0; k + 1 < blocks_; ++k)
        least = min(least, transitions(i, k)), largest = max(largest, transitions(i, k));
      V::set_element(bounds_[0], i, zero - across_max(zero - least));
      V::set_element(bounds_[1], i, across_max(largest));
    }
  }

  // Lists the contenders of all the sequences, and returns true, if they are few enough to pay.
  SSVM_INLINE bool find(const W* leave, std::vector<std::uint32_t>& rows) const {
    return blocks_ > 0 && list(leave, rows);
  }

 private:
  static constexpr Index kManyLabels = 256;

  [[gnu::noinline]] bool list(const W* leave, std::vector<std::uint32_t>& rows) const {
    const V *least = bounds_[0], *largest = bounds_[1], zero = V::fill(0), one = V::fill(1);
    W floor = W::fill(std::numeric_limits<T>::lowest());
    for (Index k = 0; k < blocks_; ++k) floor = max(leave[k] + least[k], floor);
    floor = Layout::largest(floor);
    auto contend = [&](Index k) SSVM_ALWAYS {  // 1 or 0, and 0 for a NaN
      const W lead = (leave[k] + largest[k]) - floor;
      const W own = where_greater(lead, W::fill(-std::numeric_limits<T>::min()), one, zero);
      V any = zero;
      for (int s = 0; s < Layout::kSequences; ++s)
        any = max(any, reinterpret_cast<const V*>(&own)[s]);
      return any;
    };
    V counts = zero;
    for (Index k = 0; k < blocks_; ++k) counts = counts + contend(k);
    const Index count = across_sum(counts).raw[0];
    if (3 * count > 2 * blocks_ * V::kLanes) return false;
    rows.resize(count + 1);
    std::uint32_t* next = rows.data();
    for (Index k = 0; k < blocks_; ++k) {
      const V flags = contend(k);
      if (across_max(flags).raw[0] == 0) continue;
      for (int lane = 0; lane < V::kLanes; ++lane)
        *next = k * V::kLanes + lane, next += flags.raw[lane] > 0;
    }
    rows.pop_back();
    return true;
  }

  Index blocks_ = 0;
  Table<V> bounds_;  // the least and the largest transition from each label
};

}  // namespace ssvm
