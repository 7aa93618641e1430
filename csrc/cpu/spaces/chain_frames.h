// The frames of several chains that are searched side by side, in a layout of chain_layouts.h.
//
// A sequence that has ended reads its last frame again, so no step asks which are still running.
#pragma once

#include <span>

#include "common/segment_scores.h"
#include "cpu/math/panel_matrix.h"
#include "cpu/spaces/chain_layouts.h"

namespace ssvm {

// A sequence of the batch, after its mask.
template <class T>
struct ChainMember {
  explicit ChainMember(const SegmentScores<T>& batch)
      : scores(batch), kept(batch.frames.mask_memory()) {}

  void select(Index b) {
    index = b;
    scores.select(b);
    scores.frames.apply_mask(kept.data());
  }

  SegmentScores<T> scores;
  std::vector<Index> kept;
  Index index = 0;
};

inline constexpr Index kAhead = 4;  // frames, by which memory is asked for before it is used

// Which of a sequence's frames a search takes. It takes the last half backwards.
enum class Stretch { kWhole, kFirstHalf, kLastHalf };

// Score is the type of the caller's tensors, which may be narrower than the layout's.
template <class Layout, class Score = typename Layout::W::Scalar>
class ChainFrames {
 public:
  using W = typename Layout::W;
  using T = typename W::Scalar;
  using Members = std::span<ChainMember<Score>* const>;
  static constexpr int kSequences = Layout::kSequences;

  Index labels = 0, blocks = 0, longest = 0, lengths[kSequences];
  const SegmentScores<Score>* scores[kSequences];  // the places that are left over repeat the first

  // `margin` is added where a label differs from a known one. It may be -inf.
  void assign(Members members, double margin, Stretch stretch = Stretch::kWhole) {
    longest = 0;
    for (int s = 0; s < kSequences; ++s) {
      scores[s] = &members[s < Index(members.size()) ? s : 0]->scores;
      const Index whole = scores[s]->frames.length, half = whole / 2;
      lengths[s] = stretch == Stretch::kWhole       ? whole
                   : stretch == Stretch::kFirstHalf ? half
                                                    : whole - half;
      longest = std::max(longest, lengths[s]);
    }
    labels = scores[0]->frames.labels;
    blocks = Layout::blocks(labels);
    margin_ = scores[0]->frames.reference ? margin : 0;
    reversed_ = stretch == Stretch::kLastHalf;
    emissions_ = scores[0]->emissions.value;
    offsets_.resize(longest, kSequences);
    references_.resize(margin_ != 0 ? longest : 0, kSequences);
  }

  // Follows assign(), for frames that are to be read. Threads may each list their own.
  void list(Index first, Index end) const {
    for (int s = 0; s < kSequences; ++s) {
      const Frames frames = scores[s]->frames;
      const Index base = scores[s]->emissions.value - emissions_, last = lengths[s] - 1;
      const Index origin = reversed_ ? frames.length - 1 : 0, step = reversed_ ? -1 : 1;
      Index* offsets = offsets_[0] + s;
      Index t = first, offset = base + (origin + step * first) * labels;
      if (frames.length == frames.extent()) {  // no frame is skipped
        const Index stop = std::min(end, last + 1), stride = step * labels;
#pragma GCC unroll 4
        for (; t < stop; ++t, offset += stride) offsets[t * kSequences] = offset;
      }
      for (; t < end; ++t)
        offsets[t * kSequences] =
            base + frames.at(origin + step * std::min(t, last)) * frames.labels;
      for (t = first; margin_ != 0 && t < end; ++t)
        references_[t][s] =
            std::max<Index>(frames.reference[origin + step * std::min(t, last)], -1);
    }
  }

