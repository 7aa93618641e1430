// The sum over the paths of a reference that leaves few labels open, on a plain chain.
//
// It is forward-backward in logarithms over the allowed labels alone, so a frame with one label
// after another costs two additions.
#pragma once

#include <bit>
#include <cmath>
#include <cstring>

#include "common/segment_scores.h"

namespace ssvm {

template <class T>
class SparseReference {
 public:
  // Lists what the frames' reference allows, or the sequence's `sets` [T, C] if they are not null.
  // Returns false if a search of all labels would be quicker, or if a frame allows none.
  bool assign(const Frames& frames, const bool* sets) {
    const Index labels = frames.labels, length = frames.length;
    Index steps = length * (3 + labels * labels / 256), count = 0, before = 1;
    firsts_.resize(length + 1);
    for (Index t = 0; t < length; ++t) {
      if (Index(cells_.size()) < count + labels) cells_.resize(2 * count + length + labels);
      firsts_[t] = count;
      auto allow = [&](Index label) { cells_[count++].label = label; };
      if (sets) {
        for_flags(sets + frames.at(t) * labels, labels, allow);
      } else if (frames.known(t)) {
        allow(frames.reference[t]);
      } else {
        for (Index label = 0; label < labels; ++label) allow(label);
      }
      const Index size = count - firsts_[t];
      if (size == 0 || (steps -= std::exchange(before, size) * size) < 0) return false;
    }
    firsts_[length] = count;
    return true;
  }

  double sum(const SegmentScores<T>& scores) {
    const Frames frames = scores.frames;
    const Index labels = frames.labels;
    const T* transitions = scores.transitions.value;
    for (Index t = 0; t < frames.length; ++t) {
      const T* emissions = scores.emissions.value + frames.at(t) * labels;
      for (Cell& cell : at(t)) {
        auto step = [&](Index from) { return transitions[from * labels + cell.label]; };
        cell.enter = t > 0 ? log_sum(at(t - 1), step) : edge(scores.start, cell.label);
        cell.leave = cell.enter + emissions[cell.label];
        cell.share = 0;
      }
    }
    return total_ = log_sum(at(frames.length - 1), [&](Index c) { return edge(scores.end, c); });
  }

  // Follows a finite sum(). Calls add(slot, index, marginal) for the scores that its paths take.
  template <class Add>
  void count(const SegmentScores<T>& scores, Add add) {
    const Frames frames = scores.frames;
    const Index labels = frames.labels;
    share(
        at(frames.length - 1), 1, total_, [&](Index c) { return edge(scores.end, c); },
        [&](Index c, double marginal) { add(scores.end, c, marginal); });
    for (Index t = frames.length - 1; t >= 0; --t) {
      for (const Cell& cell : at(t)) {
        if (cell.share == 0) continue;
        add(scores.emissions, frames.at(t) * labels + cell.label, cell.share);
        if (t == 0) {
          add(scores.start, cell.label, cell.share);
          continue;
        }
        auto place = [&](Index from) { return from * labels + cell.label; };
        share(
            at(t - 1), cell.share, cell.enter,
            [&](Index from) { return scores.transitions.value[place(from)]; },
            [&](Index from, double marginal) { add(scores.transitions, place(from), marginal); });
      }
    }
  }

 private:
  struct Cell {
    Index label;
    double enter, leave, share;  // the sums before and after its emission, and its marginal
  };

  std::span<Cell> at(Index t) {
    return {cells_.data() + firsts_[t], cells_.data() + firsts_[t + 1]};
  }
  static T edge(const Slot<T>& slot, Index label) { return slot ? slot.value[label] : 0; }

  // Calls visit(i) for each true flag, in order.
  template <class Visit>
  static SSVM_INLINE void for_flags(const bool* flags, Index count, Visit visit) {
    for (Index i = 0; count < 8 && i < count; ++i) {
      if (flags[i]) visit(i);
    }
    for (Index first = 0; count >= 8 && first < count; first += 64) {
      std::uint64_t bits = 0, word;
      for (Index i = first; i < std::min(first + 64, count); i += 8) {
        const Index place = std::min(i, count - 8);  // the last word may overlap the one before
        std::memcpy(&word, flags + place, 8);
        bits |= word * 0x0102040810204080u >> 56 >> (i - place) << (i - first);
      }
      for (; bits; bits &= bits - 1) visit(first + std::countr_zero(bits));
    }
  }

  // Of each cell's score with step(its label).
  template <class Step>
  static SSVM_INLINE double log_sum(std::span<const Cell> cells, Step step) {
    double top = cells[0].leave + step(cells[0].label), sum = 0;
    if (cells.size() == 1) return top;
    for (const Cell& cell : cells) top = std::max(top, cell.leave + step(cell.label));
    if (top == kForbidden<double>) return top;
    for (const Cell& cell : cells) sum += std::exp(cell.leave + step(cell.label) - top);
    return top + std::log(sum);
  }

  // Shares `marginal` among the terms of such a `total`, and calls add(label, its share) for each.
  template <class Step, class Add>
  static SSVM_INLINE void share(std::span<Cell> cells, double marginal, double total, Step step,
                                Add add) {
    for (Cell& cell : cells) {
      const double part = cells.size() == 1 ? 1 : std::exp(cell.leave + step(cell.label) - total);
      cell.share += marginal * part;
      add(cell.label, marginal * part);
    }
  }

  std::vector<Cell> cells_;
  std::vector<Index> firsts_;  // each frame's first cell, and one past the last
  double total_ = 0;
};

}  // namespace ssvm
