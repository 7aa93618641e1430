// The two kernels, for any search. Block b answers for sequence b, with the whole time loop inside.
//
// An index out of range cannot raise an error without a wait for the device. It makes its
// sequence's result NaN, and is never used as an address.
#pragma once

#include <new>

#include "cuda/block.cuh"

namespace ssvm::cuda {

extern __shared__ double shared_memory[];

struct Results {
  double* totals;
  Index *paths, *labels;
  bool* starts;
  const double* weights;
  Index count;  // of paths for each sequence
  Index* kept;  // working memory for a mask
};

// What every thread reads again and again lies in shared memory, and not in its registers.
template <class Search>
struct Shared {
  typename Search::Scores* scores;
  typename Search::Tables* tables;
  double* scratch;
  char* cache;

  SSVM_SHARED Shared(Carver& memory, Index cache_bytes)
      : scores(memory.take<typename Search::Scores>(1)),
        tables(memory.take<typename Search::Tables>(1)),
        scratch(memory.take<double>(Block::kScratch)),
        cache(cache_bytes ? memory.take<char>(cache_bytes) : nullptr) {}

  // Selects this block's sequence and clears its gradients. Returns whether it can be searched.
  __device__ bool open(const typename Search::Scores& batch, Index* kept) const {
    if (threadIdx.x == 0) {
      (new (scores) typename Search::Scores(batch))->select(blockIdx.x);
      scores->frames.apply_mask(kept + blockIdx.x * batch.frames.mask_memory());
    }
    __syncthreads();
    scores->for_slots([](const auto& slot) { slot.clear(threadIdx.x, blockDim.x); });
    const bool valid = Block(scratch).all(scores->frames.in_range(threadIdx.x, blockDim.x) &&
                                          Search::in_range(*scores));
    __syncthreads();
    return valid;
  }
};

template <class Search, Mode kMode>
__global__ void __launch_bounds__(kMostThreads, 1)
    search_kernel(const __grid_constant__ typename Search::Scores batch, Results results,
                  bool backward, char* workspace, Index workspace_bytes, Index cache_bytes) {
  Carver near(reinterpret_cast<char*>(shared_memory)),
      far(workspace + blockIdx.x * workspace_bytes);
  const Shared<Search> shared(near, cache_bytes);
  if (threadIdx.x == 0) new (shared.tables) typename Search::Tables(batch, backward, far);
  const bool valid = shared.open(batch, results.kept);
  const auto& scores = *shared.scores;
  const Block block(shared.scratch);
  Search search(scores, *shared.tables, block, shared.cache);
  double total = !valid ? kUndefined : scores.text.size == 0 ? 0 : kForbidden<double>;
  if (valid && scores.frames.length > 0) total = search.forward(backward);
  if (!is_defined(total)) total = kUndefined;
  const Index length = total > kForbidden<double> ? scores.frames.length : 0;

  if constexpr (kMode == Mode::kBest) {
    const Index row = blockIdx.x * scores.frames.width;
    Index* path = results.paths + row;
    if (threadIdx.x == 0 && length > 0) search.trace(path);
    __syncthreads();
    // Summed afresh in float64, so that one path scores the same whichever search found it.
    double sum = 0;
    for_share(scores.frames.width, [&](Index t) {
      if (length == 0 || !scores.frames.keeps(t))
        results.labels[row + t] = -1, results.starts[row + t] = false;
      if (t >= length) {
        path[t] = kPadding;
        return;
      }
      const Index place = row + scores.frames.at(t);
      const Index label = results.labels[place] = scores.label(path[t] >> 1);
      results.starts[place] =
          scores.segmental() ? path[t] & 1 : t == 0 || label != scores.label(path[t - 1] >> 1);
      const double cost =
          scores.terms(path, t, [&](const auto& slot, Index i) { sum += slot.value[i]; });
      sum += cost;
    });
    if (length > 0) total = block.sum(sum);
  } else if (backward && length > 0) {
    search.backward();
  }
  if (threadIdx.x == 0) results.totals[blockIdx.x] = total;
}

// The gradient of given paths' scores.
template <class Search>
__global__ void __launch_bounds__(kMostThreads, 1)
    count_kernel(const __grid_constant__ typename Search::Scores batch, Results results) {
  Carver near(reinterpret_cast<char*>(shared_memory));
  const Shared<Search> shared(near, 0);
  if (!shared.open(batch, results.kept)) return;
  const auto& scores = *shared.scores;
  for (Index k = blockIdx.x * results.count; k < (blockIdx.x + 1) * results.count; ++k) {
    const Index* path = results.paths + k * scores.frames.width;
    bool fits = results.totals[k] > kForbidden<double>;
    for_share(scores.frames.length, [&](Index t) { fits &= scores.fits(path, t); });
    if (!Block(shared.scratch).all(fits)) continue;
    for_share(scores.frames.length, [&](Index t) {
      scores.terms(path, t,
                   [&](const auto& slot, Index i) { add_gradient(slot, i, results.weights[k]); });
    });
  }
}

}  // namespace ssvm::cuda
