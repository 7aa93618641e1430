// The place of the first of the largest scores.
#pragma once

#include <functional>
#include <span>

#include "cpu/math/dual.h"

namespace ssvm {

// Whether every place below `count` is exact as a T.
template <class T>
constexpr bool has_exact_places(Index count) {
  return sizeof(T) > 4 || count <= 1 << 24;
}

// Each lane's largest score, and minus its first place. The scores pass through see(vector).
template <class T, class See>
SSVM_INLINE void scan_lanes(const T* scores, Index count, See&& see, Vec<T>& tops, Vec<T>& places) {
  using V = Vec<T>;
  V top = V::fill(kForbidden<T>), place = V::fill(0), here = V::fill(0) - V::lanes();
  auto take = [&](Index i, Index size) SSVM_ALWAYS {
    const V x = see(V::load(scores + i, size, kForbidden<T>));
    place = where_greater(x, top, here, place);
    top = max(top, x), here = here - V::fill(V::kLanes);
  };
  Index i = 0;
#pragma GCC unroll 2
  for (; i + V::kLanes < count; i += V::kLanes) take(i, V::kLanes);
  take(i, count - i);
  tops = top, places = place;
}

template <class T>
SSVM_INLINE Index argmax(std::span<const T> scores) {
  using V = Vec<T>;
  if (scores.size() == 2) return scores[1] > scores[0];
  if (!has_exact_places<T>(scores.size()))
    return std::max_element(scores.begin(), scores.end()) - scores.begin();
  V top, place;
  scan_lanes(scores.data(), scores.size(), std::identity(), top, place);
  place = where_greater(across_max(top), top, V::fill(kForbidden<T>), place);
  return Index(-across_max(place).raw[0]);
}

// For each of `rows` rows of `count` scores, whose places must be exact. Calls found(row, place,
// score). A vector's worth of rows compare their lanes at once, which would otherwise take as long
// as reading them.
template <class T, class Found>
SSVM_INLINE void argmax_rows(const T* scores, Index rows, Index count, Watch<T>& watch,
                             Found found) {
  using V = Vec<T>;
  for (Index first = 0; first < rows; first += V::kLanes) {
    const int size = std::min<Index>(V::kLanes, rows - first);
    V tops[V::kLanes], places[V::kLanes];
    for (int n = 0; n < size; ++n)
      scan_lanes(scores + (first + n) * count, count, watch, tops[n], places[n]);
    for (int n = size; n < V::kLanes; ++n) tops[n] = places[n] = V::fill(0);
    V::transpose(tops), V::transpose(places);
    V top = tops[0], place = V::fill(kForbidden<T>);
    for (int n = 1; n < V::kLanes; ++n) top = max(top, tops[n]);
    for (int n = 0; n < V::kLanes; ++n)
      place = max(place, where_greater(top, tops[n], V::fill(kForbidden<T>), places[n]));
    for (int n = 0; n < size; ++n) found(first + n, Index(-place.raw[n]), top.raw[n]);
  }
}

}  // namespace ssvm
