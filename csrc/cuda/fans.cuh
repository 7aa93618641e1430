// The arcs of a graph, grouped by the state at either end. They are sorted on the device, by
// counting.
#pragma once

#include "common/arc_scores.h"
#include "cuda/block.cuh"

namespace ssvm::cuda {

// The blocks that work on one graph or sequence. Only the end of a launch is a barrier among them.
struct Crew {
  unsigned blocks;

  __device__ unsigned number() const { return blockIdx.x / blocks; }
  __device__ bool leads() const { return blockIdx.x % blocks == 0; }

  // Calls visit(i) for the share of 0 .. count - 1 that falls to this thread's team.
  template <class Threads = Alone, class Visit>
  __device__ void for_share(unsigned count, Visit visit) const {
    const unsigned first = (blockIdx.x % blocks * blockDim.x + threadIdx.x) / Threads::kSize;
    for (unsigned i = first; i < count; i += blocks * blockDim.x / Threads::kSize) visit(i);
  }
};

struct Fans {
  struct Link {
    int other, label, arc;
  };

  int *first, *end;  // of each state's links
  int* wide;         // the states with more links than a warp has threads
  int* counts;       // of the links and of the wide states
  Link* links;

  SSVM_SHARED Fans(const ArcTable& table, Carver& memory)
      : first(memory.take<int>(table.states())),
        end(memory.take<int>(table.states())),
        wide(memory.take<int>(table.count / kWarp)),
        counts(memory.take<int>(2)),
        links(memory.take<Link>(table.count)) {}

  __device__ bool is_wide(unsigned state) const { return end[state] - first[state] > kWarp; }
};

struct SortedArcs {
  static constexpr int kStages = 4;

  Fans in, out;

  SSVM_SHARED SortedArcs(const ArcTable& table, Carver memory)
      : in(table, memory), out(table, memory) {}

  static SSVM_SHARED Index bytes(const ArcTable& table) {
    Carver measure;
    Fans(table, measure);
    return 2 * measure.size();
  }

  // Each stage needs all of the one before. An arc that is out of range is left out.
  template <class T>
  __device__ void sort(const ArcScores<T>& scores, int stage, Crew crew) const {
    const ArcTable& table = scores.table;
    auto by_state = [&](const Fans& fans, unsigned s) {
      if (stage == 0) {
        fans.end[s] = 0;
        if (s == 0) fans.counts[0] = fans.counts[1] = 0;
        return;
      }
      const int count = fans.end[s];
      fans.first[s] = fans.end[s] = atomicAdd(fans.counts, count);
      if (count > kWarp) fans.wide[atomicAdd(fans.counts + 1, 1)] = s;
    };
    auto by_arc = [&](const Fans& fans, int arc, int state, int other) {
      const int place = atomicAdd(fans.end + state, 1);
      if (stage == 3) fans.links[place] = {other, int(table.label(arc)), arc};
    };
    if (stage % 2 == 0)
      return crew.for_share(table.states(), [&](unsigned s) { by_state(in, s), by_state(out, s); });
    crew.for_share(table.count, [&](unsigned a) {
      if (!scores.is_arc(a)) return;
      by_arc(in, a, table.target(a), table.source(a));
      by_arc(out, a, table.source(a), table.target(a));
    });
  }
};

// Runs the stages from `first` to `end`, for each graph of the batch.
template <class T>
__global__ void __launch_bounds__(kMostThreads)
    sort_kernel(ArcScores<T> scores, char* memory, Crew crew, int first, int end) {
  scores.table.select(crew.number());
  const SortedArcs arcs(scores.table,
                        Carver(memory + crew.number() * SortedArcs::bytes(scores.table)));
  for (int stage = first; stage < end; ++stage) {
    arcs.sort(scores, stage, crew);
    __syncthreads();
  }
}

}  // namespace ssvm::cuda
