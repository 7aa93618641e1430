// Dual numbers. Forward-backward run on them yields the derivative of the marginals along a
// direction, which is the covariance that the gradients of entropy and expected cost need.
// Duals of duals give the derivative of that along a second direction.
#pragma once

#include "cpu/math/table.h"

namespace ssvm {

// Part is the vector type, or a Dual of it.
template <class T, class Part = Vec<T>>
struct Dual {
  using Scalar = T;
  using V = Vec<T>;
  static constexpr int kLanes = V::kLanes;
  static constexpr bool kNested = !std::is_same_v<Part, V>;

  Part x, dx;  // dx stays finite, also where x is -inf

  static SSVM_INLINE Dual fill(T value) { return {Part::fill(value), Part::fill(0)}; }

  static SSVM_INLINE Dual element(const Dual* row, Index i) {
    const Dual& block = row[i / kLanes];
    return {Part::element(&block.x, i % kLanes), Part::element(&block.dx, i % kLanes)};
  }

  static SSVM_INLINE void set_element(Dual* row, Index i, Dual a) {
    Part::set_element(&row[i / kLanes].x, i % kLanes, a.x);
    Part::set_element(&row[i / kLanes].dx, i % kLanes, a.dx);
  }

  SSVM_INLINE V value() const { return x.value(); }

  friend SSVM_INLINE Dual operator+(Dual a, Dual b) { return {a.x + b.x, a.dx + b.dx}; }
  friend SSVM_INLINE Dual operator-(Dual a, Dual b) { return {a.x - b.x, a.dx - b.dx}; }
  friend SSVM_INLINE Dual operator+(Dual a, V b) { return {a.x + b, a.dx}; }
  friend SSVM_INLINE Dual operator-(Dual a, V b) { return {a.x - b, a.dx}; }
  friend SSVM_INLINE Dual operator*(Dual a, V b) { return {a.x * b, a.dx * b}; }
  friend SSVM_INLINE Dual operator*(Dual a, Dual b) { return {a.x * b.x, a.x * b.dx + a.dx * b.x}; }

  friend SSVM_INLINE Dual operator/(Dual a, Dual b) {
    const Part quotient = a.x / b.x;
    return {quotient, (a.dx - quotient * b.dx) / b.x};
  }

  friend SSVM_INLINE Dual where_greater(V a, V b, Dual yes, Dual no) {
    return {where_greater(a, b, yes.x, no.x), where_greater(a, b, yes.dx, no.dx)};
  }

  template <int kOffset>
  SSVM_INLINE Dual window(Dual next) const {
    return {x.template window<kOffset>(next.x), dx.template window<kOffset>(next.dx)};
  }

  friend SSVM_INLINE Dual across_sum(Dual a) { return {across_sum(a.x), across_sum(a.dx)}; }

  friend SSVM_INLINE Dual exp(Dual a) {
    const Part power = exp(a.x);
    return {power, power * a.dx};
  }

  friend SSVM_INLINE Dual log(Dual a) {
    return {log(a.x), where_greater(a.value(), V::fill(0), a.dx / a.x, Part::fill(0))};
  }
};

using NestedDual = Dual<double, Dual<double>>;

template <class N>
inline constexpr bool kIsDual = !std::is_same_v<N, Vec<typename N::Scalar>>;

// Scores from a slot, where load(pointer, padding) fetches one vector.
template <class N, class Load>
SSVM_INLINE N read(const Slot<typename N::Scalar>& slot, Load load) {
  using T = typename N::Scalar;
  const Vec<T> x = load(slot.value, kForbidden<T>), zero = Vec<T>::fill(0);
  if constexpr (kIsDual<N>) {
    auto along = [&](const T* p) {
      return p ? where_greater(x, Vec<T>::fill(kForbidden<T>), load(p, T(0)), zero) : zero;
    };
    if constexpr (N::kNested) {
      return {{x, along(slot.direction)}, {along(slot.second_direction), zero}};
    } else {
      return {x, along(slot.direction)};
    }
  } else {
    return x;
  }
}

// The part of a posterior that the caller asked for.
template <class N>
SSVM_INLINE auto answer(N posterior) {
  if constexpr (kIsDual<N>) {
    return answer(posterior.dx);
  } else {
    return posterior;
  }
}

// a / b, or 0 where b is 0.
template <class N>
SSVM_INLINE N share(N a, N b) {
  return where_greater(b.value(), Vec<typename N::Scalar>::fill(0), a / b, N::fill(0));
}

// Remembers whether any score that it saw was NaN or +inf.
template <class T>
class Watch {
 public:
  template <class N>
  SSVM_INLINE N operator()(N x) {
    seen_ = where_greater(Vec<T>::fill(-kForbidden<T>), x.value(), seen_, Vec<T>::fill(1));
    return x;
  }

  bool undefined() const { return across_max(seen_).raw[0] > 0; }

 private:
  Vec<T> seen_ = Vec<T>::fill(0);
};

// The largest of `count` scores, or NaN if one of them is NaN or +inf.
template <class T>
T defined_max(const T* scores, Index count) {
  using V = Vec<T>;
  Watch<T> watch;
  V top = V::fill(kForbidden<T>);
  for (Index i = 0; i < count; i += V::kLanes)
    top = max(top, watch(V::load(scores + i, count - i, kForbidden<T>)));
  return watch.undefined() ? T(kUndefined) : across_max(top).raw[0];
}

}  // namespace ssvm
