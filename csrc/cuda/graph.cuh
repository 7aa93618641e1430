// Graph, free or along a transcript. The recurrence is that of cpu/spaces/arcs.h:
//
//   reach[t + 1, j] = reduce over arcs a = (i, j, c) of  reach[t, i] + weights[a] + emissions[t, c]
//
// Threads take arcs in the caller's order, and meet at the targets through atomics: first for the
// maximum, then for the sum or the back-pointer. So nothing is sorted on the host. Along a
// transcript of U tokens, a node is a state with the number of tokens spelt: S (U + 1) in all.
#pragma once

#include "common/arc_scores.h"
#include "cuda/block.cuh"

namespace ssvm::cuda {

template <class T, Mode kMode>
class GraphSearch {
  using W = Wide<kMode>;
  using Key = long long;  // what CUDA's integer atomics take

 public:
  using Scores = ArcScores<T>;

  struct Tables {
    W *reach, *rows;  // [T + 1, nodes]; and [2, nodes], for sums or posteriors
    Key *tops, *sources;

    SSVM_SHARED Tables(const Scores& scores, bool, Carver& memory) {
      const Index nodes = scores.table.states() * (scores.text.width() + 1);
      reach = memory.take<W>((scores.frames.width + 1) * nodes), rows = memory.take<W>(2 * nodes);
      tops = memory.take<Key>(nodes);
      sources = memory.take<Key>(kMode == Mode::kBest ? scores.frames.width * nodes : 0);
    }
  };

  static SSVM_SHARED Index parallel(const Scores& scores) {
    return scores.table.count * (scores.text.width() + 1);
  }
  static SSVM_SHARED Index cache_bytes(const Scores&) { return 0; }

  static __device__ bool in_range(const Scores& scores) {
    bool all = scores.text.in_range(scores.vocabulary(), threadIdx.x, blockDim.x);
    for_share(scores.table.count,
              [&](Index a) { all &= scores.table.label(a) < 0 || scores.is_arc(a); });
    return all;
  }

  __device__ GraphSearch(const Scores& scores, const Tables& tables, Block block, char*)
      : scores_(scores),
        tables_(tables),
        block_(block),
        length_(scores.frames.length),
        states_(scores.table.states()),
        nodes_(states_ * (scores.text.size + 1)) {}

  __device__ double forward(bool) {
    if (!block_.all(scores_.defined(threadIdx.x, blockDim.x))) return kUndefined;
    for_share(nodes_, [&](Index n) {
      tables_.reach[n] = n < states_ && scores_.entering(n) > kForbidden<double>
                             ? read<W>(scores_.start, n)
                             : kForbidden<double>;
    });
    for (Index t = 0; t < length_; ++t) {
      Key* sources = tables_.sources + (kMode == Mode::kBest ? t * nodes_ : 0);
      for_share(nodes_, [&](Index n) {
        tables_.tops[n] = to_key(kForbidden<double>);
        tables_.rows[n] = 0;
        if constexpr (kMode == Mode::kBest) sources[n] = kNoSource;
      });
      __syncthreads();
      for_edges(t, [&](Index, Index to, Index, W score) {
        atomicMax(tables_.tops + to, to_key(value(score)));
      });
      __syncthreads();
      for_edges(t, [&](Index from, Index to, Index arc, W score) {
        const double top = from_key(tables_.tops[to]);
        if constexpr (kMode != Mode::kBest) {
          accumulate(tables_.rows + to, power(score - top));
        } else if (score == top) {
          atomicMin(sources + to, Key(from * scores_.table.count + arc));
        }
      });
      __syncthreads();
      for_share(nodes_, [&](Index n) {
        const W rest = kMode == Mode::kBest ? 0 : logarithm(tables_.rows[n]);
        tables_.reach[(t + 1) * nodes_ + n] = rest + from_key(tables_.tops[n]);
      });
    }
    final_ = block_.reduce<kMode>(nodes_, [&](Index n) { return finish(n); });
    return value(final_.total);
  }

  // For one thread.
  __device__ void trace(Index* path) const {
    for (Index t = length_ - 1, node = final_.best; t >= 0; --t) {
      const Key source = tables_.sources[t * nodes_ + node];
      path[t] = 2 * (source % scores_.table.count) + 1;
      node = source / scores_.table.count;
    }
  }

  __device__ void backward() const {
    auto posteriors = [&](Index t) { return tables_.rows + t % 2 * nodes_; };
    for_share(nodes_, [&](Index n) {
      add_gradient(scores_.end, n % states_,
                   posteriors(length_)[n] = power(finish(n) - final_.total));
    });
    for (Index t = length_ - 1; t >= 0; --t) {
      for_share(nodes_, [&](Index n) { posteriors(t)[n] = 0; });
      __syncthreads();
      for_edges(t, [&](Index from, Index to, Index arc, W score) {
        const W posterior =
            posteriors(t + 1)[to] * power(score - tables_.reach[(t + 1) * nodes_ + to]);
        if (value(posterior) == 0) return;
        accumulate(posteriors(t) + from, posterior);
        add_gradient(scores_.weights, arc, posterior);
        add_gradient(scores_.emissions, t * scores_.frames.labels + scores_.table.label(arc),
                     posterior);
      });
      __syncthreads();
    }
    for_share(states_, [&](Index n) { add_gradient(scores_.start, n, posteriors(0)[n]); });
  }

 private:
  static constexpr Key kNoSource = ~0ull >> 1;

  // Integers in the order of the doubles that they stand for.
  static __device__ Key flip(Key bits) { return bits < 0 ? bits ^ kNoSource : bits; }
  static __device__ Key to_key(double x) { return flip(__double_as_longlong(x)); }
  static __device__ double from_key(Key key) { return __longlong_as_double(flip(key)); }

  // Calls visit(from, to, arc, score) for this thread's share of the steps that take frame t.
  template <class Visit>
  __device__ void for_edges(Index t, Visit visit) const {
    const ArcTable& table = scores_.table;
    const Transcripts& text = scores_.text;
    for_share(table.count * (text.size + 1), [&](Index i) {
      const Index arc = i % table.count, spelt = i / table.count, label = table.label(arc);
      if (label < 0) return;
      const Index from = spelt * states_ + table.source(arc),
                  to = spelt * states_ + table.target(arc);
      const W reached = tables_.reach[t * nodes_ + from];
      if (value(reached) == kForbidden<double>) return;
      const W emitted = read<W>(scores_.emissions, t * scores_.frames.labels + label) +
                        scores_.frames.cost(t, label);
      const W score = reached + read<W>(scores_.weights, arc) + emitted;
      if (!text || text.stays(spelt, table.token(arc))) visit(from, to, arc, score);
      if (text.advances(spelt, table.token(arc))) visit(from, to + states_, arc, score);
    });
  }

  __device__ W finish(Index n) const {
    if (n < nodes_ - states_) return kForbidden<double>;
    return tables_.reach[length_ * nodes_ + n] + read<W>(scores_.end, n % states_);
  }

  const Scores& scores_;
  const Tables& tables_;
  const Block block_;
  const Index length_, states_, nodes_;
  Reduced<W> final_;
};

}  // namespace ssvm::cuda
