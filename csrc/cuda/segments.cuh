// Chain and SemiMarkov, free or along a transcript. The recurrence is that of
// cpu/spaces/segments.h:
//
//   enter[t, s] = onset[t, s] + reduce over r of  leave[t - 1, r] + transitions[r, s]
//   leave[t, s] = offset[t, s] + reduce over d < D of  enter[t - d, s] + the segment's scores
//
// A thread owns the columns s that for_share gives it. Only the first line looks at other
// columns, so a frame needs one barrier. Between free labels it runs on `relative`, which is
// leave less the frame's best, with the transitions in shared memory if they fit. A chain's
// `steps` are added to them from global memory. A label visits only the band of labels that it may
// follow or precede.
#pragma once

#include "common/segment_scores.h"
#include "cuda/block.cuh"

namespace ssvm::cuda {

template <class T, Mode kMode>
class SegmentSearch {
  using W = Wide<T, kMode>;
  using R = Narrow<T, kMode>;

 public:
  using Scores = SegmentScores<T>;

  struct Band {
    int first, end;
  };

  struct Tables {
    Band *sources, *targets;  // of each free label
    Index stride;
    W *enter, *leave;
    R *relative, *arrival;         // arrival is the first line's reduction, on `relative`
    int *source, *duration;        // back-pointers
    R *entered, *left, *occupied;  // posteriors; the last two are those of the frame in hand
    W* lasted;                     // [D, S], the posteriors of the durations so far

    SSVM_SHARED Tables(const Scores& scores, bool backward, Carver& memory)
        : stride(parallel(scores)) {
      const Index cells = scores.frames.width * stride, free = scores.text ? 0 : cells;
      const Index pointers = kMode == Mode::kBest ? cells : 0;
      sources = memory.take<Band>(scores.text ? 0 : stride);
      targets = memory.take<Band>(scores.text ? 0 : stride);
      enter = memory.take<W>(cells), leave = memory.take<W>(cells);
      relative = memory.take<R>(free), arrival = memory.take<R>(backward * free);
      source = memory.take<int>(pointers), duration = memory.take<int>(pointers);
      entered = memory.take<R>(backward * cells);
      left = memory.take<R>(backward * stride), occupied = memory.take<R>(backward * stride);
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
    T top = 0;
    for (Index t = 0; t < length_; ++t) {
      T best = kLowest;
      for_share(states_, [&](Index s) {
        tables_.enter[cell(t, s)] = arrive(t, s, top, backward) + at(scores_.onset, t, s);
        const auto ended = reduce<kMode, W>([&](auto visit) { for_segments(t, s, visit); });
        const W leave = tables_.leave[cell(t, s)] = ended.total + at(scores_.offset, t, s);
        if constexpr (kMode == Mode::kBest) tables_.duration[cell(t, s)] = ended.best;
        if (const T own = value(narrow(leave)); own > best) best = own;
      });
      if (!scores_.text) {
        top = block_.max(best);
        for_share(states_, [&](Index s) {
          tables_.relative[cell(t, s)] = narrow(tables_.leave[cell(t, s)] - top);
        });
      }
      __syncthreads();
    }
    final_ = reduce<kMode, W>(block_, states_, [&](Index s) { return finish(s); });
    return to_double(final_.total);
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
      for (Index t = 0; t < length_; ++t) tables_.entered[cell(t, s)] = 0;
      for (Index d = 0; d < scores_.longest; ++d) tables_.lasted[cell(d, s)] = 0;
      add(scores_.end, 0, s, tables_.left[s] = odds(finish(s), final_.total));
    });
    for (Index t = length_ - 1; t >= 0; --t) {
      T mass = 0;
      for_share(states_,
                [&](Index s) { mass += value(tables_.occupied[s] = open_segments(t, s)); });
      // A frame's posteriors sum to 1. Enforcing that keeps rounding from drifting.
      const T correction = 1 / block_.sum(mass);
      __syncthreads();
      for_share(states_, [&](Index s) {
        const R occupied = tables_.occupied[s] * correction;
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
        add(scores_.durations, d, s, narrow(tables_.lasted[cell(d, s)]));
    });
    for_share(scores_.text ? 0 : labels_ * labels_, [&](Index pair) {
      if (scores_.transitions.value[pair] == kForbidden<T>) return;
      W count = 0;
      for (Index t = 1; t < length_; ++t) {
        const R posterior = free_posterior(t, pair / labels_, pair % labels_);
        add_gradient(scores_.steps, scores_.step_row(t) * labels_ + pair, posterior);
        count = count + posterior;
      }
      add_gradient(scores_.transitions, pair, count);
    });
  }

 private:
  static constexpr T kLowest = std::numeric_limits<T>::lowest();

  __device__ Index cell(Index t, Index s) const { return t * tables_.stride + s; }

  __device__ R at(const Slot<T>& slot, Index row, Index s) const {
    return read<R>(slot, row * labels_ + scores_.label(s));
  }

  __device__ void add(const Slot<T>& slot, Index row, Index s, R posterior) const {
    add_gradient(slot, row * labels_ + scores_.label(s), posterior);
  }

