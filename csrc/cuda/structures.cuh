// The searches over trees and grids, in float64. Block b answers for sequence b, and its threads
// share the nodes of a level. The recurrences are in csrc/structures.
#pragma once

#include "cuda/kernels.cuh"
#include "structures/arborescence.h"
#include "structures/matrix_tree.h"
#include "structures/names.h"
#include "structures/picks.h"

namespace ssvm::cuda {

using structures::Answers, structures::Extent, structures::One, structures::Problem,
    structures::Tangent;

struct BlockTeam : structures::Loops<BlockTeam> {
  template <class Visit>
  __device__ void each(Index count, Visit visit) const {
    for_share(count, visit);
    __syncthreads();
  }
  __device__ void wait() const { __syncthreads(); }

  __device__ void add(One<double>& place, One<double> x) const {
    if (x.raw != 0) atomicAdd(&place.raw, x.raw);
  }
  __device__ void add(Tangent<One<double>>& place, Tangent<One<double>> x) const {
    add(place.x, x.x), add(place.dx, x.dx);
  }
};

template <Mode kMode>
using ChartNumber =
    std::conditional_t<kMode == Mode::kCovariance, Tangent<One<double>>, One<double>>;

// The bytes that one sequence needs.
template <class Kind, Mode kMode, class T>
Index structure_bytes(const Problem<T>& problem, bool backward) {
  if constexpr (structures::kHasGrammar<Kind>) {
    const Kind grammar(problem, problem.most);
    return (1 + backward) * grammar.size() * sizeof(ChartNumber<kMode>) + grammar.depth() * 16;
  } else if constexpr (kMode == Mode::kBest) {
    return structures::Arborescence::bytes(problem.positions);
  } else {
    using N = std::conditional_t<kMode == Mode::kCovariance, Tangent<structures::Extended>,
                                 structures::Extended>;
    return structures::MatrixTree<N>::bytes(problem.positions);
  }
}

// visit(place in the chart, in the tensor) for this thread's share of a sheet.
template <class Visit>
__device__ void for_sheet(const structures::Sheet& sheet, Visit visit) {
  for_share(sheet.rows * sheet.end, [&](Index i) {
    const Index r = i / sheet.end, c = i % sheet.end;
    if (sheet.has(r, c)) visit(sheet.base + r * sheet.stride + c, r * sheet.pitch + c);
  });
}

template <class Grammar, Mode kMode, class T>
__device__ void search_chart(const Problem<T>& problem, const Answers& answers, Index b,
                             bool backward, char* memory) {
  using N = ChartNumber<kMode>;
  const Extent extent = problem.extent(b);
  const Grammar grammar(problem, extent);
  N *values = reinterpret_cast<N*>(memory), *posteriors = values + grammar.size();
  bool defined = true;
  for (int k = 0; k <= int(problem.has_second()); ++k) {
    const Slot<T> slot = problem.slot(k, b);
    for_sheet(grammar.sheet(k, extent), [&](Index place, Index i) {
      const double x = slot.value[i];
      defined &= is_defined(x);
      values[place] = N::fill(x);
      if constexpr (kMode == Mode::kCovariance) {
        if (slot.direction && x > kForbidden<double>)
          values[place].dx = {double(slot.direction[i])};
      }
    });
  }
  defined = Block(shared_memory).all(defined);
  __syncthreads();
  const structures::Chart<Grammar, N> chart(grammar, values);
  if (defined) chart.template inside<kMode == Mode::kBest>(BlockTeam());
  double total = 0;
  const bool exists = defined && grammar.goal(extent, [&](auto... nodes) {
    total = plain(chart.term(nodes...)).raw;
  });
  total = !defined ? kUndefined : exists ? total : kForbidden<double>;
  if constexpr (kMode == Mode::kBest) {
    if (threadIdx.x > 0) return;
    structures::write_found<Grammar>(problem, answers, b, b, total, [&](Index* codes) {
      auto read = [&](structures::Node x) { return values[grammar.index(x)].raw; };
      trace(grammar, extent, read, nullptr, reinterpret_cast<structures::Node*>(posteriors), codes);
    });
  } else {
    if (threadIdx.x == 0) answers.totals[b] = total;
    if (!backward || !(total > kForbidden<double>)) return;
    BlockTeam().each(grammar.size(), [&](Index i) { posteriors[i] = N::fill(0); });
    BlockTeam().each(1, [&](Index) {
      grammar.goal(extent,
                   [&](auto... nodes) { ((posteriors[grammar.index(nodes)] = N::fill(1)), ...); });
    });
    chart.outside(BlockTeam(), posteriors);
    for (int k = 0; k < 2; ++k) {
      if (T* gradient = problem.slot(k, b).gradient)
        for_sheet(grammar.sheet(k, extent),
                  [&](Index place, Index i) { gradient[i] = T(asked(posteriors[place]).raw); });
    }
  }
}

template <Mode kMode, class T>
__device__ void search_any_trees(const Problem<T>& problem, const Answers& answers, Index b,
                                 bool single_root, char* memory) {
  const Slot<T> scores = problem.slot(0, b);
  const int n = problem.length(b);
  const Index pitch = problem.labels;
  bool defined = true;
  for_sheet({0, 0, pitch, n, n + 1, 0, 1},
            [&](Index, Index i) { defined &= is_defined(scores.value[i]); });
  defined = Block(shared_memory).all(defined);
  if constexpr (kMode == Mode::kBest) {
    if (threadIdx.x > 0) return;  // its steps depend on one another
    structures::Arborescence best(n, memory);
    const double total = !defined                                        ? kUndefined
                         : best.search(scores.value, pitch, single_root) ? 0
                                                                         : kForbidden<double>;
    structures::write_found<structures::Heads>(problem, answers, b, b, total,
                                               [&](Index* codes) { best.write(codes); });
  } else {
    double total = kUndefined;
    if (defined) {
      total = structures::sum_trees<kMode == Mode::kCovariance>(
          BlockTeam(), scores, pitch, n, single_root, nullptr, memory, scores.gradient != nullptr,
          [&](int d, int h, double x) { scores.gradient[d * pitch + h] = T(x); });
    }
    if (threadIdx.x == 0) answers.totals[b] = total;
  }
}

template <class T>
__device__ void clear_gradients(const Problem<T>& problem, Index b) {
  for (int k = 0; k < 2; ++k) problem.slot(k, b).clear(threadIdx.x, blockDim.x);
  __syncthreads();
}

template <class Kind, Mode kMode, class T>
__global__ void __launch_bounds__(kMostThreads)
    structure_kernel(const __grid_constant__ Problem<T> problem,
                     const __grid_constant__ Answers answers, bool backward, char* memory,
                     Index bytes) {
  const Index b = blockIdx.x;
  clear_gradients(problem, b);
  if (!problem.in_range(b)) {
    if (threadIdx.x > 0) return;
    answers.totals[b] = kUndefined;
    if (kMode == Mode::kBest)
      structures::write_found<Kind>(problem, answers, b, b, kUndefined, [](Index*) {});
  } else if constexpr (structures::kHasGrammar<Kind>) {
    search_chart<Kind, kMode>(problem, answers, b, backward, memory + b * bytes);
  } else {
    search_any_trees<kMode>(problem, answers, b, Kind::kSingleRoot, memory + b * bytes);
  }
}

template <class Kind, class T>
__global__ void structure_count_kernel(const __grid_constant__ Problem<T> problem,
                                       const __grid_constant__ Answers answers) {
  clear_gradients(problem, blockIdx.x);
  if (threadIdx.x == 0 && problem.in_range(blockIdx.x))
    structures::add_counts<Kind>(problem, answers, blockIdx.x);
}

// A warp takes a row.
template <class S>
__global__ void pick_kernel(const __grid_constant__ structures::Picks<S> picks) {
  using T = typename structures::Picks<S>::T;
  const Warp warp;
  const Index r = Index(blockIdx.x) * (blockDim.x / kWarp) + threadIdx.x / kWarp, size = picks.size;
  if (r >= picks.rows) return;
  const S* row = picks.logits + r * size;
  if (picks.gradient) {
    const T first = picks.weight(r, 0), second = picks.weight(r, 1);
    const T top = picks.norms[2 * r], factor = -(first + second) / picks.norms[2 * r + 1];
    for (Index i = warp.rank(); i < size; i += kWarp) {
      const T own =
          (i == picks.tokens[2 * r] ? first : 0) + (i == picks.tokens[2 * r + 1] ? second : 0);
      picks.gradient[r * size + i] =
          S(first == 0 && second == 0 ? 0 : factor * power(T(row[i]) - top) + own);
    }
    return;
  }
  T top = kForbidden<T>, sum = 0;
  bool defined = true;
  const Index end = picks.is_read(r) ? size : 0;
  for (Index i = warp.rank(); i < end; i += kWarp) {
    const T x = row[i];
    defined &= is_defined(x), top = x > top ? x : top;
  }
  top = warp.max(top);
  for (Index i = warp.rank(); i < end; i += kWarp) sum += power(T(row[i]) - top);
  sum = warp.sum(sum), defined = warp.all(defined);
  if (warp.rank() == 0) picks.finish(r, defined ? top : T(kUndefined), sum);
}

}  // namespace ssvm::cuda
