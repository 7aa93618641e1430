// Chain and SemiMarkov, free or along a transcript. The recurrence is that of
// cpu/spaces/segments.h:
//
//   enter[t, s] = onset[t, s] + reduce over r of  leave[t - 1, r] + transitions[r, s]
//   leave[t, s] = offset[t, s] + reduce over d < D of  enter[t - d, s] + the segment's scores
//
// A thread owns the columns s that for_share gives it. Only the first line looks at other
// columns, so a frame needs one barrier. Between free labels it runs on `relative`, which is
// leave less the frame's best, with the transitions in shared memory if they fit. A chain's
// `steps` are added to them from global memory.
#pragma once

#include "common/segment_scores.h"
#include "cuda/block.cuh"

namespace ssvm::cuda {

template <class T, Mode kMode>
class SegmentSearch {
  using W = Wide<kMode>;
  using R = Narrow<T, kMode>;

 public:
  using Scores = SegmentScores<T>;

  struct Tables {
    Index stride;
    W *enter, *leave;
    R *relative, *arrival;         // arrival is the first line's reduction, on `relative`
    Index *source, *duration;      // back-pointers
    W *entered, *occupied, *left;  // posteriors; `left` is that of leaving at the frame in hand
    W *shares, *lasted;  // [D, S]: of the segments that end at that frame, and of all so far

    SSVM_SHARED Tables(const Scores& scores, bool backward, Carver& memory)
        : stride(parallel(scores)) {
      const Index cells = scores.frames.width * stride, free = scores.text ? 0 : cells;
      const Index pointers = kMode == Mode::kBest ? cells : 0;
      enter = memory.take<W>(cells), leave = memory.take<W>(cells);
      relative = memory.take<R>(free), arrival = memory.take<R>(backward * free);
      source = memory.take<Index>(pointers), duration = memory.take<Index>(pointers);
      entered = memory.take<W>(backward * cells), occupied = memory.take<W>(backward * cells);
      left = memory.take<W>(backward * stride),
      shares = memory.take<W>(backward * scores.longest * stride);
      lasted = memory.take<W>(backward * scores.longest * stride);
    }
  };

  static SSVM_SHARED Index parallel(const Scores& scores) {
    return scores.text ? scores.places : scores.frames.labels;
  }

  // An odd stride keeps the threads that read down a column in different banks.
  static SSVM_SHARED Index cache_bytes(const Scores& scores) {
    return scores.text ? 0 : scores.frames.labels * (scores.frames.labels | 1) * Index(sizeof(T));
  }

  static __device__ bool in_range(const Scores& scores) {
    return scores.text.in_range(scores.frames.labels, threadIdx.x, blockDim.x);
  }

  __device__ SegmentSearch(const Scores& scores, const Tables& tables, Block block, char* cache)
      : scores_(scores),
        tables_(tables),
        block_(block),
        cache_(reinterpret_cast<T*>(cache)),
        length_(scores.frames.length),
        labels_(scores.frames.labels),
        states_(scores.states()) {}

  __device__ double forward(bool backward) {
    if (!block_.all(prepare())) return kUndefined;
    __syncthreads();
    double top = 0;
    for (Index t = 0; t < length_; ++t) {
      double best = kForbidden<double>;
      for_share(states_, [&](Index s) {
        tables_.enter[cell(t, s)] = arrive(t, s, top, backward) + at(scores_.onset, t, s);
        const auto ended = reduce<kMode, W, R>([&](auto visit) { for_segments(t, s, visit); });
        const W leave = tables_.leave[cell(t, s)] = ended.total + at(scores_.offset, t, s);
        if constexpr (kMode == Mode::kBest) tables_.duration[cell(t, s)] = ended.best;
        best = fmax(best, value(leave));
      });
      if (!scores_.text) {
        top = fmax(block_.max(best), -1e308);
        for_share(states_, [&](Index s) {
          tables_.relative[cell(t, s)] = R(tables_.leave[cell(t, s)] - top);
        });
      }
      __syncthreads();
    }
    final_ = block_.reduce<kMode>(states_, [&](Index s) { return finish(s); });
    return value(final_.total);
  }

  // For one thread.
  __device__ void trace(Index* path) const {
    for (Index t = length_ - 1, s = final_.best; t >= 0;) {
      const Index first = t - tables_.duration[cell(t, s)];
      for (; t >= first; --t) path[t] = 2 * s + (t == first);
      if (first > 0) s = tables_.source[cell(first, s)];
    }
  }