  // Fills `row` with the emissions of frame t and their costs, and returns what is to be taken off
  // them: their maximum, unless that has been done. The maximum itself goes to `top`. The
  // difference holds a NaN if the emissions hold a NaN or +inf, or if all are forbidden.
  SSVM_INLINE W read(Index t, W* row, W& top) const {
    const W never = W::fill(kForbidden<T>);
    top = never;
    load(t, emissions_, kForbidden<T>,
         [&](Index k, W x) SSVM_ALWAYS { top = max(top, row[k] = x); });
    if (margin_ == 0) return top = Layout::largest(top);
    // A finite cost comes after the subtraction, where huge scores cannot round it away.
    const bool confined = margin_ == kForbidden<T>;
    const W right = reference(t), cost = wrong(right), zero = W::fill(0);
    const W first = confined ? zero : Layout::largest(top);
    top = never;
    for (Index k = 0, count = blocks; k < count; ++k) {
      const W gap = right - Layout::labels(k);
      top = max(top, row[k] = (row[k] - first) + where_greater(gap * gap, zero, cost, zero));
    }
    top = confined ? Layout::largest(top) : first;
    return confined ? top : zero;
  }

  // The most that a cost adds at frame t.
  SSVM_INLINE W most_cost(Index t) const { return margin_ > 0 ? wrong(reference(t)) : W::fill(0); }

  // Calls take(k, block k) for frame t of a tensor that is shaped as the emissions. `values` are
  // those of the first member.
  template <class Take>
  SSVM_INLINE void load(Index t, const Score* values, T rest, Take take) const {
    prefetch<false>(values, t);
    Layout::load([values, offsets = offsets_[t]](int s) { return values + offsets[s]; }, labels,
                 rest, take);
  }

  // Into such a tensor, unless it is null. A sequence that has ended writes to its last frame.
  SSVM_INLINE void write(Index t, const W* row, Score* values) const {
    if (!values) return;
    prefetch<true>(values, t);
    Layout::store(row, labels,
                  [values, offsets = offsets_[t]](int s) { return values + offsets[s]; });
  }

  // Writes a row to target(s), unless that is null, for each sequence s whose last frame is t, or
  // for all if that is -1.
  template <class Target>
  void write_edge(Index t, W* row, Target target) const {
    for (int s = 0; s < kSequences; ++s) {
      Score* values = t < 0 || lengths[s] == t + 1 ? target(s) : nullptr;
      for (Index i = 0; values && i < labels; ++i) values[i] = Layout::at(row, s, i);
    }
  }

  // 1 for each sequence whose last frame is t, and otherwise 0.
  SSVM_INLINE W ends_at(Index t) const {
    return Layout::each([&](int s) { return T(lengths[s] == t + 1); });
  }

  // The latest frame before t that is the last of a sequence, or -1.
  Index end_before(Index t) const {
    Index latest = 0;
    for (Index length : lengths) latest = std::max(latest, length <= t ? length : 0);
    return latest - 1;
  }

 private:
  SSVM_INLINE W reference(Index t) const {
    return Layout::each([row = references_[t]](int s) { return row[s]; });
  }

  SSVM_INLINE W wrong(W reference) const {
    return where_greater(reference, W::fill(-1), W::fill(margin_), W::fill(0));
  }

  // The processor does not see far enough ahead, past a frame's product, to do this itself.
  template <bool kToWrite>
  SSVM_INLINE void prefetch(const Score* values, Index t) const {
    if (!Layout::kLabelLanes) return;
    const Index* offsets = offsets_[t];
    const Index further = (reversed_ == kToWrite ? kAhead : -kAhead) * labels;
    for (int s = 0; s < kSequences; ++s)
      ssvm::prefetch<kToWrite>(values, offsets[s] + further, labels);
  }

  T margin_ = 0;
  bool reversed_ = false;
  const Score* emissions_ = nullptr;
  Table<Index> offsets_;  // from emissions_ to each sequence's row
  Table<T> references_;
};

// Writes 0 at the frames that a sequence skips, in a tensor that is shaped as its emissions.
template <class T>
void clear_skipped(const Frames& frames, T* values) {
  if (!values || frames.length == frames.width) return;
  for (Index t = 0, next = 0; t <= frames.length; ++t) {
    const Index kept = t < frames.length ? frames.at(t) : frames.width;
    if (next < kept) std::fill(values + next * frames.labels, values + kept * frames.labels, T(0));
    next = kept + 1;
  }
}

}  // namespace ssvm
