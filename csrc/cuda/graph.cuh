// Graph, free or along a transcript. The recurrence is that of cpu/spaces/arcs.h:
//
//   reach[t + 1, j] = reduce over arcs a = (i, j, c) of  reach[t, i] + weights[a] + emissions[t, c]
//
// Along a transcript of U tokens, a node is a state with the number of tokens spelt: S (U + 1) in
// all. A thread takes a node and gathers over its arcs, or a warp does if they are many. So only
// the gradients need atomics, and no back-pointers are stored.
//
// A small graph gets one block a sequence, and all the steps of its schedule are one launch. A
// large one gets many blocks, and each step is a launch.
#pragma once

#include "cuda/fans.cuh"
#include "cuda/kernels.cuh"
#include "cuda/schedule.cuh"

namespace ssvm::cuda {

// What the launches of one search share.
struct GraphPlan {
  Schedule schedule;
  Crew crew;
  Index first;  // the first sequence of those that have the workspace now
  char *sorted, *workspace;
  Index workspace_bytes;
};

template <class T, Mode kMode>
class GraphSearch {
  using W = Wide<T, kMode>;
  using R = Narrow<T, kMode>;

 public:
  using Scores = ArcScores<T>;
  static constexpr int kResident = sizeof(T) == 4 ? 4 : 2;  // blocks, to hide the gathers' waits

  // What one step hands to the next.
  struct Progress {
    double total;
    W end;       // the same, as the posteriors need it
    int length;  // 0 once there is nothing to search or to trace
    int node;    // on the best path
  };

  struct Tables {
    SortedArcs arcs;
    Progress* progress;
    W* reach;
    R* posteriors;  // [2, nodes]

    SSVM_SHARED Tables(const Scores& scores, Schedule schedule, char* sorted, Carver& memory)
        : arcs(scores.table, Carver(sorted)),
          progress(memory.take<Progress>(1)),
          reach(memory.take<W>(schedule.rows() * most_nodes(scores))),
          posteriors(
              memory.take<R>((schedule.back == Schedule::kSumming) * 2 * most_nodes(scores))) {}
  };

  static SSVM_SHARED Index most_nodes(const Scores& scores) {
    return scores.table.states() * (scores.text.width() + 1);
  }

  static __device__ bool in_range(const Scores& scores) {
    bool all = scores.text.in_range(scores.vocabulary(), threadIdx.x, blockDim.x);
    for_share(scores.table.count,
              [&](Index a) { all &= scores.table.label(a) < 0 || scores.is_arc(a); });
    return all;
  }

  __device__ GraphSearch(const Shared<GraphSearch>& shared, const GraphPlan& plan)
      : shared_(shared),
        scores_(*shared.scores),
        tables_(*shared.tables),
        plan_(plan),
        states_(scores_.table.states()),
        nodes_(states_ * (scores_.text.size + 1)) {}

  __device__ void run(Step step, const Results& results, Index b) const {
    const bool leads = plan_.crew.leads();
    if (step.kind == Step::kOpen) return leads ? open() : void();
    const int length = tables_.progress->length, t = step.t;
    if (step.kind == Step::kClose) return close(results, b, length);
    if (t >= length) return;
    if (step.kind == Step::kStart) start();
    if (step.kind == Step::kAdvance || step.kind == Step::kRedo) advance(t);
    if (step.kind == Step::kFinish && leads) finish(length);
    if constexpr (kMode == Mode::kBest) {
      if (step.kind == Step::kTrace && leads)
        trace(t, length, results.paths + b * scores_.frames.width);
    } else {
      if (step.kind == Step::kSeed) seed(length);
      if (step.kind == Step::kRetreat) retreat(t);
    }
  }

 private:
  __device__ W* reach(int t) const { return tables_.reach + plan_.schedule.place(t) * nodes_; }
  __device__ R* posteriors(int t) const { return tables_.posteriors + t % 2 * nodes_; }
  __device__ Block block() const { return Block(shared_.scratch); }

