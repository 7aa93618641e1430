// Ctc, free or along a transcript, with the states of common/ctc_scores.h.
//
// Free frames do not depend on each other, so a thread takes whole frames and there is no barrier.
// Along a transcript a thread takes states, and a frame needs one barrier:
//
//   reach[t + 1, s] = emissions[t, label of s] + reduce( reach[t, s], reach[t, s - 1],
//                                                        reach[t, s - 2] if s may skip a blank )
#pragma once

#include "common/ctc_scores.h"
#include "cuda/block.cuh"

namespace ssvm::cuda {

template <class T, Mode kMode>
class CtcSearch {
  using W = Wide<T, kMode>;
  using R = Narrow<T, kMode>;

 public:
  using Scores = CtcScores<T>;

  struct Tables {
    Reduced<W>* frames;  // [T], over the free labels
    W* reach;            // [T + 1, states], along a transcript
    R* posteriors;       // [2, states]

    SSVM_SHARED Tables(const Scores& scores, bool backward, Carver& memory) {
      const Index states = scores.text ? parallel(scores) : 0;
      frames = memory.take<Reduced<W>>(scores.text ? 0 : scores.frames.width);
      reach = memory.take<W>((scores.frames.width + 1) * states);
      posteriors = memory.take<R>(backward * 2 * states);
    }
  };

  static SSVM_SHARED Index parallel(const Scores& scores) {
    return scores.text ? 2 * scores.text.width() + 1 : scores.frames.width;
  }
  static SSVM_SHARED Index cache_bytes(const Scores&) { return 0; }

  static __device__ bool in_range(const Scores& scores) {
    return scores.in_range(threadIdx.x, blockDim.x);
  }

  __device__ CtcSearch(const Scores& scores, const Tables& tables, Block block, char*)
      : scores_(scores),
        tables_(tables),
        block_(block),
        length_(scores.frames.length),
        states_(scores.states()) {}

  __device__ double forward(bool) {
    const W total = scores_.text ? align() : reduce_frames();
    __syncthreads();
    return block_.all(defined_) ? to_double(total) : kUndefined;
  }

  // For one thread.
  __device__ void trace(Index* path) const {
    for (Index t = length_ - 1, s = states_ - 1; t >= 0; --t) {
      s = scores_.text ? s - arrive(t + 1, s).best : tables_.frames[t].best;
      path[t] = 2 * s;
    }
  }

  __device__ void backward() const {
    if (scores_.text) return hand_back();
    for_share(scores_.emissions.gradient ? length_ : 0, [&](Index t) {
      const W total = tables_.frames[t].total;
      for (Index c = 0; c < states_; ++c)
        scores_.emissions.gradient[cell(t, c)] = answer(odds(emitted(t, c), total));
    });
  }

 private:
  __device__ Index cell(Index t, Index s) const {
    return t * scores_.frames.labels + scores_.label(s);
  }

  __device__ W emitted(Index t, Index s) const {
    return read<W>(scores_.emissions, cell(t, s)) +
           scores_.frames.template cost<T>(t, scores_.label(s));
  }

  __device__ W watched(Index t, Index s) {
    defined_ &= is_defined(scores_.emissions.value[cell(t, s)]);
    return emitted(t, s);
  }

  __device__ W reduce_frames() {
    W sum = 0;
    for_share(length_, [&](Index t) {
      tables_.frames[t] = reduce<kMode, W>([&](auto visit) {
        for (Index c = 0; c < states_; ++c) visit(c, watched(t, c));
      });
      sum = sum + tables_.frames[t].total;
    });
    return block_.sum(sum);
  }

  __device__ W& reach(Index t, Index s) const { return tables_.reach[t * states_ + s]; }

  // The first state from which a path may step to s.
  __device__ Index earliest(Index s) const {
    return s == 0 ? 0 : s & 1 && scores_.skips_blank(s >> 1) ? s - 2 : s - 1;
  }

  // Over the ways into s at frame t, by how many states they move on. All paths end by a step into
  // the last blank, at t = length.
  __device__ Reduced<W> arrive(Index t, Index s) const {
    return reduce<kMode, W>([&](auto visit) {
      for (Index from = s, first = earliest(s); from >= first; --from)
        visit(s - from, reach(t, from));
    });
  }

  __device__ W align() {
    for_share(states_, [&](Index s) { reach(0, s) = s == 0 ? 0 : kForbidden<T>; });
    __syncthreads();
    for (Index t = 0; t < length_; ++t) {
      for_share(states_, [&](Index s) { reach(t + 1, s) = arrive(t, s).total + watched(t, s); });
      __syncthreads();
    }
    return arrive(length_, states_ - 1).total;
  }

  // Each state collects its posterior from the states that it leads to.
  __device__ void hand_back() const {
    auto posteriors = [&](Index t) { return tables_.posteriors + t % 2 * states_; };
    for (Index t = length_; t > 0; --t) {
      for_share(states_, [&](Index s) {
        R posterior = 0;
        if (t == length_ && s + 2 >= states_)
          posterior = odds(reach(t, s), arrive(t, states_ - 1).total);
        for (Index to = s; t < length_ && to < states_ && earliest(to) <= s; ++to) {
          const R share = odds(reach(t, s) + emitted(t, to), reach(t + 1, to));
          posterior = posterior + posteriors(t + 1)[to] * share;
        }
        add_gradient(scores_.emissions, cell(t - 1, s), posteriors(t)[s] = posterior);
      });
      __syncthreads();
    }
  }

  const Scores& scores_;
  const Tables& tables_;
  const Block block_;
  const Index length_, states_;
  bool defined_ = true;  // whether this thread has met no NaN or +inf
};

}  // namespace ssvm::cuda
