// The kernels in which block b answers for sequence b, with the whole time loop inside.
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

  // `kept` is working memory for a mask, or null if there is none.
  __device__ void select(const typename Search::Scores& batch, Index b, Index* kept) const {
    if (threadIdx.x == 0) {
      (new (scores) typename Search::Scores(batch))->select(b);
      if (kept) scores->frames.apply_mask(kept + b * batch.frames.mask_memory());
    }
    __syncthreads();
  }

  // Clears the selected sequence's gradients. Returns whether it can be searched.
  __device__ bool open() const {
    scores->for_slots([](const auto& slot) { slot.clear(threadIdx.x, blockDim.x); });
    const bool valid = Block(scratch).all(scores->frames.in_range(threadIdx.x, blockDim.x) &&
                                          Search::in_range(*scores));
    __syncthreads();
    return valid;
  }
};

// The total of a sequence that is not searched.
template <class Scores>
__device__ double unsearched_total(const Scores& scores, bool valid) {
  return !valid ? kUndefined : scores.text.size == 0 ? 0 : kForbidden<double>;
}

// Writes the labels and starts of sequence b's path, which has `length` frames or none. Returns its
// score, summed afresh in float64, so that one path scores the same whichever search found it.
template <class Scores>
__device__ double describe_path(const Scores& scores, const Results& results, Index b, Index length,
                                Block block) {
  const Index row = b * scores.frames.width;
  Index* path = results.paths + row;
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
  return block.sum(sum);
}

template <class Search, Mode kMode>
__global__ void __launch_bounds__(kMostThreads, 1)
    search_kernel(const __grid_constant__ typename Search::Scores batch, Results results,
                  bool backward, char* workspace, Index workspace_bytes, Index cache_bytes) {
  Carver near(reinterpret_cast<char*>(shared_memory)),
      far(workspace + blockIdx.x * workspace_bytes);
  const Shared<Search> shared(near, cache_bytes);
  if (threadIdx.x == 0) new (shared.tables) typename Search::Tables(batch, backward, far);
  shared.select(batch, blockIdx.x, results.kept);
  const bool valid = shared.open();
  const auto& scores = *shared.scores;
  const Block block(shared.scratch);
  Search search(scores, *shared.tables, block, shared.cache);
  double total = unsearched_total(scores, valid);
  if (valid && scores.frames.length > 0) total = search.forward(backward);
  if (!is_defined(total)) total = kUndefined;
  const Index length = total > kForbidden<double> ? scores.frames.length : 0;

  if constexpr (kMode == Mode::kBest) {
    if (threadIdx.x == 0 && length > 0)
      search.trace(results.paths + blockIdx.x * scores.frames.width);
    __syncthreads();
    const double score = describe_path(scores, results, blockIdx.x, length, block);
    if (length > 0) total = score;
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
  shared.select(batch, blockIdx.x, results.kept);
  if (!shared.open()) return;
  const auto& scores = *shared.scores;
  for (Index k = blockIdx.x * results.count; k < (blockIdx.x + 1) * results.count; ++k) {
    const Index* path = results.paths + k * scores.frames.width;
    bool fits = results.totals[k] > kForbidden<double>;
    for_share(scores.frames.length, [&](Index t) { fits &= scores.fits(path, t); });
    if (!Block(shared.scratch).all(fits)) continue;
    const std::remove_cvref_t<decltype(*scores.emissions.value)> weight = results.weights[k];
    for_share(scores.frames.length, [&](Index t) {
      scores.terms(path, t, [&](const auto& slot, Index i) { add_gradient(slot, i, weight); });
    });
  }
}

}  // namespace ssvm::cuda
