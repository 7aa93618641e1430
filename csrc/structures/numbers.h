// The numbers of the searches over trees and grids. This folder is compiled for the CPU and for
// CUDA.
#pragma once

#include <cmath>

#include "common/call.h"

// Marks what runs within a kernel. It is inlined, since a rule's kind is then known at each call.
#if defined(__CUDACC__)
#define SSVM_KERNEL __device__ __forceinline__
#else
#define SSVM_KERNEL inline __attribute__((always_inline))
#endif

namespace ssvm::structures {

// One number, with the interface of the CPU's vector type.
template <class T>
struct One {
  using Scalar = T;
  static constexpr int kLanes = 1;

  T raw;

  static SSVM_KERNEL One fill(T x) { return {x}; }

  friend SSVM_KERNEL One operator+(One a, One b) { return {a.raw + b.raw}; }
  friend SSVM_KERNEL One operator-(One a, One b) { return {a.raw - b.raw}; }
  friend SSVM_KERNEL One operator*(One a, One b) { return {a.raw * b.raw}; }
  friend SSVM_KERNEL One operator/(One a, One b) { return {a.raw / b.raw}; }
  friend SSVM_KERNEL One max(One a, One b) { return a.raw > b.raw ? a : b; }
  friend SSVM_KERNEL One where_greater(One a, One b, One x, One y) { return a.raw > b.raw ? x : y; }
  friend SSVM_KERNEL One exp(One x) { return {x.raw == x.raw ? T(::exp(x.raw)) : T(0)}; }
  friend SSVM_KERNEL One log(One x) { return {T(::log(x.raw))}; }
};

// A number with its derivative along the call's directions, which stays finite where it is -inf.
template <class V>
struct Tangent {
  V x, dx;

  static SSVM_KERNEL Tangent fill(double value) { return {V::fill(value), V::fill(0)}; }

  friend SSVM_KERNEL Tangent operator+(Tangent a, Tangent b) { return {a.x + b.x, a.dx + b.dx}; }
  friend SSVM_KERNEL Tangent operator-(Tangent a, Tangent b) { return {a.x - b.x, a.dx - b.dx}; }
  friend SSVM_KERNEL Tangent operator+(Tangent a, V b) { return {a.x + b, a.dx}; }
  friend SSVM_KERNEL Tangent operator-(Tangent a, V b) { return {a.x - b, a.dx}; }
  friend SSVM_KERNEL Tangent operator*(Tangent a, Tangent b) {
    return {a.x * b.x, a.x * b.dx + a.dx * b.x};
  }
  friend SSVM_KERNEL Tangent operator/(Tangent a, Tangent b) {
    const V quotient = a.x / b.x;
    return {quotient, (a.dx - quotient * b.dx) / b.x};
  }
  friend SSVM_KERNEL Tangent exp(Tangent a) {
    const V power = exp(a.x);
    return {power, power * a.dx};
  }
  friend SSVM_KERNEL Tangent log(Tangent a) {
    return {log(a.x), where_greater(a.x, V::fill(0), a.dx / a.x, V::fill(0))};
  }
};

template <class N>
inline constexpr bool kIsTangent = false;
template <class V>
inline constexpr bool kIsTangent<Tangent<V>> = true;

// Without its derivative.
template <class N>
SSVM_KERNEL auto plain(N a) {
  if constexpr (kIsTangent<N>) {
    return a.x;
  } else {
    return a;
  }
}

// The part of a posterior that the caller asked for.
template <class N>
SSVM_KERNEL auto asked(N a) {
  if constexpr (kIsTangent<N>) {
    return a.dx;
  } else {
    return a;
  }
}

// mantissa 2^power: a float64 that neither overflows nor underflows.
struct Extended {
  double mantissa, power;

  static SSVM_KERNEL Extended fill(double x) { return of(x, 0); }

  static SSVM_KERNEL Extended of(double x, double power) {
    int more;
    const double mantissa = ::frexp(x, &more);
    return {mantissa, x == 0 ? kForbidden<double> : power + more};
  }

  // The mantissa that it would have under a power that is at least its own.
  SSVM_KERNEL double under(double other) const {
    return power - other > -1100 ? ::ldexp(mantissa, int(power - other)) : 0;
  }

  friend SSVM_KERNEL Extended operator+(Extended a, Extended b) {
    const double power = a.power > b.power ? a.power : b.power;
    return of(a.under(power) + b.under(power), power);
  }
  friend SSVM_KERNEL Extended operator-(Extended a, Extended b) {
    return a + Extended{-b.mantissa, b.power};
  }
  friend SSVM_KERNEL Extended operator*(Extended a, Extended b) {
    return of(a.mantissa * b.mantissa, a.power + b.power);
  }
  friend SSVM_KERNEL Extended operator/(Extended a, Extended b) {
    return of(a.mantissa / b.mantissa, a.power - b.power);
  }
};

// A small, quick generator (Steele, Lea and Flood 2014), since each sample has a seed of its own.
class Random {
 public:
  SSVM_KERNEL explicit Random(Index seed) : state_(seed) {}

  // From 0 up to 1.
  SSVM_KERNEL double operator()() {
    std::uint64_t z = state_ += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return double((z ^ z >> 31) >> 11) * 0x1p-53;
  }

 private:
  std::uint64_t state_;
};

}  // namespace ssvm::structures
