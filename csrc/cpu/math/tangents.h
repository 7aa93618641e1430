// The derivatives of one number along a call's directions: none, one, or two and their mixed one.
// They stand apart from their value, so that a search without them loses nothing.
#pragma once

#include <array>

#include "common/call.h"

namespace ssvm {

template <int kOrder>
struct Tangents {
  static constexpr int kCount = (1 << kOrder) - 1;
  std::array<double, kCount> parts{};

  template <class T>
  static Tangents of(const Slot<T>& slot, Index i) {
    Tangents own;
    if constexpr (kOrder > 0) {
      if (!slot || !(slot.value[i] > kForbidden<T>)) return own;
      if (slot.direction) own.parts[0] = slot.direction[i];
      if constexpr (kOrder > 1) own.parts[1] = slot.second_direction ? slot.second_direction[i] : 0;
    }
    return own;
  }

  // this += factor * other
  Tangents& add(const Tangents& other, double factor = 1) {
    for (int i = 0; i < kCount; ++i) parts[i] += factor * other.parts[i];
    return *this;
  }

  // From those of a score x, those of exp(x) over exp(x); and back.
  Tangents exponential() const { return curved(1); }
  Tangents logarithm() const { return curved(-1); }

 private:
  Tangents curved(double sign) const {
    Tangents result = *this;
    if constexpr (kOrder > 1) result.parts[2] += sign * parts[0] * parts[1];
    return result;
  }
};

// A probability with its derivatives.
template <int kOrder>
struct Posterior {
  double value = 0;
  Tangents<kOrder> tangents;

  // Times `share`, whose logarithm has the derivatives `gain`.
  Posterior times(double share, const Tangents<kOrder>& gain) const {
    Posterior result{value * share, {}};
    result.tangents.add(tangents, share).add(gain.exponential(), result.value);
    if constexpr (kOrder > 1) {
      result.tangents.parts[2] +=
          share * (tangents.parts[0] * gain.parts[1] + tangents.parts[1] * gain.parts[0]);
    }
    return result;
  }

  // The part that the caller asked for.
  double answer() const {
    if constexpr (kOrder == 0) {
      return value;
    } else {
      return tangents.parts.back();
    }
  }
};

}  // namespace ssvm
