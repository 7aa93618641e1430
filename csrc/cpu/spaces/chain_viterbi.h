// The best paths of plain chains, side by side. The arithmetic is that of segments.h, so the two
// find the same path, also among ties:
//
//   leave[t, j] = max over i of (leave[t - 1, i] + transitions[i, j])
//                   + (emissions[t, j] - max emissions[t] - max leave[t - 1])
//
// Several threads share a long sequence by rank convergence (Maleki, Musuvathi and Mytkowicz 2014).
// Each starts its part from a guess. The start of each part is then redone from the true row, until
// it gives the very row that is stored, which happens soon after the best paths have merged. The
// backtrace is mended likewise. If they never merge, all is redone, and the result is still exact.
#pragma once

#include "cpu/math/parallel.h"
#include "cpu/spaces/chain_contenders.h"
#include "cpu/spaces/chain_frames.h"

namespace ssvm {

template <class Layout>
class ChainViterbi {
  using W = typename Layout::W;
  using T = typename W::Scalar;
  static constexpr int kSequences = Layout::kSequences;

 public:
  // Writes each member's codes to paths[s]. Returns a bit for each that has a best path and no
  // undefined score.
  unsigned find(typename ChainFrames<Layout>::Members members, double margin, Index* const* paths,
                int threads) {
    frames_.assign(members, margin);
    if (!prepare(*frames_.scores[0])) return 0;
    for (int s = 0; s < kSequences; ++s) paths_[s] = paths[s < Index(members.size()) ? s : 0];
    const Index length = frames_.longest;
    // Parts outnumber the threads, so that a slow one holds up no other.
    parts_ = threads == 1 ? 1 : std::clamp<Index>(length / kLeastPart, 1, 16 * threads);
    leave_.resize(length, frames_.blocks);
    seen_.assign(parts_, 1, 0);
    for_each_in_parallel(parts_, threads, [&](Index part) {
      frames_.list(border(part), border(part + 1));
      sweep(border(part), border(part + 1), false, *seen_[part]);
    });
    mend_sweeps();
    for_each_in_parallel(parts_, threads,
                         [&](Index part) { trace(border(part), border(part + 1), false); });
    mend_traces();
    return found();
  }

 private:
  static constexpr Index kLeastPart = 1024, kMended = 16;  // frames

  Index border(Index part) const { return frames_.longest * part / parts_; }

  // Returns whether the scores that the members share are defined.
  bool prepare(const SegmentScores<T>& scores) {
    const Index labels = frames_.labels, blocks = frames_.blocks;
    if (prepared_ != scores.transitions.value) {
      prepared_ = scores.transitions.value;
      defined_ = !std::isnan(defined_max(prepared_, labels * labels));
      auto block = [&, all = prepared_](Index i, Index k) SSVM_ALWAYS {
        return Layout::shared(all + i * labels, labels, kForbidden<T>, k);
      };
      matrix_.template assign<MaxPlus>(labels, blocks, block);
      contenders_.assign(matrix_.sparse() ? 0 : labels, block);
      stride_ = Layout::padded(labels);
      const Index columns = matrix_.sparse() ? 0 : labels;
      columns_.resize(2 + columns, stride_);
      for (Index j = 0; j < 2 + columns; ++j)
        std::fill(columns_[j] + labels, columns_[j + 1], kForbidden<T>);
      transpose(prepared_, labels, columns, columns_[2], stride_);
    }
    for (Index i = 0; i < labels; ++i) {
      end()[i] = scores.end ? scores.end.value[i] : 0;
      start()[i] = scores.start ? scores.start.value[i] : 0;
    }
    return defined_ && !std::isnan(defined_max(end(), 2 * stride_));
  }

  T* end() const { return columns_[0]; }
  T* start() const { return columns_[1]; }

  SSVM_INLINE void step(Index t, W* leave, std::vector<std::uint32_t>& rows) const {
    const W* before = leave - frames_.blocks;
    if constexpr (Layout::kLabelLanes) {
      if (contenders_.find(before, rows))
        return matrix_.template partial_product<MaxPlus, Layout>(before, leave, rows);
    }
    matrix_.template ordered_product<MaxPlus, Layout>(before, leave, t);
  }

  // Fills the rows from `first` to `stop`, from the row before if they are to `follow` it. `seen`
  // becomes NaN at an undefined score or a dead end.
  void sweep(Index first, Index stop, bool follow, W& seen) const {
    const Index blocks = frames_.blocks;
    Table<W> emitted;
    emitted.resize(1, blocks);
    std::vector<std::uint32_t> rows;
    W *row = emitted[0], shift = W::fill(follow ? kForbidden<T> : 0), sum = seen;
    for (Index k = 0; follow && k < blocks; ++k) shift = max(shift, leave_[first - 1][k]);
    for (Index t = first; t < stop; ++t) {
      W* leave = leave_[t];
      leave_.template prefetch<true>(t + kAhead);
      shift = Layout::largest(shift);
      W top;
      const W excess = frames_.read(t, row, top);
      if (t > first || follow) {
        step(t, leave, rows);
      } else if (t == 0) {
        Layout::load([&](int) { return start(); }, stride_, 0, [&](Index k, W x) { leave[k] = x; });
      } else {
        std::fill_n(leave, blocks, W::fill(0));
      }
      top = W::fill(kForbidden<T>);
      for (Index k = 0; k < blocks; ++k) {
        const W x = leave[k] = leave[k] + ((row[k] - excess) - shift);
        top = max(top, x), sum = sum + x;
      }
      shift = top;
    }
    seen = sum;
  }