  __device__ void open() const {
    bool valid = shared_.open();
    if (valid && scores_.frames.length > 0)
      valid = block().all(scores_.defined(threadIdx.x, blockDim.x));
    if (threadIdx.x > 0) return;
    tables_.progress->total = unsearched_total(scores_, valid);
    tables_.progress->length = valid ? scores_.frames.length : 0;
  }

  __device__ void start() const {
    plan_.crew.for_share(nodes_, [&](unsigned n) {
      const bool may = n < states_ && scores_.entering(n) > kForbidden<T>;
      reach(0)[n] = may ? read<W>(scores_.start, n) : W(kForbidden<T>);
    });
  }

  // Calls visit(team, tokens spelt, state) for every node, with the team that is to take it.
  template <class Visit>
  __device__ void for_nodes(const Fans& fans, Visit visit) const {
    plan_.crew.for_share(nodes_, [&](unsigned n) {
      if (!fans.is_wide(n % states_)) visit(Alone(), n / states_, n % states_);
    });
    const unsigned wide = fans.counts[1];
    plan_.crew.template for_share<Warp>(wide * (scores_.text.size + 1), [&](unsigned i) {
      visit(Warp(), i / wide, unsigned(fans.wide[i % wide]));
    });
  }

  // Calls visit(link, whether it spells a token, the node at its other end) for this thread's share
  // of the ways into a node, or with kOut, out of it.
  template <bool kOut, class Threads, class Visit>
  __device__ void for_ways(Threads team, unsigned spelt, unsigned state, Visit visit) const {
    const Fans& fans = kOut ? tables_.arcs.out : tables_.arcs.in;
    const Transcripts& text = scores_.text;
    for (int i = fans.first[state] + team.rank(), end = fans.end[state]; i < end;
         i += Threads::kSize) {
      const Fans::Link link = fans.links[i];
      const unsigned other = spelt * states_ + link.other;
      const Index token = text ? scores_.table.token(link.arc) : -1;
      if (text.stays(spelt, token)) visit(link, false, other);
      if (token >= 0 && (kOut || spelt > 0) && text.advances(spelt - !kOut, token))
        visit(link, true, kOut ? other + states_ : other - states_);
    }
  }

  __device__ Index cell(int t, Fans::Link link) const {
    return t * scores_.frames.labels + link.label;
  }

  // The score of taking an arc at frame t, after paths that have `reached` its source.
  __device__ W through(W reached, int t, Fans::Link link) const {
    const R fixed =
        read<R>(scores_.weights, link.arc) + scores_.frames.template cost<T>(t, link.label);
    return reached + fixed + read<R>(scores_.emissions, cell(t, link));
  }

  // Over the ways into a node by frame t. Their index is 2 * arc, and 1 more if they spell a token.
  template <class Threads>
  __device__ Reduced<W> arrive(Threads team, int t, unsigned spelt, unsigned state) const {
    const W* before = reach(t);
    return reduce<kMode, W>(
        [&](auto visit) {
          for_ways<false>(team, spelt, state, [&](Fans::Link link, bool spells, unsigned from) {
            const W reached = before[from];
            if (value(reached) > kForbidden<T>)
              visit(2 * link.arc + spells, through(reached, t, link));
          });
        },
        team);
  }

  __device__ void advance(int t) const {
    W* after = reach(t + 1);
    for_nodes(tables_.arcs.in, [&](auto team, unsigned spelt, unsigned state) {
      const W total = arrive(team, t, spelt, state).total;
      if (team.rank() == 0) after[spelt * states_ + state] = total;
    });
  }

  __device__ W ending(int length, unsigned state) const {
    return reach(length)[nodes_ - states_ + state] + read<R>(scores_.end, state);
  }

  __device__ void finish(int length) const {
    const Reduced<W> last =
        reduce<kMode, W>(block(), states_, [&](Index s) { return ending(length, s); });
    __syncthreads();
    if (threadIdx.x > 0) return;
    const double total = is_defined(last.total) ? to_double(last.total) : kUndefined;
    *tables_.progress = {total, last.total, total > kForbidden<double> ? length : 0,
                         int(nodes_ - states_ + last.best)};
  }

