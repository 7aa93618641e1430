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

// hi + lo, where lo is what rounding has taken from hi: 48 bits from float32 arithmetic alone
// (Dekker 1971). A sum is 11 operations, where most GPUs charge 32 or 64 for one in float64.
struct Twofold {
  float hi, lo;

  Twofold() = default;
  __device__ Twofold(float hi, float lo = 0) : hi(hi), lo(lo) {}

  friend __device__ Twofold operator+(Twofold a, Twofold b) {
    const float sum = a.hi + b.hi, taken = sum - a.hi;
    const float error = (a.hi - (sum - taken)) + (b.hi - taken) + (a.lo + b.lo), hi = sum + error;
    return error == error ? Twofold(hi, error - (hi - sum))
                          : Twofold(sum);  // NaN if it is infinite
  }
  friend __device__ Twofold operator-(Twofold a, Twofold b) { return a + Twofold(-b.hi, -b.lo); }
  friend __device__ bool operator==(Twofold a, Twofold b) { return a.hi == b.hi && a.lo == b.lo; }
  friend __device__ bool operator>(Twofold a, Twofold b) {
    return a.hi > b.hi || (a.hi == b.hi && a.lo > b.lo);
  }
};

// Scores summed along a path are wide, so that a long sequence keeps its precision. Posteriors,
// exponentials, and what happens C^2 times a frame are narrow.
template <class T, Mode kMode>
using Narrow = std::conditional_t<kMode == Mode::kCovariance, Dual, T>;
template <class T, Mode kMode>
using Wide = std::conditional_t<std::is_same_v<T, float>, Twofold, Narrow<T, kMode>>;

// Without its derivative.
template <class N>
__device__ N value(N x) {
  return x;
}
__device__ inline double value(Dual a) { return a.x; }

template <class N>
__device__ N narrow(N x) {
  return x;
}
__device__ inline float narrow(Twofold a) { return a.hi; }

template <class N>
__device__ double to_double(N x) {
  return value(x);
}
__device__ inline double to_double(Twofold a) { return double(a.hi) + a.lo; }

// The part of a posterior that the caller asked for.
template <class N>
__device__ auto answer(N x) {
  return narrow(x);
}
__device__ inline double answer(Dual a) { return a.dx; }

// exp, but 0 for the NaN of (-inf) - (-inf), so that forbidden cells need no case of their own.
__device__ inline float power(float x) { return x == x ? expf(x) : 0; }
__device__ inline double power(double x) { return x == x ? exp(x) : 0; }
__device__ inline Dual power(Dual a) { return {power(a.x), power(a.x) * a.dx}; }

// exp(a - b), narrow. The high parts of two numbers that are near each other cancel exactly.
template <class A, class B>
__device__ auto odds(A a, B b) {
  return power(a - b);
}
__device__ inline float odds(Twofold a, Twofold b) { return power((a.hi - b.hi) + (a.lo - b.lo)); }

__device__ inline float logarithm(float x) { return logf(x); }
__device__ inline double logarithm(double x) { return log(x); }
__device__ inline Dual logarithm(Dual a) { return {log(a.x), a.x > 0 ? a.dx / a.x : 0}; }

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

template <class N>
__device__ bool is_defined(N x) {
  const auto rough = value(narrow(x));
  return rough < -kForbidden<std::remove_const_t<decltype(rough)>>;
}

}  // namespace ssvm::cuda