  __device__ void backward() const {
    for_share(states_, [&](Index s) {
      for (Index t = 0; t < length_; ++t)
        tables_.entered[cell(t, s)] = tables_.occupied[cell(t, s)] = 0;
      for (Index d = 0; d < scores_.longest; ++d) tables_.lasted[cell(d, s)] = 0;
      add(scores_.end, 0, s, tables_.left[s] = power(finish(s) - final_.total));
    });
    for (Index t = length_ - 1; t >= 0; --t) {
      double mass = 0;
      for_share(states_, [&](Index s) { mass += open_segments(t, s); });
      // A frame's posteriors sum to 1. Enforcing that keeps rounding from drifting.
      const double correction = 1 / block_.sum(mass);
      __syncthreads();
      for_share(states_, [&](Index s) {
        const W occupied = tables_.occupied[cell(t, s)] * correction;
        const Index row = scores_.frames.at(t);
        add(scores_.emissions, row, s, occupied);
        if (scores_.text) add_gradient(scores_.positions, row * scores_.places + s, occupied);
        add(scores_.onset, t, s, tables_.entered[cell(t, s)]);
        if (t == 0) add(scores_.start, 0, s, tables_.entered[s]);
        if (t > 0) tables_.left[s] = hand_back(t, s) * correction;
      });
    }
    for_share(states_, [&](Index s) {
      for (Index d = 0; d < scores_.longest; ++d)
        add(scores_.durations, d, s, tables_.lasted[cell(d, s)]);
    });
    for_share(scores_.text ? 0 : labels_ * labels_, [&](Index pair) {
      W count = 0;
      for (Index t = 1; t < length_; ++t) {
        const W posterior = free_posterior(t, pair / labels_, pair % labels_);
        add_gradient(scores_.steps, scores_.step_row(t) * labels_ + pair, posterior);
        count = count + posterior;
      }
      add_gradient(scores_.transitions, pair, count);
    });
  }

 private:
  __device__ Index cell(Index t, Index s) const { return t * tables_.stride + s; }

  __device__ W at(const Slot<T>& slot, Index row, Index s) const {
    return read<W>(slot, row * labels_ + scores_.label(s));
  }

  __device__ void add(const Slot<T>& slot, Index row, Index s, W posterior) const {
    add_gradient(slot, row * labels_ + scores_.label(s), posterior);
  }

  // Fills the cache. Returns whether this thread's share of the sequence's scores is defined.
  __device__ bool prepare() const {
    bool defined = true;
    auto see = [&](W x) { defined &= is_defined(value(x)); };
    for_share(scores_.text ? 0 : labels_ * labels_, [&](Index i) {
      if (cache_) cache_[i / labels_ * (labels_ | 1) + i % labels_] = scores_.transitions.value[i];
      if (length_ > 1) see(scores_.transitions.value[i]);
      for (Index t = 1; scores_.steps && t < length_; ++t)
        see(scores_.steps.value[scores_.step_row(t) * labels_ + i]);
    });
    for_share(length_ * states_, [&](Index i) {
      const Index t = i / states_, s = i % states_;
      see(emitted(t, s) + at(scores_.onset, t, s) + at(scores_.offset, t, s));
      if (t == 0) see(at(scores_.start, 0, s) + at(scores_.end, 0, s));
      if (t < scores_.longest) see(at(scores_.durations, t, s));
      if (scores_.text && (t == 1 || (t > 1 && scores_.steps)))
        see(step(t, s, s) + (s > 0 ? step(t, s - 1, s) : 0));
      for (Index d = 0; scores_.segments && d < scores_.longest && t + d < length_; ++d) {
        see(at(scores_.segments, scores_.segment_row(t, d), s));
      }
    });
    return defined;
  }

  // Into frame t.
  __device__ R transition(Index t, Index from, Index to) const {
    const Index i = from * labels_ + to;
    const R shared =
        lift<R>(scores_.transitions, i,
                cache_ ? cache_[from * (labels_ | 1) + to] : scores_.transitions.value[i]);
    if (!scores_.steps) return shared;
    return shared + read<R>(scores_.steps, scores_.step_row(t) * labels_ + i);
  }

  // Along a transcript, where `from` is `to` or the position before.
  __device__ W step(Index t, Index from, Index to) const {
    if (from == to && !scores_.text.loops[to]) return kForbidden<double>;
    const Index label = scores_.label(from);
    return at(scores_.transitions, label, to) + at(scores_.steps, scores_.step_row(t) + label, to);
  }

