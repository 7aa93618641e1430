// The numbers that the kernels compute with.
#pragma once

#include <cuda_runtime.h>

#include <cmath>

#include "common/call.h"

namespace ssvm::cuda {

enum class Mode { kBest, kTotal, kCovariance };

// A value with its derivative along the call's directions, which stays finite where x is -inf.
struct Dual {
  double x, dx;

  Dual() = default;
  __device__ Dual(double x, double dx = 0) : x(x), dx(dx) {}

  friend __device__ Dual operator+(Dual a, Dual b) { return {a.x + b.x, a.dx + b.dx}; }
  friend __device__ Dual operator-(Dual a, Dual b) { return {a.x - b.x, a.dx - b.dx}; }
  friend __device__ Dual operator*(Dual a, Dual b) { return {a.x * b.x, a.x * b.dx + a.dx * b.x}; }
};

// Scores summed along a path are wide, so that a long sequence keeps its precision. What happens
// C^2 times a frame, and every exponential of a segmental search, is narrow.
template <Mode kMode>
using Wide = std::conditional_t<kMode == Mode::kCovariance, Dual, double>;
template <class T, Mode kMode>
using Narrow = std::conditional_t<kMode == Mode::kCovariance, Dual, T>;

__device__ inline float value(float x) { return x; }
__device__ inline double value(double x) { return x; }
__device__ inline double value(Dual a) { return a.x; }

// The part of a posterior that the caller asked for.
__device__ inline double answer(double x) { return x; }
__device__ inline double answer(Dual a) { return a.dx; }

// exp, but 0 for the NaN of (-inf) - (-inf), so that forbidden cells need no case of their own.
__device__ inline float power(float x) { return x == x ? expf(x) : 0; }
__device__ inline double power(double x) { return x == x ? exp(x) : 0; }
__device__ inline Dual power(Dual a) { return {power(a.x), power(a.x) * a.dx}; }

__device__ inline float logarithm(float x) { return logf(x); }
__device__ inline double logarithm(double x) { return log(x); }
__device__ inline Dual logarithm(Dual a) { return {log(a.x), a.x > 0 ? a.dx / a.x : 0}; }

__device__ inline void accumulate(double* sum, double x) { atomicAdd(sum, x); }
__device__ inline void accumulate(Dual* sum, Dual a) {
  atomicAdd(&sum->x, a.x);
  atomicAdd(&sum->dx, a.dx);
}

// Cell i of a slot as the number N, where x is its value.
template <class N, class T>
__device__ N lift(const Slot<T>& slot, Index i, T x) {
  if constexpr (std::is_same_v<N, Dual>) {
    return {x, slot.direction && x > kForbidden<T> ? slot.direction[i] : 0};
  } else {
    return x;
  }
}

// 0 if there is no such slot.
template <class N, class T>
__device__ N read(const Slot<T>& slot, Index i) {
  return slot ? lift<N>(slot, i, slot.value[i]) : N(0);
}

template <class T, class N>
__device__ void add_gradient(const Slot<T>& slot, Index i, N posterior) {
  if (slot.gradient && answer(posterior) != 0) atomicAdd(slot.gradient + i, T(answer(posterior)));
}

__device__ inline bool is_defined(double x) { return x < -kForbidden<double>; }

template <class N>
struct Reduced {
  N total;
  Index best;  // the first of the largest terms
};

// The largest or the log-sum of one thread's terms, with exponentials in the precision of Small.
// for_terms(visit) calls visit(index, term) for each.
template <Mode kMode, class N, class Small, class ForTerms>
__device__ Reduced<N> reduce(ForTerms for_terms) {
  decltype(value(N())) top = kForbidden<double>;
  Index best = 0;
  for_terms([&](Index i, N term) {
    if (value(term) > top) top = value(term), best = i;
  });
  if constexpr (kMode == Mode::kBest) return {top, best};
  Small sum = 0;
  for_terms([&](Index, N term) { sum = sum + power(Small(term - top)); });
  return {N(logarithm(sum)) + top, best};
}

}  // namespace ssvm::cuda
