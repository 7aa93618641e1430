// What threads do together: one alone, a warp, or a block.
#pragma once

#include "cuda/numbers.cuh"

namespace ssvm::cuda {

inline constexpr int kWarp = 32, kMostThreads = 256;

// Calls visit(i) for this thread's share of 0 .. count - 1. A thread always gets the same i.
template <class Visit>
__device__ void for_share(Index count, Visit visit) {
  for (Index i = threadIdx.x; i < count; i += blockDim.x) visit(i);
}

template <class X>
__device__ X exchange(X x, int step) {
  return __shfl_xor_sync(~0u, x, step);
}
__device__ inline Twofold exchange(Twofold a, int step) {
  return {exchange(a.hi, step), exchange(a.lo, step)};
}
__device__ inline Dual exchange(Dual a, int step) {
  return {exchange(a.x, step), exchange(a.dx, step)};
}

// In a team, every thread must make the same calls, and gets the same result. They are not
// barriers.
template <class Self>
class Team {
 public:
  template <class X>
  __device__ X max(X x) const {
    return self().combine(x, [](X a, X b) { return b > a ? b : a; });
  }
  template <class X>
  __device__ X sum(X x) const {
    return self().combine(x, [](X a, X b) { return a + b; });
  }
  __device__ bool all(bool condition) const { return max(int(!condition)) == 0; }

 private:
  __device__ const Self& self() const { return static_cast<const Self&>(*this); }
};

// One thread, or the threads of a warp.
template <int kCount>
struct Lanes : Team<Lanes<kCount>> {
  static constexpr int kSize = kCount;

  __device__ int rank() const { return threadIdx.x % kCount; }

  template <class X, class Combine>
  __device__ X combine(X x, Combine both) const {
    for (int step = kCount / 2; step > 0; step /= 2) {
      const X other = exchange(x, step);
      x = threadIdx.x & step ? both(other, x) : both(x, other);  // in one order, to round alike
    }
    return x;
  }
};

using Alone = Lanes<1>;
using Warp = Lanes<kWarp>;

class Block : public Team<Block> {
 public:
  static constexpr int kScratch = 2 * kMostThreads / kWarp;  // doubles

  __device__ explicit Block(double* scratch) : scratch_(scratch) {}

  template <class X, class Combine>
  __device__ X combine(X x, Combine both) const {
    x = Warp().combine(x, both);
    if (blockDim.x == kWarp) return x;
    X* parts = reinterpret_cast<X*>(scratch_);
    if (threadIdx.x % kWarp == 0) parts[threadIdx.x / kWarp] = x;
    __syncthreads();
    x = parts[0];
    for (unsigned warp = 1; warp < blockDim.x / kWarp; ++warp) x = both(x, parts[warp]);
    __syncthreads();
    return x;
  }

 private:
  double* scratch_;
};

template <class N>
struct Reduced {
  N total;
  int best;  // the least index of the largest terms
};

// The largest or the log-sum of a team's terms, in one pass. for_terms(visit) calls
// visit(index, term) for each of this thread's.
template <Mode kMode, class N, class Threads = Alone, class ForTerms>
__device__ Reduced<N> reduce(ForTerms for_terms, Threads team = {}) {
  decltype(value(N())) top = kForbidden<float>;
  decltype(narrow(N())) sum = 0;
  int best = 0;
  for_terms([&](int i, N term) {
    if constexpr (kMode == Mode::kBest) {
      if (term > top || (term == top && i < best)) top = term, best = i;
    } else {
      if (value(term) > top) sum = sum * odds(top, value(term)), top = value(term);
      sum = sum + odds(term, top);
    }
  });
  if constexpr (!std::is_same_v<Threads, Alone>) {
    const auto own = top;
    top = team.max(own);
    if constexpr (kMode == Mode::kBest) {
      best = -team.max(own == top ? -best : -INT32_MAX);
    } else {
      sum = team.sum(sum * odds(own, top));
    }
  }
  if constexpr (kMode == Mode::kBest) return {top, best};
  return {N(logarithm(sum)) + top, 0};
}

// Over term(0) .. term(count - 1), by a whole block.
template <Mode kMode, class N, class Term>
__device__ Reduced<N> reduce(Block block, Index count, Term term) {
  return reduce<kMode, N>(
      [&](auto visit) { for_share(count, [&](Index i) { visit(i, term(i)); }); }, block);
}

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
