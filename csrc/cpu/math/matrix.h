// Products of rows of vectors, in the (+, x) and (max, +) semirings.
#pragma once

#include "cpu/math/dual.h"

namespace ssvm {

inline constexpr int kPanel = 6;                            // vectors
inline constexpr int kSums = kVectorBytes == 64 ? 24 : 12;  // the most that stay in registers

// Calls body(integral_constant<n>) for each n below kCount.
template <int kCount, class Body>
SSVM_INLINE void unrolled(Body body) {
  [&]<int... n>(std::integer_sequence<int, n...>) SSVM_ALWAYS {
    (body(std::integral_constant<int, n>()), ...);
  }(std::make_integer_sequence<int, kCount>());
}

template <int kMost, class Body>
SSVM_INLINE void with_width(Index width, Body body) {
  if constexpr (kMost > 1) {
    if (width < kMost) return with_width<kMost - 1>(width, body);
  }
  body(std::integral_constant<int, kMost>());
}

// Calls body(first block, integral_constant<width>) for each panel. The last two share what is
// left evenly, since a narrow panel waits for its own sums.
template <class Body>
SSVM_INLINE void for_panels(Index blocks, Body body) {
  for (Index k = 0, width; k < blocks; k += width) {
    const Index left = blocks - k;
    width = left <= kPanel ? left : std::min<Index>(kPanel, (left + 1) / 2);
    with_width<kPanel>(width, [&](auto constant) SSVM_ALWAYS { body(k, constant); });
  }
}

// tops[j] = max over i of scores[i, j], and factors[i, j] = exp(scores[i, j] - tops[j]). The two
// tables may be the same one. A column that is all -inf, for a label that nothing leads to, gets
// factors of 1: its sum is then trusted, and its top forbids it.
template <class N, class V>
void exponentiate_columns(const Table<N>& scores, Index rows, Index blocks, Table<N>& factors,
                          V* tops) {
  const V forbidden = V::fill(kForbidden<typename V::Scalar>);
  std::fill_n(tops, blocks, forbidden);
  for (Index i = 0; i < rows; ++i) {
    for (Index k = 0; k < blocks; ++k) tops[k] = max(tops[k], scores[i][k].value());
  }
  for (Index i = 0; i < rows; ++i) {
    for (Index k = 0; k < blocks; ++k)
      factors[i][k] = where_greater(tops[k], forbidden, exp(scores[i][k] - tops[k]), N::fill(1));
  }
}

struct SumProduct {
  static constexpr double kZero = 0;
  template <class N>
  static SSVM_INLINE N plus(N a, N b) {
    return a + b;
  }
  template <class N>
  static SSVM_INLINE N times(N a, N b) {
    return a * b;
  }
};

struct MaxPlus {
  static constexpr double kZero = kForbidden<double>;
  template <class N>
  static SSVM_INLINE N plus(N a, N b) {
    return max(a, b);
  }
  template <class N>
  static SSVM_INLINE N times(N a, N b) {
    return a + b;
  }
};

// out[k] = plus over i < count of times(x(i), rows[i * stride + k]), for k < kWidth.
// Several rows are in flight at once, to hide the latency of the accumulation.
template <class Semiring, int kWidth, class N, class X>
SSVM_INLINE void panel_product(X x, const N* rows, Index stride, Index count, N* out) {
  constexpr int kDepth = kIsDual<N>                          ? 1
                         : kWidth <= 2                       ? 4
                         : kWidth <= 4 || kVectorBytes == 64 ? 2
                                                             : 1;
  N sums[kDepth][kWidth];
#pragma GCC unroll 12
  for (int n = 0; n < kDepth * kWidth; ++n) sums[n / kWidth][n % kWidth] = N::fill(Semiring::kZero);
  auto take = [&](Index i, N* sum) SSVM_ALWAYS {
    const N factor = x(i);
#pragma GCC unroll 6
    for (int k = 0; k < kWidth; ++k) {
      sum[k] = Semiring::plus(Semiring::times(factor, rows[i * stride + k]), sum[k]);
    }
  };
  Index i = 0;
#pragma GCC unroll 2
  for (; i + kDepth <= count; i += kDepth) {
#pragma GCC unroll 4
    for (int n = 0; n < kDepth; ++n) take(i + n, sums[n]);
  }
  for (; i < count; ++i) take(i, sums[0]);
#pragma GCC unroll 6
  for (int k = 0; k < kWidth; ++k) {
    out[k] = sums[0][k];
#pragma GCC unroll 4
    for (int n = 1; n < kDepth; ++n) out[k] = Semiring::plus(out[k], sums[n][k]);
  }
}

// Calls add(i, k, the sum over t < count of left(t, i) * right(t, k)), for i < size and k < blocks.
// Several values of i share each load of `right`, which is what limits a single one.
template <class N, class Left, class Right, class Add>
SSVM_INLINE void outer_products(Index count, Index size, Index blocks, Left left, Right right,
                                Add add) {
  for_panels(blocks, [&](Index first, auto width) {
    constexpr int kWidth = decltype(width)::value,
                  kRows = kIsDual<N> ? 1 : std::min(kSums / kWidth, 4);
    for (Index i = 0; i < size; i += kRows) {
      Index rows[kRows];
      N sums[kRows][kWidth];
      unrolled<kRows>([&](auto row) SSVM_ALWAYS {
        rows[row] = std::min<Index>(i + row, size - 1);
        unrolled<kWidth>([&](auto k) SSVM_ALWAYS { sums[row][k] = N::fill(0); });
      });
#pragma GCC unroll 2
      for (Index t = 0; t < count; ++t) {
        // The side with fewer vectors stays in registers.
        unrolled<kRows * kWidth>([&](auto n) SSVM_ALWAYS {
          constexpr int kRow = kRows < kWidth ? n % kRows : n / kWidth;
          constexpr int k = kRows < kWidth ? n / kRows : n % kWidth;
          sums[kRow][k] = sums[kRow][k] + left(t, rows[kRow]) * right(t, first + k);
        });
      }
      unrolled<kRows>([&](auto row) SSVM_ALWAYS {
        if (i + row >= size) return;
        unrolled<kWidth>([&](auto k) SSVM_ALWAYS { add(i + row, first + k, sums[row][k]); });
      });
    }
  });
}

// to[j * to_stride + i] = from[i * from_stride + j], for i and j below `size`.
template <class T>
void transpose(const T* from, Index from_stride, Index size, T* to, Index to_stride) {
  using V = Vec<T>;
  for (Index j = 0; j < size; j += V::kLanes) {
    for (Index i = 0; i < size; i += V::kLanes) {
      V tile[V::kLanes];
      unrolled<V::kLanes>([&](auto n) SSVM_ALWAYS {
        tile[n] = V::load(from + std::min<Index>(i + n, size - 1) * from_stride + j, size - j, 0);
      });
      V::transpose(tile);
      unrolled<V::kLanes>([&](auto n) SSVM_ALWAYS {
        if (j + n < size) tile[n].store(to + (j + n) * to_stride + i, size - i);
      });
    }
  }
}

template <class N>
void transpose(const Table<N>& rows, Index size, typename N::Scalar padding, Table<N>& out) {
  using T = typename N::Scalar;
  const Index blocks = blocks_for<N>(size), stride = blocks * N::kLanes;
  out.resize(size, blocks);
  for (Index j = 0; j < size; ++j) out[j][blocks - 1] = N::fill(padding);
  if constexpr (kIsDual<N>) {
    for (Index first = 0; first < size; first += N::kLanes) {
      const Index last = std::min(size, first + N::kLanes);
      for (Index i = 0; i < size; ++i) {
        for (Index j = first; j < last; ++j) N::set_element(out[j], i, N::element(rows[i], j));
      }
    }
  } else {
    transpose(reinterpret_cast<const T*>(rows[0]), stride, size, reinterpret_cast<T*>(out[0]),
              stride);
  }
}

}  // namespace ssvm