  __device__ Reduced<W> along_text(Index t, Index s) const {
    return reduce<kMode, W, R>([&](auto visit) {
      for (Index r = s - (s > 0); r <= s; ++r)
        visit(r, tables_.leave[cell(t - 1, r)] + step(t, r, s));
    });
  }

  __device__ W arrive(Index t, Index s, double top, bool backward) const {
    if (t == 0) return scores_.text && s > 0 ? kForbidden<double> : at(scores_.start, 0, s);
    Reduced<W> found;
    if (scores_.text) {
      found = along_text(t, s);
    } else {
      const R* relative = tables_.relative + cell(t - 1, 0);
      const auto near = reduce<kMode, R, R>([&](auto visit) {
        for (Index r = 0; r < labels_; ++r) visit(r, relative[r] + transition(t, r, s));
      });
      if (backward) tables_.arrival[cell(t, s)] = near.total;
      found = {W(near.total) + top, near.best};
    }
    if constexpr (kMode == Mode::kBest) tables_.source[cell(t, s)] = found.best;
    return found.total;
  }

  __device__ W emitted(Index t, Index s) const {
    const Index row = scores_.frames.at(t);
    const W placed = scores_.text ? read<W>(scores_.positions, row * scores_.places + s) : 0;
    return at(scores_.emissions, row, s) + scores_.frames.cost(t, scores_.label(s)) + placed;
  }

  // Calls visit(d, score) for each segment of state s that ends at t.
  template <class Visit>
  __device__ void for_segments(Index t, Index s, Visit visit) const {
    const Index only = scores_.frames.starts ? scores_.frames_since_start(t) : -1;
    W running = 0;
    for (Index d = 0; d < scores_.longest && d <= t; ++d) {
      running = running + emitted(t - d, s);
      const W own =
          at(scores_.durations, d, s) + at(scores_.segments, scores_.segment_row(t - d, d), s);
      visit(d, only < 0 || d == only ? tables_.enter[cell(t - d, s)] + (running + own)
                                     : kForbidden<double>);
    }
  }

  __device__ W finish(Index s) const {
    if (scores_.text && s < states_ - 1) return kForbidden<double>;
    return tables_.leave[cell(length_ - 1, s)] + at(scores_.end, 0, s);
  }

  // Shares the posterior of leaving s at t among the segments that end there. That completes the
  // posterior of being in s at t, which it returns.
  __device__ double open_segments(Index t, Index s) const {
    const W left = tables_.left[s];
    if (value(left) > 0) {
      add(scores_.offset, t, s, left);
      const W total = tables_.leave[cell(t, s)] - at(scores_.offset, t, s);
      for_segments(t, s, [&](Index d, W score) {
        tables_.shares[cell(d, s)] = left * power(R(score - total));
      });
      W covering = 0;
      for (Index d = t < scores_.longest ? t : scores_.longest - 1; d >= 0; --d) {
        const W posterior = tables_.shares[cell(d, s)];
        auto gain = [](W& sum, W x) { sum = sum + x; };
        gain(covering, posterior);
        gain(tables_.occupied[cell(t - d, s)], covering);
        gain(tables_.entered[cell(t - d, s)], posterior);
        gain(tables_.lasted[cell(d, s)], posterior);
        add(scores_.segments, scores_.segment_row(t - d, d), s, posterior);
      }
    }
    return value(tables_.occupied[cell(t, s)]);
  }

  __device__ W free_posterior(Index t, Index from, Index to) const {
    const R score = tables_.relative[cell(t - 1, from)] + transition(t, from, to);
    return tables_.entered[cell(t, to)] * power(score - tables_.arrival[cell(t, to)]);
  }

  // The posterior of leaving s at t - 1, from those of entering each state at t.
  __device__ W hand_back(Index t, Index s) const {
    W left = 0;
    for (Index to = 0; !scores_.text && to < labels_; ++to) left = left + free_posterior(t, s, to);
    for (Index to = s; scores_.text && to <= s + 1 && to < states_; ++to) {
      const W score = tables_.leave[cell(t - 1, s)] + step(t, s, to);
      const W posterior = tables_.entered[cell(t, to)] * power(R(score - along_text(t, to).total));
      add(scores_.transitions, scores_.label(s), to, posterior);
      add(scores_.steps, scores_.step_row(t) + scores_.label(s), to, posterior);
      left = left + posterior;
    }
    return left;
  }

  const Scores& scores_;
  const Tables& tables_;
  const Block block_;
  T* const cache_;
  const Index length_, labels_, states_;
  Reduced<W> final_;
};

}  // namespace ssvm::cuda