  // Through the span that begins at `first`, by one warp.
  __device__ void trace(int first, int length, Index* path) const {
    if (threadIdx.x >= kWarp) return;
    unsigned node = tables_.progress->node;
    const int end = first + plan_.schedule.span;
    for (int t = (end < length ? end : length) - 1; t >= first; --t) {
      const int way = arrive(Warp(), t, node / states_, node % states_).best;
      node = (node / states_ - way % 2) * states_ + scores_.table.source(way / 2);
      if (threadIdx.x == 0) path[t] = way | 1;
    }
    if (threadIdx.x == 0) tables_.progress->node = node;
  }

  __device__ void seed(int length) const {
    plan_.crew.for_share(nodes_, [&](unsigned n) {
      const bool spelt = n >= nodes_ - states_;
      const R posterior = spelt ? odds(ending(length, n % states_), tables_.progress->end) : R(0);
      add_gradient(scores_.end, n % states_, posteriors(length)[n] = posterior);
    });
  }

  // Each node collects its posterior from the nodes that it leads to.
  __device__ void retreat(int t) const {
    const W *before = reach(t), *after = reach(t + 1);
    const R* later = posteriors(t + 1);
    for_nodes(tables_.arcs.out, [&](auto team, unsigned spelt, unsigned state) {
      const W reached = before[spelt * states_ + state];
      R sum = 0;
      if (value(reached) > kForbidden<T>) {
        for_ways<true>(team, spelt, state, [&](Fans::Link link, bool, unsigned to) {
          if (value(later[to]) == 0) return;
          const R posterior = later[to] * odds(through(reached, t, link), after[to]);
          add_gradient(scores_.weights, link.arc, posterior);
          add_gradient(scores_.emissions, cell(t, link), posterior);
          sum = sum + posterior;
        });
        sum = team.sum(sum);
      }
      if (team.rank() == 0) posteriors(t)[spelt * states_ + state] = sum;
    });
  }

  __device__ void close(const Results& results, Index b, int length) const {
    if (plan_.schedule.back == Schedule::kSumming && length > 0)
      plan_.crew.for_share(states_,
                           [&](unsigned s) { add_gradient(scores_.start, s, posteriors(0)[s]); });
    if (!plan_.crew.leads()) return;
    double total = tables_.progress->total;
    if constexpr (kMode == Mode::kBest) {
      const double score = describe_path(scores_, results, b, length, block());
      if (length > 0) total = score;
    }
    if (threadIdx.x == 0) results.totals[b] = total;
  }

  const Shared<GraphSearch>& shared_;
  const Scores& scores_;
  const Tables& tables_;
  const GraphPlan& plan_;
  const unsigned states_, nodes_;
};

// Runs the steps from `first` until `stop`.
template <class Search>
__global__ void __launch_bounds__(kMostThreads, Search::kResident)
    graph_kernel(const __grid_constant__ typename Search::Scores batch, Results results,
                 const __grid_constant__ GraphPlan plan, Step first, Step stop) {
  const Index b = plan.first + plan.crew.number();
  Carver near(reinterpret_cast<char*>(shared_memory));
  const Shared<Search> shared(near, 0);
  if (threadIdx.x == 0) {
    Carver far(plan.workspace + plan.crew.number() * plan.workspace_bytes);
    char* sorted =
        plan.sorted + (batch.table.same_for_all() ? 0 : b * SortedArcs::bytes(batch.table));
    new (shared.tables) typename Search::Tables(batch, plan.schedule, sorted, far);
  }
  shared.select(batch, b, nullptr);
  const Search search(shared, plan);
  for (Step step = first; !step.is(stop); step = plan.schedule.after(step)) {
    search.run(step, results, b);
    __syncthreads();
  }
}

}  // namespace ssvm::cuda
