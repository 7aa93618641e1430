// Bounds what underflow has taken from the sums of chain_sweep.h, on the way back.
//
// Under peaked scores and constraints, some labels' sums underflow at nearly every frame, and that
// seldom matters. With C labels, underflow takes at most
//
//   4 C kTiny (r[t] + max x[t - 1] + 1)
//
// from x[t, j], and so that times b[t, j] from a total of 1. It takes no more from b[t - 1] than
// that times max b[t], which is the slack. Adding the slack keeps b above its true value, so the
// bound also holds for a path that underflows from both ends.
#pragma once

#include "cpu/spaces/chain_layouts.h"

namespace ssvm {

template <class Layout>
class UnderflowBound {
  using W = typename Layout::W;
  using T = typename W::Scalar;
  static constexpr T kHarmless = sizeof(T) == 4 ? 1e-9 : 1e-18;

 public:
  // It leaves the sequences that have no bit in `doubtful` as they are.
  UnderflowBound(Index labels, unsigned doubtful)
      : blocks_(Layout::blocks(labels)),
        labels_(W::fill(labels)),
        unit_(Layout::each([=](int s) { return doubtful >> s & 1 ? 4 * labels * kTiny<T> : 0; })) {}

  // For the sequences that end `here`, whose b has been multiplied by `scale`.
  void begin(W here, W scale, W* b) {
    const W zero = W::fill(0), slack = where_greater(here, zero, slack_for(scale), zero);
    for (Index k = 0; k < blocks_; ++k) b[k] = b[k] + slack;
    error_ = where_greater(here, zero, slack * (labels_ * labels_), error_);
  }

  // The slack of the step back from b to the row `before`, which is null at the first frame.
  SSVM_INLINE W step(const W* before, const W* b) {
    const W zero = W::fill(0), one = W::fill(1);
    W peak = before ? zero : one, top = zero;
    for (Index k = 0; before && k < blocks_; ++k) peak = max(peak, before[k]);
    for (Index k = 0; k < blocks_; ++k) top = max(top, b[k]);
    peak = Layout::largest(peak);
    const W scale = where_greater(peak, zero, inverse_power(peak), zero);
    const W slack = slack_for(Layout::largest(top) * (scale + (peak + one)));
    error_ = error_ + where_greater(slack, zero, slack * (labels_ * (peak + one)), slack);
    return slack;
  }

  // x where its `marginal` is more than the slack could have given it, and otherwise 0. So what no
  // path takes has exactly 0.
  SSVM_INLINE W unless_slack(W marginal, W x) const {
    return where_greater(error_ + error_, marginal, W::fill(0), x);
  }

  // A bit for each sequence that has lost nothing that matters.
  unsigned sound() const {
    unsigned bits = 0;
    for (int s = 0; s < Layout::kSequences; ++s)
      bits |= unsigned(Layout::of(error_, s) < kHarmless) << s;
    return bits;
  }

 private:
  SSVM_INLINE W slack_for(W size) const {
    const W zero = W::fill(0);
    return where_greater(unit_, zero, unit_ * max(W::fill(1), size), zero);
  }

  const Index blocks_;
  const W labels_, unit_;
  W error_ = W::fill(0);
};

}  // namespace ssvm