  // From the first to the last of a row's or a column's transitions that are not forbidden.
  __device__ Band find_band(Index offset, Index stride) const {
    const T* scores = scores_.transitions.value + offset;
    Band band{0, int(labels_)};
    while (band.end > 0 && scores[(band.end - 1) * stride] == kForbidden<T>) --band.end;
    while (band.first < band.end && scores[band.first * stride] == kForbidden<T>) ++band.first;
    return band;
  }

  // Fills the cache and the bands. Returns whether this thread's share of the sequence's scores is
  // defined.
  __device__ bool prepare() const {
    for_share(scores_.text ? 0 : labels_, [&](Index s) {
      tables_.sources[s] = find_band(s, labels_), tables_.targets[s] = find_band(s * labels_, 1);
    });
    bool defined = true;
    auto see = [&](auto x) { defined &= is_defined(x); };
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
        see(step(t, s, s) + (s > 0 ? step(t, s - 1, s) : W(0)));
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
    if (from == to && !scores_.text.loops[to]) return kForbidden<T>;
    const Index label = scores_.label(from);
    return W(at(scores_.transitions, label, to)) +
           at(scores_.steps, scores_.step_row(t) + label, to);
  }

  __device__ Reduced<W> along_text(Index t, Index s) const {
    return reduce<kMode, W>([&](auto visit) {
      for (Index r = s - (s > 0); r <= s; ++r)
        visit(r, tables_.leave[cell(t - 1, r)] + step(t, r, s));
    });
  }

  __device__ W arrive(Index t, Index s, T top, bool backward) const {
    if (t == 0) return scores_.text && s > 0 ? R(kForbidden<T>) : at(scores_.start, 0, s);
    Reduced<W> found;
    if (scores_.text) {
      found = along_text(t, s);
    } else {
      const R* relative = tables_.relative + cell(t - 1, 0);
      const auto near = reduce<kMode, R>([&](auto visit) {
        const Band band = tables_.sources[s];
        for (Index r = band.first; r < band.end; ++r) visit(r, relative[r] + transition(t, r, s));
      });
      if (backward) tables_.arrival[cell(t, s)] = near.total;
      found = {W(near.total) + top, near.best};
    }
    if constexpr (kMode == Mode::kBest) tables_.source[cell(t, s)] = found.best;
    return found.total;
  }

  __device__ W emitted(Index t, Index s) const {
    const Index row = scores_.frames.at(t);
    const R placed = scores_.text ? read<R>(scores_.positions, row * scores_.places + s) : R(0);
    return W(at(scores_.emissions, row, s)) +
           (placed + scores_.frames.template cost<T>(t, scores_.label(s)));
  }

  // Calls visit(d, score) for each segment of state s that ends at t.
  template <class Visit>
  __device__ void for_segments(Index t, Index s, Visit visit) const {
    const Index only = scores_.frames.starts ? scores_.frames_since_start(t) : -1;
    W running = 0;
    for (Index d = 0; d < scores_.longest && d <= t; ++d) {
      running = running + emitted(t - d, s);
      const W own =
          W(at(scores_.durations, d, s)) + at(scores_.segments, scores_.segment_row(t - d, d), s);
      visit(d, only < 0 || d == only ? tables_.enter[cell(t - d, s)] + (running + own)
                                     : W(kForbidden<T>));
    }
  }

  __device__ W finish(Index s) const {
    if (scores_.text && s < states_ - 1) return kForbidden<T>;
    return tables_.leave[cell(length_ - 1, s)] + at(scores_.end, 0, s);
  }

  // Shares the posterior of leaving s at t among the segments that end there. Those that have been
  // entered by t and end no earlier are the ones that cover it: returns their posterior.
  __device__ R open_segments(Index t, Index s) const {
    const R left = tables_.left[s];
    if (value(left) > 0) {
      add(scores_.offset, t, s, left);
      const W total = tables_.leave[cell(t, s)] - at(scores_.offset, t, s);
      for_segments(t, s, [&](Index d, W score) {
        const R posterior = left * odds(score, total);
        tables_.entered[cell(t - d, s)] = tables_.entered[cell(t - d, s)] + posterior;
        tables_.lasted[cell(d, s)] = tables_.lasted[cell(d, s)] + posterior;
        add(scores_.segments, scores_.segment_row(t - d, d), s, posterior);
      });
    }
    R covering = 0;
    for (Index d = 0; d < scores_.longest && d <= t; ++d)
      covering = covering + tables_.entered[cell(t - d, s)];
    return covering;
  }

  __device__ R free_posterior(Index t, Index from, Index to) const {
    const R score = tables_.relative[cell(t - 1, from)] + transition(t, from, to);
    return tables_.entered[cell(t, to)] * odds(score, tables_.arrival[cell(t, to)]);
  }

  // The posterior of leaving s at t - 1, from those of entering each state at t.
  __device__ R hand_back(Index t, Index s) const {
    R left = 0;
    const Band band = scores_.text ? Band{0, 0} : tables_.targets[s];
    for (Index to = band.first; to < band.end; ++to) left = left + free_posterior(t, s, to);
    for (Index to = s; scores_.text && to <= s + 1 && to < states_; ++to) {
      const W score = tables_.leave[cell(t - 1, s)] + step(t, s, to);
      const R posterior = tables_.entered[cell(t, to)] * odds(score, along_text(t, to).total);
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