  void mend_sweeps() {
    const Index blocks = frames_.blocks, length = frames_.longest;
    Table<W> guessed;
    for (Index part = 1, t = 0; part < parts_; ++part) {
      if (t > border(part)) continue;
      guessed.resize(1, blocks);
      t = border(part);
      do {
        const Index stop = std::min(t + kMended, length);
        std::copy_n(leave_[stop - 1], blocks, guessed[0]);
        sweep(std::exchange(t, stop), stop, true, *seen_[0]);
      } while (t < length && std::memcmp(guessed[0], leave_[t - 1], blocks * sizeof(W)) != 0);
    }
  }

  // Chooses the labels from `stop` back to `first`: for the label at `stop` if they are to `follow`
  // it, and otherwise as if the sequence ended there. A tie goes to the first label.
  void trace(Index first, Index stop, bool follow) const {
    if (matrix_.sparse()) return trace_sparse(first, stop, follow);
    const Index stride = stride_;
    const T *columns = columns_[2], *after[kSequences];
    Index lengths[kSequences];
    for (int s = 0; s < kSequences; ++s) {
      lengths[s] = frames_.lengths[s];
      after[s] = follow && stop < lengths[s] ? columns + (paths_[s][stop] >> 1) * stride : end();
    }
    const W zero = W::fill(0), never = W::fill(kForbidden<T>);
    for (Index t = stop - 1; t >= first; --t) {
      const W* leave = leave_[t];
      leave_.prefetch(t - 4 * kAhead);
      W top = never, place = zero;
      Vec<T> here =
          Vec<T>::fill(0) - Layout::labels(0);  // less than 0, so that the first is the largest
      const Vec<T> step = Layout::labels(1) - Layout::labels(0);
      Layout::load([&](int s) { return after[s]; }, stride, 0,
                   [&](Index k, W into) SSVM_ALWAYS {
                     const W x = leave[k] + into;
                     place = where_greater(x, top, here, place);
                     top = max(top, x), here = here - step;
                   });
      place = Layout::largest(where_greater(Layout::largest(top), top, never, place));
#pragma GCC unroll 16
      for (int s = 0; s < kSequences; ++s) {
        if (t >= lengths[s]) continue;
        const Index label = -Index(Layout::of(place, s));
        paths_[s][t] = 2 * label + 1;
        after[s] = columns + label * stride;
      }
    }
  }

  void trace_sparse(Index first, Index stop, bool follow) const {
    for (int s = 0; s < kSequences; ++s) {
      const Index length = frames_.lengths[s], last = std::min(stop, length) - 1;
      for (Index t = last; t >= first; --t) {
        T top = kForbidden<T>;
        Index label = 0;
        auto consider = [&, leave = leave_[t]](Index i, T into) SSVM_ALWAYS {
          const T x = Layout::at(leave, s, i) + into;
          label = x > top ? i : label, top = std::max(top, x);
        };
        if (t < last || (follow && stop < length)) {
          matrix_.for_column(paths_[s][t + 1] >> 1, consider);
        } else {
          for (Index i = 0; i < frames_.labels; ++i) consider(i, end()[i]);
        }
        paths_[s][t] = 2 * label + 1;
      }
    }
  }

  void mend_traces() const {
    auto labels_at = [&](Index t) {
      std::array<Index, kSequences> codes;
      for (int s = 0; s < kSequences; ++s) codes[s] = t < frames_.lengths[s] ? paths_[s][t] : 0;
      return codes;
    };
    for (Index part = parts_ - 1, t = frames_.longest; part > 0; --part) {
      if (t < border(part)) continue;
      t = border(part);
      for (bool changed = true; changed && t > 0;) {
        const Index first = std::max<Index>(t - kMended, 0);
        const auto guessed = labels_at(first);
        trace(first, std::exchange(t, first), true);
        changed = labels_at(first) != guessed;
      }
    }
  }

  unsigned found() const {
    W seen = W::fill(0);
    for (Index part = 0; part < parts_; ++part) seen = seen + *seen_[part];
    const W faults =
        Layout::largest(where_greater(W::fill(-kForbidden<T>), seen, W::fill(0), W::fill(1)));
    unsigned bits = 0;
    for (int s = 0; s < kSequences; ++s) {
      const Index last = frames_.lengths[s] - 1, label = paths_[s][last] >> 1;
      const T best = Layout::at(leave_[last], s, label) + end()[label];
      bits |= unsigned(Layout::of(faults, s) == 0 && std::isfinite(best)) << s;
    }
    return bits;
  }

  ChainFrames<Layout> frames_;
  const T* prepared_ = nullptr;
  bool defined_ = false;
  Index stride_ = 0, parts_ = 1;
  PanelMatrix<Vec<T>> matrix_;
  Contenders<Layout> contenders_;
  Table<T> columns_;  // `end`, `start`, and those of the transitions unless they are sparse
  Table<W> leave_, seen_;
  Index* paths_[kSequences];
};

}  // namespace ssvm
