// What the threads of a block do together. One block searches one sequence.
#pragma once

#include "cuda/numbers.cuh"

namespace ssvm::cuda {

inline constexpr int kWarp = 32, kMostThreads = 256;

// Calls visit(i) for this thread's share of 0 .. count - 1. A thread always gets the same i.
template <class Visit>
__device__ void for_share(Index count, Visit visit) {
  for (Index i = threadIdx.x; i < count; i += blockDim.x) visit(i);
}

// Every thread must make the same calls, and gets the same result. They are not barriers.
class Block {
 public:
  static constexpr int kScratch = kMostThreads / kWarp;

  __device__ explicit Block(double* scratch) : scratch_(scratch) {}

  __device__ double max(double x) const {
    return combine(x, [](double a, double b) { return fmax(a, b); });
  }
  __device__ double sum(double x) const {
    return combine(x, [](double a, double b) { return a + b; });
  }
  __device__ Dual sum(Dual a) const { return {sum(a.x), sum(a.dx)}; }
  __device__ bool all(bool condition) const { return max(!condition) == 0; }

  // As `reduce`, over term(0) .. term(count - 1).
  template <Mode kMode, class Term>
  __device__ Reduced<Wide<kMode>> reduce(Index count, Term term) const {
    double top = kForbidden<double>, first = count;
    for_share(count, [&](Index i) { top = fmax(top, value(term(i))); });
    top = max(top);
    Wide<kMode> total = 0;
    for_share(count, [&](Index i) {
      if (value(term(i)) == top) first = fmin(first, double(i));
      if constexpr (kMode != Mode::kBest) total = total + power(term(i) - top);
    });
    if constexpr (kMode == Mode::kBest) return {top, Index(-max(-first))};
    return {logarithm(sum(total)) + top, 0};
  }

 private:
  template <class Combine>
  __device__ double combine(double x, Combine both) const {
    for (int step = kWarp / 2; step > 0; step /= 2) x = both(x, __shfl_xor_sync(~0u, x, step));
    if (blockDim.x == kWarp) return x;
    if (threadIdx.x % kWarp == 0) scratch_[threadIdx.x / kWarp] = x;
    __syncthreads();
    x = scratch_[0];
    for (unsigned warp = 1; warp < blockDim.x / kWarp; ++warp) x = both(x, scratch_[warp]);
    __syncthreads();
    return x;
  }

  double* scratch_;
};

// Hands out consecutive arrays. With no memory behind it, it measures how much they need.
class Carver {
 public:
  SSVM_SHARED explicit Carver(char* memory = nullptr) : memory_(memory) {}

  template <class X>
  SSVM_SHARED X* take(Index count) {
    X* array = memory_ ? reinterpret_cast<X*>(memory_ + size_) : nullptr;
    size_ += (count * Index(sizeof(X)) + 15) / 16 * 16;
    return array;
  }

  SSVM_SHARED Index size() const { return size_; }

 private:
  char* memory_;
  Index size_ = 0;
};

}  // namespace ssvm::cuda
